//! `priority`: one file to many receivers, each at its own link's speed.
//!
//! After Qi and Tokuda, "A Table-based Control Algorithm for Reliable Multicast Protocols".

mod detector;
mod failure;
mod governor;
mod key;
mod limiter;
mod offer;
mod packets;
mod ramp;
mod receiver;
mod response;
pub mod roll_call;
mod roster;
mod round;
mod sender;
mod sender_config;
mod share;
mod standing;
mod table;
pub mod tree;

pub use self::failure::Failure;
pub use self::key::{Distrust, Key, Trust};
pub use self::limiter::{Branch, Limiter, Transfer};
pub use self::offer::{Attributes, Cargo, Manifest, PAYLOAD};
pub use self::packets::PacketSet;
pub use self::receiver::{Event, Receiver, Stopped};
pub use self::response::Progress;
pub use self::roster::Member;
pub use self::sender::Sender;
pub use self::sender_config::{SenderConfig, SenderStats};
pub use self::table::Table;
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::PriorityController as Controller;

#[cfg(test)]
mod tests;
