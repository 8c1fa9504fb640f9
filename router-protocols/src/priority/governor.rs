//! A limit that falls on congestion and rises with time (§3.2.1), and all who set one on a link.

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::priority::Mark;
use router_common::units::{Rate, Time};

use super::message::{CongestionReport, Content, LIFETIME, Progress, Response};
use crate::Policy;

/// The limit rises when there has been no congestion for this long.
const TIMEOUT: Duration = Duration::from_millis(100);
/// Under `stepwise`, by this part of the table. The paper's 1 would never recover in a large one.
const STEP: u32 = 128;
/// Under `direct`, by this part of itself, and by that part once it is well past where it fell from.
const CAREFUL_GROWTH: u32 = 64;
const BOLD_GROWTH: u32 = 12;
/// And it falls to this part of what has arrived, so that the queue drains.
const BACK_OFF: f64 = 0.85;
/// But never further at once than to this part of itself: an outage says nothing of the rate.
const DEEPEST_CUT: u32 = 16;
const LEAST_RATE: Rate = Rate::kbit(48);
/// With more on one link, everything is wanted there.
const MOST_REQUESTERS: usize = 4096;

/// No limit is lower, so that every transfer ends.
pub(super) fn least_limit(mark: &Mark) -> u32 {
    mark.limit_for(LEAST_RATE).max(1)
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Governor {
    limit: u32,
    /// The limit before its first rise, and the limit from above at that time.
    anchor: (u32, u32),
    /// Where it last fell to.
    fallen: u32,
    changed: Time,
}

impl Governor {
    pub(super) const OPEN: Self =
        Self { limit: u32::MAX, anchor: (u32::MAX, 0), fallen: 0, changed: Time::ZERO };

    pub(super) fn limit(&self, mark: &Mark) -> u32 {
        self.limit.min(mark.table)
    }

    /// A report names the limit that it was made under, so one that is late does no further harm.
    pub(super) fn handle_congestion(
        &mut self,
        now: Time,
        policy: Policy,
        mark: &Mark,
        report: CongestionReport,
    ) {
        let target = match policy {
            Policy::Stepwise => report.limit / 2,
            Policy::Direct => {
                ((f64::from(report.arrived) * BACK_OFF) as u32).max(report.limit / DEEPEST_CUT)
            }
        };
        self.limit = self.limit.min(target).max(least_limit(mark));
        (self.anchor, self.fallen, self.changed) = ((self.limit, mark.limit), self.limit, now);
    }

    /// `mark.limit` is the limit from above.
    pub(super) fn handle_timeout(&mut self, now: Time, policy: Policy, mark: &Mark) {
        if now - self.changed < TIMEOUT || self.limit >= mark.table {
            return;
        }
        let step = match policy {
            Policy::Stepwise => mark.table / STEP,
            Policy::Direct if self.limit / 3 * 2 > self.fallen => self.limit / BOLD_GROWTH,
            Policy::Direct => self.limit / CAREFUL_GROWTH,
        };
        // While less comes from above than would pass, rising proves nothing about the link.
        if mark.limit > self.limit || mark.limit > self.anchor.1 {
            self.anchor.0 = self.limit;
        }
        self.anchor.1 = mark.limit;
        self.limit = self.limit.saturating_add(step.max(1)).min(self.anchor.0.saturating_mul(2));
        self.changed = now;
    }
}

#[derive(Clone, Copy, Debug)]
enum Wish {
    Host(Governor),
    Router(u32),
}

/// The receivers and routers next below on one link that still want packets.
#[derive(Debug, Default)]
pub(super) struct Requesters {
    known: BTreeMap<u64, (Time, Wish)>,
    overflowed: Option<Time>,
}

impl Requesters {
    pub(super) fn len(&self) -> usize {
        self.known.len()
    }

    /// Returns whether its author is new.
    pub(super) fn handle_response(
        &mut self,
        now: Time,
        policy: Policy,
        mark: &Mark,
        response: &Response<'_>,
    ) -> bool {
        let is_new = !self.known.contains_key(&response.id);
        let has_left = match response.content {
            Content::Status(progress) => progress != Progress::Receiving,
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

    pub(super) fn handle_timeout(&mut self, now: Time, policy: Policy, mark: &Mark) {
        self.overflowed = self.overflowed.filter(|&at| now - at <= LIFETIME);
        self.known.retain(|_, (heard, wish)| {
            if let Wish::Host(governor) = wish {
                governor.handle_timeout(now, policy, mark);
            }
            now - *heard <= LIFETIME
        });
    }

    fn limits(&self, mark: &Mark, of_hosts: bool) -> impl Iterator<Item = u32> {
        self.known.values().filter_map(move |(_, wish)| match wish {
            Wish::Host(governor) => of_hosts.then(|| governor.limit(mark)),
            Wish::Router(limit) => (!of_hosts).then_some(mark.table.min(*limit)),
        })
    }

    /// For a router: the most that anybody wants, so that nobody can slow a neighbour down.
    pub(super) fn most(&self, mark: &Mark) -> Option<u32> {
        let overflow = self.overflowed.map(|_| mark.table);
        self.limits(mark, true).chain(self.limits(mark, false)).chain(overflow).max()
    }

    /// For the sender: hosts may lie behind plain routers, so of those the slowest counts.
    pub(super) fn safe(&self, mark: &Mark) -> Option<u32> {
        self.limits(mark, false).chain(self.limits(mark, true).min()).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stepwise_halves_rises_with_time_and_stops_at_twice_its_value_while_less_comes_from_above() {
        let from_above =
            |limit| Mark { limit, table: 1024, bytes_per_second: 1 << 30, ..Mark::default() };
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
