//! The limits and intervals that members and servers have to agree on.

use std::time::Duration;

/// The most bytes in one message. With its headers, a message then fits an MTU of 1300.
pub const MAX_MESSAGE: usize = 1200;
/// The most messages of one domain that some node may still need. When there are that many, the
/// domain's senders wait.
pub const WINDOW: u64 = 8192;
/// The longest time between two packets that a server sends to the group.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(100);
/// The longest time between two ACKs that a node sends to the server above it.
pub(super) const ACK_INTERVAL: Duration = Duration::from_millis(200);
/// A server that has been silent for this long is taken for dead.
pub(super) const DEATH: Duration = Duration::from_secs(1);
