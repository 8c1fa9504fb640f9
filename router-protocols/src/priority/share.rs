//! `policy = "direct"`: what a link has to spare for files, and each one's part of that.

use router_common::units::Rate;

use crate::link::Monitor;

/// Short of all, so that a queue drains.
const USE: f64 = 0.98;

/// What all transfers on a link may have together, and how much of it whatever the queue.
///
/// Base layers and traffic that does not adapt come first. Upper layers of video, which would take
/// `upper_layers`, get up to half of the rest, and TCP up to half of what then remains.
pub(super) fn spare(link: &Monitor, upper_layers: Rate) -> Option<(Rate, Rate)> {
    let (fixed, tcp) = link.fixed_and_tcp();
    let rest = link.capacity()?.scaled(USE) - fixed;
    let rest = rest - upper_layers.min(rest.scaled(0.5));
    let half = rest.scaled(0.5);
    Some(((rest - tcp).max(half), half.min(tcp + tcp)))
}

/// The most that one transfer gets, if `budget` is shared max-min fairly among these `wishes`.
pub(super) fn level(budget: Rate, mut wishes: Vec<Rate>) -> Rate {
    wishes.sort();
    let mut left = budget;
    for (index, &wish) in wishes.iter().enumerate() {
        let part = Rate(left.0 / (wishes.len() - index) as u64);
        if wish >= part {
            return part;
        }
        left = left - wish;
    }
    left + wishes.last().copied().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_modest_transfer_leaves_goes_to_the_others() {
        let level = |wishes: &[u64]| level(Rate(100), wishes.iter().copied().map(Rate).collect()).0;
        assert_eq!(
            [
                level(&[]),
                level(&[500]),
                level(&[500, 500]),
                level(&[500, 10, 500]),
                level(&[10, 20])
            ],
            [100, 100, 50, 45, 90]
        );
    }
}
