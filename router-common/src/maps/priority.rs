//! The map entries of `priority`: what each output may have of a file transfer.

use bytemuck::{Pod, Zeroable};

use super::repair::BranchKey;

/// How many packets of a file one [`Need`] covers.
pub const CHUNK: u32 = 8192;

/// What the controller lets one output have of one file transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Allowance {
    /// Packets whose priority is below this limit pass. It is zero where nobody listens, and that
    /// holds only while the controller lives.
    pub limit: u32,
    /// Packets whose priority is below this floor pass however long the queue is. Otherwise TCP,
    /// which fills any queue, would stop the transfer.
    pub floor: u32,
    /// Non-zero if a repair passes only when the output's [`Need`] names it.
    pub steered: u32,
}

impl Allowance {
    /// The allowance of an output for which the controller has set none: everything passes.
    pub const OPEN: Self = Self { limit: u32::MAX, floor: 0, steered: 0 };
}

/// The key of a [`Need`]: one chunk of a file transfer, at one output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct NeedKey {
    /// The transfer and the output.
    pub branch: BranchKey,
    /// The chunk's index. Chunk n holds the [`CHUNK`] packets from number n times `CHUNK` on.
    pub chunk: u32,
}

/// The packets of one chunk that any receiver beyond an output has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Need {
    /// The repair round in which the receivers asked.
    pub round: u32,
    /// One bit for each packet of the chunk, with the first packet in the lowest bit of the first
    /// byte.
    pub packets: [u8; CHUNK as usize / 8],
}
