use super::topology::{Bottleneck, QualityLine, Topology, Video};
use super::{experiments, fair};
use crate::results::assert_no_faults;

#[test]
fn one_link_is_no_worse_than_recorded() {
    assert_no_faults("quality", experiments::one_link);
}

#[test]
#[ignore = "takes half a minute, and `cargo xtask reproduce` makes the same check"]
fn four_links_are_no_worse_than_recorded() {
    assert_no_faults("quality", experiments::four_links);
}

#[test]
fn changing_scenes_are_no_worse_than_recorded() {
    assert_no_faults("quality", experiments::changing_scenes);
}

/// One video crosses both links. It shares the first link's 4 Mbit/s with another at 32 dB, and so
/// leaves the third video 9 of the second link's 10 Mbit/s.
#[test]
fn the_fair_rates_agree_with_a_case_worked_on_paper() {
    let links = [4.0, 10.0].map(|megabits| Bottleneck { from: 0, to: 0, megabits }).into();
    let video = |links: &[usize], base, slope| Video {
        links: links.into(),
        quality: QualityLine { base, slope },
        scenes: Vec::new(),
        during: 0.0..1.0,
    };
    let videos = vec![video(&[0, 1], 30.0, 2.0), video(&[0], 29.0, 1.0), video(&[1], 20.0, 3.0)];
    let rates = fair::rates(&Topology { links, videos, end: 1.0 }, 0.5);
    assert_eq!(rates.into_iter().flatten().map(f64::round).collect::<Vec<_>>(), [1e6, 3e6, 9e6]);
}
