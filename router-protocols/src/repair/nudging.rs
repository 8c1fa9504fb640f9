//! Keeping a source at work on the repairs that it has confirmed.
//!
//! While a ZeroMQ publisher is idle, it sends one repair each time that a packet wakes it. Through a plain
//! router, the receivers' many duplicate NAKs do that. weir merges those, so it sends the source a packet
//! without meaning whenever that has stalled: a nudge.

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::repair::Sequence;
use router_common::units::Time;

/// A source that sends no repair for this long, though it has confirmed some, has stalled.
const STALL: Duration = Duration::from_millis(20);
/// How long a confirmed repair is awaited.
const AWAITING: Duration = Duration::from_secs(5);
/// The most repairs that are awaited. It only matters whether any is.
const MOST_AWAITED: usize = 8192;

/// Decides when the source of one session is nudged.
#[derive(Debug, Default)]
pub(super) struct Nudger {
    /// When each repair that has not come was last confirmed, by its sequence number.
    awaited: BTreeMap<u32, Time>,
    /// When the last repair came, or else when the wait for the first began.
    progress: Time,
    /// When a repair last came or was confirmed.
    answered: Time,
    is_stalled: bool,
}

impl Nudger {
    pub(super) fn handle_confirmation(&mut self, now: Time, number: Sequence) {
        if self.awaited.is_empty() {
            (self.progress, self.is_stalled) = (now, false);
        }
        if self.awaited.len() < MOST_AWAITED || self.awaited.contains_key(&number.0) {
            self.awaited.insert(number.0, now);
        }
        self.answered = now;
    }

    /// Takes a repair, and returns whether a nudge is due. Each repair of a stalled source brings on the
    /// next.
    pub(super) fn handle_repair(&mut self, now: Time, number: Sequence) -> bool {
        (self.progress, self.answered) = (now, now);
        self.awaited.remove(&number.0);
        self.is_stalled && !self.awaited.is_empty()
    }

    /// Returns whether a nudge is due at this tick. Those add up, so that many are on their way to a source
    /// that is far off. They end if the source has not answered for the time of `patience`.
    pub(super) fn handle_timeout(&mut self, now: Time, patience: Duration) -> bool {
        self.awaited.retain(|_, confirmed| now - *confirmed < AWAITING);
        self.is_stalled =
            !self.awaited.is_empty() && (self.is_stalled || now - self.progress >= STALL);
        self.is_stalled && now - self.answered < STALL + patience
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stalled_source_is_nudged_and_only_while_that_helps() {
        let (mut nudger, at) =
            (Nudger::default(), |millis| Time::ZERO + Duration::from_millis(millis));
        let tick = |nudger: &mut Nudger, millis| {
            nudger.handle_timeout(at(millis), Duration::from_millis(100))
        };
        (1..5).for_each(|number| nudger.handle_confirmation(at(1000), Sequence(number)));
        assert!(!nudger.handle_repair(at(1005), Sequence(1)) && !tick(&mut nudger, 1020));
        assert!(tick(&mut nudger, 1030) && nudger.handle_repair(at(1031), Sequence(2)));
        assert!(tick(&mut nudger, 1140) && !tick(&mut nudger, 1160));
        assert!(
            nudger.handle_repair(at(1170), Sequence(3))
                && !nudger.handle_repair(at(1171), Sequence(4))
        );
        assert!(!tick(&mut nudger, 1200));
    }
}
