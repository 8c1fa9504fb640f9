//! tokio's time, as the state machines count it.

use router_common::units::Time;
use tokio::time::{Instant, Sleep};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock(Instant, Time);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now(), Time::ZERO)
    }

    /// One that counts from 1970, and never jumps.
    pub(crate) fn dated() -> Self {
        Self(Instant::now(), Time::ZERO + std::time::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    pub(crate) fn now(self) -> Time {
        self.1 + self.0.elapsed()
    }

    pub(crate) fn sleep_until(self, time: Time) -> Sleep {
        tokio::time::sleep_until(self.0 + (time - self.1))
    }
}
