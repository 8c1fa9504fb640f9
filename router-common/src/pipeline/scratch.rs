//! The per-CPU scratch memory, in which one stage of a program leaves its results for the next.

use bytemuck::{Pod, Zeroable};

use super::replication::Replication;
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
