//! The limits and intervals that members and servers have to agree on.

use std::time::Duration;

/// The longest message. With its headers it fits an MTU of 1300.
pub const MAX_MESSAGE: usize = 1200;
/// The most messages of one domain that somebody may still need. Beyond that its senders wait.
pub const WINDOW: u64 = 8192;
/// How often each server speaks to the group at least.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(100);
/// How often a node acknowledges at least.
pub(super) const ACK_INTERVAL: Duration = Duration::from_millis(200);
/// A server that has been silent for this long is taken for dead.
pub(super) const DEATH: Duration = Duration::from_secs(1);
