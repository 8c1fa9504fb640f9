//! Sharing a link among base layers that do not all fit. Each gets a budget, and the data plane
//! keeps to it by cutting the stream's GOPs (groups of pictures) short.

use std::time::Duration;

use router_common::layered::Budget;
use router_common::maps::Slot;
use router_common::units::{Rate, Time};

use super::flow::{Branch, Flow};
use crate::link::Monitor;

/// The streams that can be cut are starved when the other traffic leaves them less than this part
/// of the link.
const LEAST_LEFT: f64 = 0.05;
/// Starvation ends when the other traffic leaves this part of the link. The gap to [`LEAST_LEFT`]
/// allows for the error in measuring bursty traffic.
const CLEARLY_LEFT: f64 = 0.25;
/// Cutting is given up as futile when starvation has lasted this long.
const FUTILE_AFTER: Duration = Duration::from_secs(3);
/// Cutting is tried again this long after starvation has ended. Without the wait, traffic that
/// adapts but is neither TCP nor QUIC would back off when the video returns, and take the link
/// again at the next cut.
const RETRY_AFTER: Duration = Duration::from_secs(30);
/// Cutting is tried again at once if the other traffic leaves this part of the link.
const NEARLY_ALL: f64 = 0.9;

/// What the base layer of a stream that can be cut asks of a link.
struct BaseClaim<'a> {
    rate: Rate,
    /// The room in bytes that the stream's key frames need in the queue.
    burst: u32,
    branch: &'a mut Branch,
}

/// Whether cutting helps at one output.
#[derive(Debug, Default)]
pub(super) struct Budgets {
    /// Since when other traffic has left next to nothing for the streams that can be cut.
    starved_since: Option<Time>,
    /// Until when all streams go uncut, as they would without weir.
    given_up_until: Option<Time>,
}

impl Budgets {
    /// Whether cutting has been given up, because other traffic alone fills the link.
    pub(super) fn is_futile(&self) -> bool {
        self.given_up_until.is_some()
    }

    /// Gives a budget to each stream whose base layer is above its max-min fair share of the link
    /// of `slot`, and removes the budgets of the other streams. Returns whether the base layers
    /// still overload the link.
    pub(super) fn allocate<'a>(
        &mut self,
        now: Time,
        slot: Slot,
        monitor: &Monitor,
        flows: impl Iterator<Item = &'a mut Flow>,
    ) -> bool {
        let (mut left, mut kept) = (monitor.base_capacity().unwrap_or(Rate(u64::MAX)), 0_u64);
        let mut claims: Vec<BaseClaim<'_>> = Vec::new();
        for flow in flows {
            let (rate, burst) = (flow.least_rate(now, slot), flow.burst);
            let can_be_cut = flow.obstacle.is_none();
            let Some(branch) = flow.branches.get_mut(&slot) else { continue };
            branch.budget = None;
            if can_be_cut && !branch.is_pinned() {
                claims.push(BaseClaim { rate, burst, branch });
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
        claims.sort_by_key(|claim| std::cmp::Reverse(claim.rate));
        while let Some(&BaseClaim { rate, burst, .. }) = claims.last()
            && rate.0 <= left.0 / claims.len() as u64
        {
            (left, kept) = (left - rate, kept + u64::from(burst));
            claims.pop();
        }
        let Some(rate) = left.0.checked_div(claims.len() as u64).map(Rate) else { return false };
        let burst = (buffer - kept.min(buffer / 2)) as u32;
        claims.into_iter().for_each(|claim| claim.branch.budget = Some(Budget::new(rate, burst)));
        true
    }

    /// Takes the part of the link that is `left` for the streams that can be cut.
    fn handle_room(&mut self, now: Time, left: f64) {
        if left >= if self.starved_since.is_some() { CLEARLY_LEFT } else { LEAST_LEFT } {
            self.starved_since = None;
            self.given_up_until.take_if(|until| now >= *until || left >= NEARLY_ALL);
        } else if now - *self.starved_since.get_or_insert(now) >= FUTILE_AFTER {
            self.given_up_until = Some(now + RETRY_AFTER);
        }
    }
}
