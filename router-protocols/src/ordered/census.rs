//! A count of the members that are sending.

use std::collections::BTreeSet;
use std::time::Duration;

use router_common::units::Time;

/// Senders are counted over periods of this length.
const PERIOD: Duration = Duration::from_secs(1);
/// The most senders that are counted in one period.
const MOST_COUNTED: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct Census {
    /// When the present period began.
    since: Time,
    /// The IDs of the members that have sent in the present period.
    senders: BTreeSet<u64>,
    /// How many members sent in the period before.
    before: usize,
}

impl Census {
    pub(super) fn handle_sender(&mut self, now: Time, sender: u64) {
        if now - self.since >= PERIOD {
            (self.since, self.before) = (now, std::mem::take(&mut self.senders).len());
        }
        if self.senders.len() < MOST_COUNTED {
            self.senders.insert(sender);
        }
    }

    /// How many members are sending, and at least one.
    pub(super) fn senders(&self) -> usize {
        self.senders.len().max(self.before).max(1)
    }
}
