//! The per-CPU scratch memory, in which one stage of a program leaves its results for the next.

use bytemuck::{Pod, Zeroable};

use super::replication::Replication;
use crate::maps::Outputs;
use crate::repair::Nak;

/// What one stage of a program leaves for the next. Each CPU has one, in a map, as it would not fit
/// BPF's stack.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[non_exhaustive]
#[repr(C)]
pub struct Scratch {
    /// The NAK or NCF that [`super::ingress::merge`] is to merge.
    pub nak: Nak,
    /// The routed packet whose outputs [`Replication::choose`] is to choose.
    pub replication: Replication,
}

impl Scratch {
    /// The outputs of the packet that [`super::ingress::tc`] has just routed.
    #[inline(always)]
    pub fn outputs(&self) -> Outputs {
        self.replication.outputs
    }

    /// Whether the frame that has just passed [`super::egress::tc`], and now has `size` bytes, has to be sent
    /// to its device again. A shortened one has to, or the device's qdisc would charge it its old length.
    #[inline(always)]
    pub fn resends(&mut self, size: u32) -> bool {
        let is_shortened = self.replication.info.is_shortened();
        self.replication.resent = if is_shortened { size as u16 } else { 0 };
        is_shortened
    }

    /// Whether a frame of `size` bytes is the one that is being [sent again](Self::resends). That happens at
    /// once and on the same CPU.
    #[inline(always)]
    pub fn is_resent(&mut self, size: u32) -> bool {
        u32::from(core::mem::take(&mut self.replication.resent)) == size
    }
}
