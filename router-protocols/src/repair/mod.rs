//! `repair`: reliable multicast with Pragmatic General Multicast (PGM, RFC 3208), for routers and
//! hosts. A receiver asks for a lost packet with a negative acknowledgement (NAK), the node above
//! confirms the NAK with an NCF, and a repair follows. Routers do the same for RIST.
//!
//! Round-trip times are measured on the repair traffic, after Moritani and Atsumi, "RTT Estimation
//! Method for NACK-based Reliable Multicast".

mod acker;
mod cache;
mod chances;
mod element;
mod envelope;
mod gaps;
mod nla;
mod nudging;
mod options;
pub mod packet;
mod pgmcc;
mod punt;
mod receiver;
mod return_path;
mod rist;
mod sender;
mod uplink;
mod upstream;
mod window;

pub use self::element::{Element, ElementConfig};
pub use self::receiver::{Broken, Receiver, ReceiverConfig, ReceiverStats};
pub use self::sender::{MAX_PAYLOAD, Pace, Sender, SenderConfig, SenderStats, Transmit};
pub use self::upstream::Upstream;
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::old_repair_wire as wire;

#[cfg(test)]
mod tests;
