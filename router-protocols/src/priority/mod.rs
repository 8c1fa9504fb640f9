//! `priority`: one file to many receivers, each at its own link's speed.
//!
//! After Qi and Tokuda, "A Table-based Control Algorithm for Reliable Multicast Protocols".

mod detector;
mod governor;
mod limiter;
mod message;
mod packets;
mod receiver;
mod roster;
mod round;
mod sender;
mod share;
mod table;

pub use self::limiter::{Branch, Limiter, Transfer};
pub use self::message::{Manifest, PAYLOAD, Progress};
pub use self::packets::PacketSet;
pub use self::receiver::{Event, Receiver, Stopped};
pub use self::roster::Member;
pub use self::sender::{Sender, SenderConfig, SenderStats};
pub use self::table::Table;
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::PriorityController as Controller;

#[cfg(test)]
mod tests;
