use super::scenario::{Bottleneck, Scenario, Video};
use super::{experiments, fair};
use crate::results::assert_holds;

#[test]
fn one_link_holds_its_figures() {
    experiments::one_link(1).into_iter().for_each(assert_holds);
}

#[test]
fn four_links_hold_their_figures_with_shorter_waits() {
    experiments::four_links(1, 120.0, 220.0).into_iter().for_each(assert_holds);
}

/// The long flow and the first share 4 Mbit/s at 32 dB, which leaves the second 9 of its 10.
#[test]
fn the_fair_rates_agree_with_a_case_worked_on_paper() {
    let links = [4.0, 10.0].map(|megabits| Bottleneck { ends: [0, 0], megabits }).into();
    let video = |links: &[usize], curve| Video { links: links.into(), curve, during: 0.0..1.0 };
    let videos =
        vec![video(&[0, 1], [30.0, 2.0]), video(&[0], [29.0, 1.0]), video(&[1], [20.0, 3.0])];
    let rates = fair::rates(&Scenario { links, videos, end: 1.0 }, 0.5);
    assert_eq!(rates.into_iter().flatten().map(f64::round).collect::<Vec<_>>(), [1e6, 3e6, 9e6]);
}
