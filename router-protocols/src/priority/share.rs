//! `policy = "direct"`: the rate that a link has to spare for files, and each transfer's part of
//! it.

use router_common::units::Rate;

use crate::link::{Competition, Monitor};

/// The part of a link's capacity that is shared out. The rest lets a queue drain.
const USE: f64 = 0.98;

/// The rate that a link has for file transfers.
#[derive(Clone, Copy)]
pub(super) struct Spare {
    /// The most that may be sent.
    pub(super) most: Rate,
    /// The part that may be sent however long the queue is. TCP keeps any queue full, so without this
    /// part it would take the whole link.
    pub(super) assured: Rate,
}

/// The rate that all transfers on `link` may have together, if the link's capacity is known.
///
/// Base layers and traffic that does not adapt come first. Upper layers of video, which would take
/// `upper_layers`, get up to half of the rest, and TCP up to half of what then remains.
pub(super) fn spare(link: &Monitor, upper_layers: Rate) -> Option<Spare> {
    let Competition { fixed, adaptive: tcp } = link.mix().competition_for_files();
    let rest = link.capacity()?.scaled(USE) - fixed;
    let rest = rest - upper_layers.min(rest.scaled(0.5));
    let half = rest.scaled(0.5);
    Some(Spare { most: (rest - tcp).max(half), assured: half.min(tcp + tcp) })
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
