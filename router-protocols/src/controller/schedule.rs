//! When the controller reads what. Links are read on every tick, and the larger maps less often.

use std::time::Duration;

use router_common::units::Time;

use crate::link::TICK;

/// The time between ticks while no mechanism has traffic to control. It is well within the time for
/// which the data plane trusts a reading of a link.
pub(super) const IDLE_TICK: Duration = Duration::from_millis(100);

/// The shortest time between two readings of the channels on a router without admission control, where only
/// reports need them.
pub(super) const METERING: Duration = Duration::from_millis(200);

/// The timer of a reading that is taken on some ticks only. A new timer is due at once.
#[derive(Debug, Default)]
pub(super) struct ReadingTimer {
    due: Option<Time>,
}

impl ReadingTimer {
    pub(super) fn is_due(&self, now: Time) -> bool {
        self.due.is_none_or(|due| now >= due)
    }

    /// Whether the reading has been taken at least once.
    pub(super) fn has_run(&self) -> bool {
        self.due.is_some()
    }

    /// Makes the reading due after `interval`. The timer is set half a tick early, so that a tick
    /// which comes a little too soon does not put the reading off by a whole tick.
    pub(super) fn restart(&mut self, now: Time, interval: Duration) {
        self.due = Some(now + (interval - TICK / 2));
    }
}
