//! The limits and intervals that members and servers have to agree on.

use std::time::Duration;

/// The most bytes in one message.
pub const MAX_MESSAGE: usize = 1 << 20;
/// The most bytes of messages in one packet, which with its headers then fits an MTU of 1300. A longer
/// message is sent in parts, and nodes of release 0.1.0 cannot take it.
pub const MAX_PART: usize = 1200;
/// The most numbers of one domain that some node may still need. When there are that many, the
/// domain's senders wait.
pub const WINDOW: u64 = 8192;
/// The longest time between two packets that a server sends to the group.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(100);
/// The longest time between two ACKs that a node sends to the server above it.
pub(super) const ACK_INTERVAL: Duration = Duration::from_millis(200);
/// A server that has been silent for this long is taken for dead.
pub(super) const DEATH: Duration = Duration::from_secs(1);
