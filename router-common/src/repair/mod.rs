//! `repair`: the per-packet half of a network element for Pragmatic General Multicast (PGM, RFC
//! 3208 §7), and for RIST. [`crate::wire::pgm`] explains NAKs, NCFs and SPMs.
//!
//! The data plane follows each [`Session`], confirms NAKs, merges them in one [`Repair`] per
//! sequence number, and steers each repair to the interfaces that asked for it. The controller
//! hears of the first NAK through a [`Notice`], and asks upstream until that is confirmed. Without
//! a controller, every NAK is relayed and every repair goes to all members.

mod arrivals;
mod branch;
mod downstream;
pub(crate) mod duplicate;
pub mod layout_1;
mod longest_rtt;
mod merging;
mod nak;
mod request;
pub(crate) mod rist;
mod session;
mod steering;
mod upstream;
mod window;

pub(crate) use self::downstream::{Arrival, arrive, leave};
pub use self::nak::Nak;
pub(crate) use self::upstream::{feedback, is_feedback, is_for_a_session};
pub use crate::compat::repair::*;
pub use crate::maps::repair::{
    AgeingMax, Branch, BranchKey, HistoryKey, HistoryPage, Notice, Protocol, PuntedPacket, Repair,
    RepairKey, ReportTimes, Session,
};
pub use crate::wire::pgm::{Rtt, Sequence, Tsi};
