//! Spreads packets out to a rate.

use std::time::Duration;

use router_common::units::{Rate, Time};

/// Timers are no finer than this, so the packets of this long may leave together.
const GRAIN: Duration = Duration::from_millis(2);

#[derive(Debug, Default)]
pub(crate) struct Pacer {
    /// When the next packet may leave.
    pub(crate) due: Time,
}

impl Pacer {
    /// Accounts for a frame of `bytes` that leaves now.
    pub(crate) fn send(&mut self, now: Time, rate: Rate, bytes: usize) {
        self.due = self.due.max(before(now, GRAIN)) + rate.time_for(bytes as u32);
    }

    pub(crate) fn early_by(&self, period: Duration) -> Time {
        before(self.due, period)
    }
}

fn before(time: Time, period: Duration) -> Time {
    Time::ZERO + (time - (Time::ZERO + period))
}
