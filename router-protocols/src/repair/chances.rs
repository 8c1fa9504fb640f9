//! Making the most of the few chances that GStreamer's receivers of RIST give a repair.
//!
//! Such a receiver asks for a packet seven times, 40 ms apart, and then gives up. If its requests are answered
//! sooner than that, it takes that for the round trip and asks faster. Through a plain router, each of those
//! requests brings a retransmission. weir sends one, so it must leave the receiver time to say that this one
//! is lost too. Where no time is left, it sends a second copy unasked.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use router_common::maps::{Outputs, Slot};
use router_common::repair::{RepairKey, Rtt, Tsi};
use router_common::units::Time;

use crate::action::Action;

/// A receiver has asked again before an answer comes that takes this long, and so learns no round trip from it.
const UNTIMED_ANSWER: Duration = Duration::from_millis(50);
/// A source that is nearer than this answers in time for the fastest of receivers.
const NEAR_SOURCE: Duration = Duration::from_millis(20);
/// If a retransmission is lost this long after the first request, a receiver may no longer say so.
const LAST_CHANCE: Duration = Duration::from_millis(150);
/// How long after the first copy a second one leaves, so that one burst of loss does not take both.
const SPACING: Duration = Duration::from_millis(10);
/// How long the requests for a packet are remembered.
const REQUEST_MEMORY: Duration = Duration::from_secs(1);
/// How long a branch counts as lossy after it has lost a packet.
const LOSS_MEMORY: Duration = Duration::from_secs(60);
/// The most requests that are remembered, and the most frames that wait, over all sessions. Beyond that, a
/// repair leaves once and at once.
const MOST_ENTRIES: usize = 4096;

/// Times the repairs that the controller sends to such receivers, in all sessions.
#[derive(Debug, Default)]
pub(super) struct Chances {
    requests: HashMap<RepairKey, Request>,
    /// When each branch with such receivers has last lost a packet that the router had.
    losses: BTreeMap<Tsi, BTreeMap<Slot, Time>>,
    /// The repairs that wait, and when each is due.
    waiting: Vec<(Time, Action)>,
}

/// What has become of the requests for one packet.
#[derive(Clone, Copy, Debug)]
struct Request {
    since: Time,
    /// The branches that the packet may have been sent to again.
    answered: Outputs,
}

impl Chances {
    /// Takes a request from the branch `slot`, which `is_own_loss` if the router has had the packet.
    pub(super) fn handle_request(
        &mut self,
        now: Time,
        key: RepairKey,
        slot: Slot,
        is_own_loss: bool,
    ) {
        if is_own_loss {
            self.losses.entry(key.tsi).or_default().insert(slot, now);
        }
        if self.requests.len() < MOST_ENTRIES {
            self.requests.entry(key).or_insert(Request { since: now, answered: Outputs::NONE });
        }
    }

    /// Takes the `repair` that the cache has for a request from `slot`, and returns it if it is to leave now. A
    /// first answer waits like one from the source, which is `source_rtt` away. Any other leaves twice.
    pub(super) fn handle_cached(
        &mut self,
        now: Time,
        (key, slot): (RepairKey, Slot),
        source_rtt: Rtt,
        repair: Action,
    ) -> Option<Action> {
        let Some(request) = self.requests.get_mut(&key) else { return Some(repair) };
        let has_failed = request.answered.contains(slot);
        request.answered |= slot.into();
        if has_failed {
            self.repeat(now, repair.clone());
            return Some(repair);
        }
        let delay = source_rtt.get().unwrap_or(UNTIMED_ANSWER).min(UNTIMED_ANSWER);
        if delay < NEAR_SOURCE || self.waiting.len() >= MOST_ENTRIES {
            return Some(repair);
        }
        self.waiting.push((now + delay, repair));
        None
    }

    /// Takes a retransmission from the source, and returns the branches on which it is to be
    /// [repeated](Self::repeat).
    pub(super) fn handle_retransmission(&mut self, now: Time, key: RepairKey) -> Vec<Slot> {
        let Some(request) = self.requests.get_mut(&key) else { return Vec::new() };
        let has_failed = std::mem::replace(&mut request.answered, Outputs::ALL) != Outputs::NONE;
        let is_last = has_failed || now - request.since > LAST_CHANCE;
        self.losses
            .get(&key.tsi)
            .filter(|_| is_last)
            .into_iter()
            .flat_map(|it| it.keys().copied())
            .collect()
    }

    /// Has the second copy of a `repair` follow the first, which leaves `now`.
    pub(super) fn repeat(&mut self, now: Time, repair: Action) {
        if self.waiting.len() < MOST_ENTRIES {
            self.waiting.push((now + SPACING, repair));
        }
    }

    /// Returns the repairs that are due.
    pub(super) fn handle_timeout(&mut self, now: Time) -> impl Iterator<Item = Action> {
        self.requests.retain(|_, it| now - it.since < REQUEST_MEMORY);
        self.losses.retain(|_, branches| {
            branches.retain(|_, lost| now - *lost < LOSS_MEMORY);
            !branches.is_empty()
        });
        self.waiting.extract_if(.., move |(due, _)| *due <= now).map(|(_, repair)| repair)
    }
}

#[cfg(test)]
mod tests {
    use router_common::repair::Sequence;

    use super::*;

    const LOSSY: Slot = Slot(1);
    const SOUND: Slot = Slot(2);

    fn at(millis: u64) -> Time {
        Time::ZERO + Duration::from_millis(millis)
    }

    fn key(number: u32) -> RepairKey {
        RepairKey { tsi: Tsi::of_rist(8), number: Sequence(number) }
    }

    #[test]
    fn the_cache_answers_first_no_sooner_than_a_far_source_and_then_twice() {
        for (rtt, delay) in [(5, 0), (30, 30), (200, 50)] {
            let (mut chances, rtt) = (Chances::default(), Duration::from_millis(rtt).into());
            let mut sendings = Vec::new();
            for millis in 0..200 {
                if millis % 100 == 0 {
                    chances.handle_request(at(millis), key(1), LOSSY, true);
                    let repair = Action::Transmit(LOSSY, Vec::new());
                    sendings.extend(
                        chances
                            .handle_cached(at(millis), (key(1), LOSSY), rtt, repair)
                            .map(|_| millis),
                    );
                }
                sendings.extend(chances.handle_timeout(at(millis)).map(|_| millis));
            }
            assert_eq!(sendings, [delay, 100, 110]);
        }
    }

    #[test]
    fn only_a_late_or_second_retransmission_is_repeated_and_only_on_lossy_branches() {
        let mut chances = Chances::default();
        chances.handle_request(at(0), key(1), LOSSY, true);
        chances.handle_request(at(0), key(2), SOUND, false);
        assert_eq!(chances.handle_retransmission(at(40), key(1)), []);
        assert_eq!(chances.handle_retransmission(at(120), key(1)), [LOSSY]);
        assert_eq!(chances.handle_retransmission(at(200), key(2)), [LOSSY]);
        assert_eq!(chances.handle_timeout(at(61_000)).count(), 0);
        chances.handle_request(at(61_000), key(3), SOUND, false);
        assert_eq!(chances.handle_retransmission(at(61_200), key(3)), []);
    }
}
