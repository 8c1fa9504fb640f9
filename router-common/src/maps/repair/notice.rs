//! Packets that the data plane punts, which is to say copies to the controller, and what it says
//! about them.

use bytemuck::{Pod, Zeroable};

use crate::maps::Slot;
use crate::units::Time;
use crate::wire::pgm::{Sequence, Tsi};

/// What the data plane tells the controller about a packet of PGM, RIST or MPEG-TS that it punts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Notice {
    /// When the packet arrived.
    pub time: Time,
    /// For a NAK, one bit for each of its sequence numbers, with the first in the lowest place. A
    /// bit is set if no repair of that number was expected yet.
    pub first: u64,
    /// For a NAK, one bit for each of its sequence numbers, with the first in the lowest place. A
    /// bit is set if the NAK's interface was not yet waiting for that number.
    pub new_here: u64,
    /// The session that the packet belongs to.
    pub tsi: Tsi,
    /// The interface that the packet came by.
    pub slot: Slot,
    /// Non-zero if one bridge joins the packet's interface to the one that the session's data comes
    /// by.
    pub bridged: u8,
    /// Non-zero if the packet need not be punted when the controller is behind.
    pub expendable: u8,
    /// For MPEG-TS, one bit for each TS packet that holds part of a table, with the first in the lowest
    /// place. It is otherwise zero.
    pub table_packets: u8,
    /// For data of RIST, its sequence number, which is counted on beyond 16 bits. For a NACK, the number
    /// that the lowest bits of `first` and `new_here` stand for. The others stand for those that follow.
    pub number: Sequence,
    /// Non-zero for a NACK of RIST that goes on to the source by itself.
    pub is_relayed: u8,
    pub(crate) padding: [u8; 7],
}

/// A punted packet and its notice, as they lie in the ring buffer to the controller.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct PuntedPacket {
    /// What the data plane knows about the packet.
    pub notice: Notice,
    /// The packet's length in bytes.
    pub size: u64,
    /// The packet's Ethernet frame, followed by unused bytes. A longer frame is not punted.
    pub frame: [u8; 1536],
}

impl PuntedPacket {
    /// The packet's Ethernet frame.
    pub fn frame(&self) -> &[u8] {
        self.frame.get(..self.size as usize).unwrap_or_default()
    }
}

impl Notice {
    #[inline(always)]
    pub(crate) fn new(time: Time, tsi: Tsi, slot: Slot) -> Self {
        Self { time, tsi, slot, ..Self::zeroed() }
    }
}
