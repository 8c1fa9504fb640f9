//! `repair`: the per-packet half of a PGM network element (RFC 3208 §7).
//!
//! The data plane follows each [`Session`], confirms NAKs, merges them in one [`Repair`] per
//! sequence number, and steers repairs. The controller hears of the first NAK through a [`Notice`],
//! and asks upstream until that is confirmed. Without a controller, every NAK is relayed and every
//! repair goes to all members.

mod branch;
mod downstream;
mod merging;
mod nak;
pub mod pgm;
mod rtt;
mod session;
mod upstream;

use bytemuck::{Pod, Zeroable};

pub use self::branch::{Branch, BranchKey};
pub(crate) use self::downstream::{arrive, leave};
pub use self::merging::{Repair, RepairKey};
pub use self::nak::Nak;
pub use self::pgm::{Sequence, Tsi};
pub use self::rtt::{AgeingMax, Rtt};
pub use self::session::Session;
pub(crate) use self::upstream::{feedback, is_feedback, is_for_a_session};
use crate::interface::Slot;
use crate::units::Time;

/// What comes with a packet that the data plane copies to the controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Notice {
    /// When it arrived.
    pub time: Time,
    /// For a NAK: a bit for each of its numbers that nobody else is waiting for, the first lowest.
    pub first: u64,
    /// Likewise, for each that this interface was not waiting for.
    pub new_here: u64,
    /// Its session.
    pub tsi: Tsi,
    /// The interface it came by.
    pub slot: Slot,
    /// Non-zero if one bridge joins that interface to the session's.
    pub bridged: u8,
    /// Non-zero if it may be left out when the controller is behind.
    pub expendable: u8,
    padding: [u8; 5],
}

/// A notice and its packet, in the ring buffer.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Record {
    /// What is known about the packet.
    pub notice: Notice,
    /// Its length.
    pub size: u64,
    /// Its bytes. A longer frame is not copied.
    pub frame: [u8; 1536],
}

impl Record {
    /// The packet.
    pub fn frame(&self) -> &[u8] {
        self.frame.get(..self.size as usize).unwrap_or_default()
    }
}

impl Notice {
    #[inline(always)]
    fn new(time: Time, tsi: Tsi, slot: Slot) -> Self {
        Self { time, tsi, slot, ..Self::zeroed() }
    }
}
