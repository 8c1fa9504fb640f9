//! tokio's time, as the state machines count it.

use std::time::Duration;

use router_common::units::Time;
use tokio::time::{Instant, Sleep};

/// A monotonic clock that gives the [`Time`] that the state machines take.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    /// The moment at which the clock was made.
    started: Instant,
    /// What the clock showed when it was made.
    origin: Time,
}

impl Clock {
    /// A clock that counts from now.
    pub(crate) fn start() -> Self {
        Self { started: Instant::now(), origin: Time::ZERO }
    }

    /// A clock that counts from 1970. It does not jump when the system's date is changed later.
    pub(crate) fn dated() -> Self {
        let origin = Time::ZERO + std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { started: Instant::now(), origin }
    }

    pub(crate) fn now(self) -> Time {
        self.origin + self.started.elapsed()
    }

    pub(crate) fn sleep_until(self, time: Time) -> Sleep {
        tokio::time::sleep_until(self.started + (time - self.origin))
    }
}

/// Notices that a loop has not run for a while, because its process was stopped or a write has blocked.
#[derive(Debug)]
pub(crate) struct PauseDetector {
    last_turn: Time,
    longest_turn: Duration,
}

impl PauseDetector {
    /// A detector for a loop that waits for at most `longest_wait` in each turn.
    pub(crate) fn new(now: Time, longest_wait: Duration) -> Self {
        Self { last_turn: now, longest_turn: longest_wait + Duration::from_secs(1) }
    }

    /// Takes the time of a turn of the loop, and returns whether the one before was too long ago.
    pub(crate) fn has_paused(&mut self, now: Time) -> bool {
        now - std::mem::replace(&mut self.last_turn, now) > self.longest_turn
    }
}
