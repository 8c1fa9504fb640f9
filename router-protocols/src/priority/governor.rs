//! A limit that falls on congestion and rises with time (Qi and Tokuda, §3.2.1), and the limits
//! that the nodes on one link want.

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::units::{Rate, Time};
use router_common::wire::pgm::PriorityOption;

use super::response::{CongestionReport, Content, LIFETIME, Progress, Response};
use crate::Policy;

/// The limit rises when there has been no congestion for this long.
const TIMEOUT: Duration = Duration::from_millis(100);
/// Under `stepwise`, a limit rises by the size of the priority table divided by this number. The
/// paper's step of 1 would take too long to recover in a large table.
const STEP: u32 = 128;
/// Under `direct`, a limit rises by itself divided by this number while it is near the value that
/// it last fell to.
const CAREFUL_GROWTH: u32 = 64;
/// Under `direct`, a limit rises by itself divided by this number once it is well above the value
/// that it last fell to.
const BOLD_GROWTH: u32 = 12;
/// Under `direct`, congestion lowers a limit to this part of what has arrived, so that the queue
/// drains.
const BACK_OFF: f64 = 0.85;
/// Under `direct`, one report lowers a limit at most to itself divided by this number, because an
/// outage says nothing about the link's rate.
const DEEPEST_CUT: u32 = 16;
/// No transfer is held below this rate.
const LEAST_RATE: Rate = Rate::kbit(48);
/// The most requesters that are remembered on one link. With more, the whole transfer counts as
/// wanted there.
const MOST_REQUESTERS: usize = 4096;

/// The lowest limit that a transfer can get. It is above zero, so that every transfer ends.
pub(super) fn least_limit(mark: &PriorityOption) -> u32 {
    mark.limit_for(LEAST_RATE).max(1)
}

/// The limit for one receiver or link, which falls on congestion and rises with time.
#[derive(Clone, Copy, Debug)]
pub(super) struct Governor {
    limit: u32,
    /// The last limit that traffic has put to the test. The limit rises to at most twice this
    /// value.
    anchor: u32,
    /// The limit under which packets arrived from upstream at the last fall or rise.
    upstream_limit: u32,
    /// The value to which the limit last fell.
    fallen: u32,
    changed: Time,
}

impl Governor {
    pub(super) const OPEN: Self = Self {
        limit: u32::MAX,
        anchor: u32::MAX,
        upstream_limit: 0,
        fallen: 0,
        changed: Time::ZERO,
    };

    pub(super) fn limit(&self, mark: &PriorityOption) -> u32 {
        self.limit.min(mark.table)
    }

    /// Lowers the limit after a congestion `report`. A report names the limit under which it was
    /// made, so a late report does not lower the limit a second time.
    pub(super) fn handle_congestion(
        &mut self,
        now: Time,
        policy: Policy,
        mark: &PriorityOption,
        report: CongestionReport,
    ) {
        let target = match policy {
            Policy::Stepwise => report.limit / 2,
            Policy::Direct => {
                ((f64::from(report.arrived) * BACK_OFF) as u32).max(report.limit / DEEPEST_CUT)
            }
        };
        self.limit = self.limit.min(target).max(least_limit(mark));
        (self.anchor, self.fallen) = (self.limit, self.limit);
        (self.upstream_limit, self.changed) = (mark.limit, now);
    }

    /// Raises the limit if a rise is due. `mark.limit` is the limit under which packets arrive from
    /// upstream.
    pub(super) fn handle_timeout(&mut self, now: Time, policy: Policy, mark: &PriorityOption) {
        if now - self.changed < TIMEOUT || self.limit >= mark.table {
            return;
        }
        let step = match policy {
            Policy::Stepwise => mark.table / STEP,
            Policy::Direct if self.limit / 3 * 2 > self.fallen => self.limit / BOLD_GROWTH,
            Policy::Direct => self.limit / CAREFUL_GROWTH,
        };
        // While less arrives from upstream than the limit would let pass, a rise proves nothing
        // about the link.
        if mark.limit > self.limit || mark.limit > self.upstream_limit {
            self.anchor = self.limit;
        }
        self.upstream_limit = mark.limit;
        self.limit = self.limit.saturating_add(step.max(1)).min(self.anchor.saturating_mul(2));
        self.changed = now;
    }
}

