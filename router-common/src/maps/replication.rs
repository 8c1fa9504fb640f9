//! The map entries with which the copies of a packet are made, and each is given its own numbers.

use bytemuck::{Pod, Zeroable};

use super::interface::{Outputs, Slot};

/// One set of outputs: the devmap that holds just those devices, and how much the set is in demand.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct ReplicationGroup {
    /// The devmap's number, counted from 1. It is zero while the set has no devmap, and every
    /// device then gets a copy.
    pub number: u32,
    /// How many packets have gone to the set since the controller last wrote this entry, up to a
    /// cap.
    pub packets: u32,
}

impl ReplicationGroup {
    /// The cap on `packets`. Counting stops there, so that CPUs do not fight over the entry.
    const BUSY: u32 = 4096;

    /// Counts a packet, and returns the number of the devmap to send it through.
    #[inline(always)]
    pub fn count(&mut self) -> u32 {
        if self.packets < Self::BUSY {
            self.packets += 1;
        }
        self.number
    }
}

/// The numbers that each copy of one packet is to get, as ingress has worked them out.
///
/// The copies wait in a batch before the egress program sees them, but stay on the CPU that holds
/// this entry.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct HeaderRewrite {
    /// The outputs whose copies get new numbers.
    pub(crate) outputs: Outputs,
    /// The serial number of the packet that the entry is for at present.
    pub(crate) serial: u32,
    /// Where in the RTP packet [`Numbers::inner`] lies; zero if the packet has no such word.
    pub(crate) inner_at: u32,
    /// The new numbers for each output, by its slot.
    pub(crate) numbers: [Numbers; Slot::COUNT],
}

/// The two fields of an RTP packet that a gate renumbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub(crate) struct Numbers {
    /// The RTP sequence number.
    pub(crate) sequence: u16,
    /// One word of the payload, if the packet has such a word: that with a VP8 PictureID, an H.264
    /// picture order count, the type of an H.265 CRA picture, or the first number that FEC
    /// protects.
    pub(crate) inner: u16,
}
