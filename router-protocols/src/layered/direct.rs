//! `policy = "direct"`: gives each stream its max-min fair part of what the link has to spare.

use router_common::interface::Slot;
use router_common::layered::{Layer, Limit};
use router_common::units::Rate;

use super::fair::{self, Claim};
use super::flow::Flow;
use crate::link::Monitor;

/// The state of one output.
#[derive(Debug, Default)]
pub(super) struct Direct {
    is_thinning: bool,
}

impl Direct {
    /// Shares out the link of `slot`.
    ///
    /// Thinning starts only once the guard has had to shed. Until then the streams evidently fit,
    /// whatever a rate measured over their first few frames may suggest.
    pub(super) fn allocate<'a>(
        &mut self,
        slot: Slot,
        monitor: &mut Monitor,
        flows: impl Iterator<Item = &'a mut Flow>,
    ) {
        if !monitor.take_shed() && !self.is_thinning {
            return;
        }
        let (claims, branches): (Vec<_>, Vec<_>) = flows
            .filter_map(|flow| {
                let branch = flow.branches.get_mut(&slot)?;
                let ceiling = branch.ceiling().min(flow.top);
                let claim = Claim {
                    rates: flow.rates,
                    whole_only: flow.referenced,
                    floor: if branch.is_pinned() { ceiling } else { Layer::BASE },
                    held: branch.allowed.layer,
                    ceiling,
                };
                Some((claim, branch))
            })
            .unzip();
        let (more, less) = monitor.steering();
        let spare = monitor.spare().unwrap_or(Rate(u64::MAX));
        // A layer that cannot be taken in part must fit without the help of an empty queue.
        let limits = fair::share(&claims, spare + more - less, more + spare.scaled(0.02));
        self.is_thinning = false;
        for ((branch, claim), limit) in branches.into_iter().zip(claims).zip(limits) {
            let is_held_back = limit.layer < claim.ceiling;
            branch.allowed = if is_held_back { limit } else { Limit::OPEN };
            self.is_thinning |= is_held_back;
        }
    }
}
