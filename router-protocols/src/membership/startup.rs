//! Repeating messages on a link that has just come up, and may not pass them yet.
//!
//! A NIC resets when an XDP program is attached, and a switch with spanning tree blocks a new port for 30
//! to 50 s. Neither has to show as a loss of the carrier.

use std::time::Duration;

use router_common::units::Time;

/// The time between the repetitions.
const INTERVAL: Duration = Duration::from_secs(10);
/// How long hosts may take to answer a repeated query.
pub(super) const RESPONSE_TIME: Duration = Duration::from_secs(2);

/// The time after a link has come up. By default it is over.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Startup {
    ends: Time,
}

impl Startup {
    pub(super) fn begin(now: Time, duration: Duration) -> Self {
        Self { ends: now + duration }
    }

    pub(super) fn lasts(self, now: Time) -> bool {
        now < self.ends
    }

    /// When a message that is sent `now` is to be repeated; none if the link must be open by now.
    pub(super) fn repetition(self, now: Time) -> Option<Time> {
        self.lasts(now).then(|| now + INTERVAL)
    }
}
