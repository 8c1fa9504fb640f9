//! `repair`: reliable multicast with PGM (RFC 3208), for routers and hosts.
//!
//! Round-trip times are measured on the repair traffic, after Moritani and Atsumi, "RTT Estimation
//! Method for NACK-based Reliable Multicast".

mod acker;
mod cache;
mod element;
mod envelope;
mod gaps;
mod pgmcc;
mod receiver;
mod sender;
mod uplink;
mod window;
pub mod wire;

pub use self::element::{Element, ElementConfig, Upstream};
pub use self::receiver::{Broken, Receiver, ReceiverConfig, ReceiverStats};
pub use self::sender::{MAX_PAYLOAD, Pace, Sender, SenderConfig, SenderStats, Transmit};

#[cfg(test)]
mod tests;