/// The limit that one requester wants. A host reports congestion, and its limit is worked out here.
/// A router states its limit.
#[derive(Clone, Copy, Debug)]
enum Wish {
    Host(Governor),
    Router(u32),
}

/// The receivers and routers next downstream on one link that still want packets.
#[derive(Debug, Default)]
pub(super) struct Requesters {
    known: BTreeMap<u64, (Time, Wish)>,
    overflowed: Option<Time>,
}

impl Requesters {
    pub(super) fn len(&self) -> usize {
        self.known.len()
    }

    /// Takes a response, and returns whether its sender was unknown until now.
    pub(super) fn handle_response(
        &mut self,
        now: Time,
        policy: Policy,
        mark: &PriorityOption,
        response: &Response<'_>,
    ) -> bool {
        let is_new = !self.known.contains_key(&response.id);
        let has_left = match response.content {
            Content::Status(status) => status.progress != Progress::Receiving,
            content => content == Content::Want(0),
        };
        if response.is_relayed || has_left {
            self.known.remove(&response.id);
        } else if is_new && self.known.len() >= MOST_REQUESTERS {
            self.overflowed = Some(now);
        } else {
            let (heard, wish) =
                self.known.entry(response.id).or_insert((now, Wish::Host(Governor::OPEN)));
            *heard = now;
            match (response.content, wish) {
                (Content::Want(limit), wish) => *wish = Wish::Router(limit.max(least_limit(mark))),
                (Content::Congestion(report), Wish::Host(governor)) => {
                    governor.handle_congestion(now, policy, mark, report);
                }
                _ => {}
            }
        }
        is_new
    }

    pub(super) fn handle_timeout(&mut self, now: Time, policy: Policy, mark: &PriorityOption) {
        self.overflowed = self.overflowed.filter(|&at| now - at <= LIFETIME);
        self.known.retain(|_, (heard, wish)| {
            if let Wish::Host(governor) = wish {
                governor.handle_timeout(now, policy, mark);
            }
            now - *heard <= LIFETIME
        });
    }

    fn limits(&self, mark: &PriorityOption, of_hosts: bool) -> impl Iterator<Item = u32> {
        self.known.values().filter_map(move |(_, wish)| match wish {
            Wish::Host(governor) => of_hosts.then(|| governor.limit(mark)),
            Wish::Router(limit) => (!of_hosts).then_some(mark.table.min(*limit)),
        })
    }

    /// The highest limit that any requester wants. A router uses it, so that nobody can slow a
    /// neighbour down.
    pub(super) fn most(&self, mark: &PriorityOption) -> Option<u32> {
        let overflow = self.overflowed.map(|_| mark.table);
        self.limits(mark, true).chain(self.limits(mark, false)).chain(overflow).max()
    }

    /// The limit for the sender to use. Hosts may lie behind plain routers, which drop at random,
    /// so the slowest host counts. A weir that wants more overrides it.
    pub(super) fn safe(&self, mark: &PriorityOption) -> Option<u32> {
        self.limits(mark, false).chain(self.limits(mark, true).min()).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stepwise_halves_rises_with_time_and_stops_at_twice_its_value_while_less_comes_from_above() {
        let from_above = |limit| PriorityOption {
            limit,
            table: 1024,
            bytes_per_second: 1 << 30,
            ..PriorityOption::default()
        };
        let (mut governor, mut now) = (Governor::OPEN, Time::ZERO);
        for limit in [1024, 1024, 512, 256] {
            governor.handle_congestion(
                now,
                Policy::Stepwise,
                &from_above(100),
                CongestionReport { limit, arrived: 0 },
            );
        }
        let mut after = |timeouts, limit| {
            for _ in 0..timeouts {
                now += TIMEOUT;
                governor.handle_timeout(now, Policy::Stepwise, &from_above(limit));
            }
            governor.limit
        };
        assert_eq!([after(0, 100), after(1, 100), after(100, 100)], [128, 136, 256]);
        assert_eq!([after(100, 110), after(100, 1024)], [512, 1024]);
    }
}
