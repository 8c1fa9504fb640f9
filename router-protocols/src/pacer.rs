//! Spreads packets out to a rate.

use std::time::Duration;

use router_common::units::{Rate, Time};

/// Timers are no finer than this, so packets that fall due within this time may leave together.
const GRAIN: Duration = Duration::from_millis(2);

/// Keeps the time at which a sender's next packet may leave.
#[derive(Debug, Default)]
pub(crate) struct Pacer {
    /// When the next packet may leave.
    pub(crate) due: Time,
}

impl Pacer {
    /// Moves the time of the next packet on, for a frame of `bytes` that leaves now at `rate`.
    pub(crate) fn send(&mut self, now: Time, rate: Rate, bytes: usize) {
        self.due = self.due.max(before(now, GRAIN)) + rate.time_for(bytes as u32);
    }

    /// Moves the time of the next packet, as the rate changes from `old` to `new`.
    pub(crate) fn change_rate(&mut self, now: Time, old: Rate, new: Rate) {
        if self.due > now {
            self.due = now + new.time_for(old.bytes_in(self.due - now) as u32);
        }
    }

    /// The time that lies `period` before the next packet is due.
    pub(crate) fn early_by(&self, period: Duration) -> Time {
        before(self.due, period)
    }
}

/// `time` less `period`, or zero if that would lie before the clock's start.
fn before(time: Time, period: Duration) -> Time {
    Time::ZERO + (time - (Time::ZERO + period))
}
