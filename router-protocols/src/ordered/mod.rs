//! `ordered`: every member may send, and all deliver the same messages in the same order.
//!
//! After Hosoya, Mizuno and Sato, "A Congestion Control Algorithm for Adaptive Multicast Protocol".
//! docs/ordered.md argues why the order holds.

mod group;
mod inbox;
mod journal;
mod log;
mod member;
pub mod merge;
mod outbox;
mod region;
mod report;
mod round_trip;
mod sequencer;
mod server;
mod throttle;
mod tree;
mod wire;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

pub use self::group::{BadGroup, Group, Rejected, Site};
pub use self::journal::{BadJournal, Write, check_journal};
pub use self::member::{Behind, Delivery, Member, MemberConfig, Trouble};
pub use self::server::Server;
pub use self::throttle::Controls;

/// The longest message. With its headers it fits an MTU of 1300.
pub const MAX_MESSAGE: usize = 1200;
/// The most messages of one domain that somebody may still need. Beyond that its senders wait.
pub const WINDOW: u64 = 8192;
/// How often each server speaks to the group at least.
const HEARTBEAT: Duration = Duration::from_millis(100);
/// How often a node acknowledges at least.
const ACK_INTERVAL: Duration = Duration::from_millis(200);
/// A server that has been silent for this long is taken for dead.
const DEATH: Duration = Duration::from_secs(1);

/// A place in a domain's sequence.
pub type Number = u64;

/// A tick of the logical clock that the sequence servers share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Round(pub u64);

/// The packets that a node has yet to send.
type Outgoing = VecDeque<(SocketAddr, wire::Packet)>;

#[cfg(test)]
mod tests;
