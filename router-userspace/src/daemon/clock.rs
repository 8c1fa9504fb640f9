//! The clock that the daemon shares with the kernel programs.

use std::time::Duration;

use router_common::units::Time;
use rustix::time::{ClockId, clock_gettime};

/// The time on the clock that the kernel programs read.
pub fn now() -> Time {
    Time::ZERO + Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
}
