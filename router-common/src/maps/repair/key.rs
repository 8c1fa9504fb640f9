//! The key of a branch, which is one session at one output.

use bytemuck::{Pod, Zeroable};

use crate::maps::Slot;
use crate::wire::pgm::Tsi;

/// The key of a [`Branch`](super::Branch): a session and one of its outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct BranchKey {
    /// The session.
    pub tsi: Tsi,
    /// The interface that the session's packets leave by.
    pub slot: Slot,
    padding: [u8; 3],
}

impl BranchKey {
    /// The key for the session `tsi` at the output `slot`.
    #[inline(always)]
    pub fn new(tsi: Tsi, slot: Slot) -> Self {
        Self { tsi, slot, padding: [0; 3] }
    }
}
