//! Sharing a link among base layers that do not all fit, by cutting their GOPs short.

use std::time::Duration;

use router_common::interface::Slot;
use router_common::layered::Budget;
use router_common::units::{Rate, Time};

use super::flow::{Branch, Flow};
use crate::link::Monitor;

/// Cutting is futile if what cannot be cut leaves less than this part of the link.
const LEAST_LEFT: f64 = 0.05;
/// That ends once it leaves this part. The rate of bursty traffic is measured no more exactly.
const CLEARLY_LEFT: f64 = 0.25;
/// So long does that have to last before cutting is given up.
const FUTILE_AFTER: Duration = Duration::from_secs(3);
/// And so long after it has ended is cutting tried again. Traffic that adapts, though it is neither TCP
/// nor QUIC, backs off when the video returns, and would take the link again at the next cut.
const RETRY_AFTER: Duration = Duration::from_secs(30);
/// It is tried again at once if the other traffic leaves this part of the link.
const NEARLY_ALL: f64 = 0.9;

/// The state of one output.
#[derive(Debug, Default)]
pub(super) struct Budgets {
    /// Since when there has been nothing left for the streams that can be cut.
    crowded_out_since: Option<Time>,
    /// Until when they go uncut, as they would without weir.
    given_up_until: Option<Time>,
}

impl Budgets {
    /// Whether cutting has been given up, because other traffic alone fills the link.
    pub(super) fn is_futile(&self) -> bool {
        self.given_up_until.is_some()
    }

    /// Gives a budget to each stream whose base layer is above the max-min fair share of the link of
    /// `slot`, and takes it from the others. Returns whether any stream has one.
    pub(super) fn allocate<'a>(
        &mut self,
        now: Time,
        slot: Slot,
        monitor: &Monitor,
        flows: impl Iterator<Item = &'a mut Flow>,
    ) -> bool {
        let (mut left, mut kept) = (monitor.base_capacity().unwrap_or(Rate(u64::MAX)), 0_u64);
        let mut claims: Vec<(Rate, u32, &mut Branch)> = Vec::new();
        for flow in flows {
            let (rate, burst) = (flow.least_rate(now, slot), flow.burst);
            let can_be_cut = flow.obstacle.is_none();
            let Some(branch) = flow.branches.get_mut(&slot) else { continue };
            branch.budget = None;
            if can_be_cut && !branch.is_pinned() {
                claims.push((rate, burst, branch));
            } else {
                (left, kept) = (left - rate, kept + u64::from(burst));
            }
        }
        let (Some(capacity), Some(buffer)) = (monitor.capacity(), monitor.buffer()) else {
            *self = Self::default();
            return false;
        };
        self.handle_room(now, left.0 as f64 / capacity.0 as f64);
        if self.is_futile() {
            return true;
        }
        claims.sort_by_key(|&(rate, ..)| std::cmp::Reverse(rate));
        while let Some(&(rate, burst, _)) = claims.last()
            && rate.0 <= left.0 / claims.len() as u64
        {
            (left, kept) = (left - rate, kept + u64::from(burst));
            claims.pop();
        }
        let Some(rate) = left.0.checked_div(claims.len() as u64).map(Rate) else { return false };
        let burst = (buffer - kept.min(buffer / 2)) as u32;
        claims.into_iter().for_each(|(.., branch)| branch.budget = Some(Budget { rate, burst }));
        true
    }

    /// Takes the part of the link that is `left` for the streams that can be cut.
    fn handle_room(&mut self, now: Time, left: f64) {
        if left >= if self.crowded_out_since.is_some() { CLEARLY_LEFT } else { LEAST_LEFT } {
            self.crowded_out_since = None;
            self.given_up_until.take_if(|until| now >= *until || left >= NEARLY_ALL);
        } else if now - *self.crowded_out_since.get_or_insert(now) >= FUTILE_AFTER {
            self.given_up_until = Some(now + RETRY_AFTER);
        }
    }
}
