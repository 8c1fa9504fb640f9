//! A receiver's status, and when it is reported to the sender.

use std::time::Duration;

use router_common::units::Time;

use super::response::{Progress, REFRESH, Status};

/// The time between the farewells in which a receiver reports that it is done or has failed.
const FAREWELL_INTERVAL: Duration = Duration::from_millis(50);
/// How often a receiver reports that it is done or has failed, unless the sender acknowledges that.
const FAREWELLS: u8 = 12;

/// A status that is reported at each change and then regularly, until the receiver has ended.
#[derive(Debug)]
pub(super) struct Standing {
    pub(super) status: Status,
    next_report: Time,
    farewells_left: u8,
}

impl Standing {
    pub(super) fn new() -> Self {
        let status = Progress::Receiving.into();
        Self { status, next_report: Time::ZERO, farewells_left: FAREWELLS }
    }

    /// Sets the progress, and makes a report due at `due`.
    pub(super) fn set_progress(&mut self, due: Time, progress: Progress) {
        (self.status.progress, self.next_report) = (progress, due);
    }

    /// Notes that the sender has heard a farewell.
    pub(super) fn handle_acknowledgement(&mut self) {
        if self.status.progress.is_end() {
            self.farewells_left = 0;
        }
    }

    /// When the next report is due; none after the last farewell.
    pub(super) fn due(&self) -> Option<Time> {
        (self.farewells_left > 0).then_some(self.next_report)
    }

    /// The status for a report that leaves now.
    pub(super) fn report(&mut self, now: Time) -> Status {
        let is_end = self.status.progress.is_end();
        self.farewells_left = self.farewells_left.saturating_sub(is_end.into());
        self.next_report = now + if is_end { FAREWELL_INTERVAL } else { REFRESH };
        self.status
    }
}
