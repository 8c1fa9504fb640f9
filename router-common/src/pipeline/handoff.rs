//! What XDP ingress tells the egress program about a packet's copies.

use bytemuck::{Pod, Zeroable};

use crate::maps::Outputs;
use crate::wire::Packet;

/// What the egress program has to do for a copy, besides setting its Ethernet addresses.
pub(crate) mod work {
    /// Nothing but the addresses.
    pub(crate) const NOTHING: u16 = 0;
    /// Give the copy the numbers in its packet's header rewrite.
    pub(crate) const RENUMBER: u16 = 1;
    /// Get the verdicts of `repair`, `priority` and `quality` on the copy, and then count it as
    /// load.
    pub(crate) const ASSIST: u16 = 2;
    /// Make the changes in the copy's edit of MPEG-TS. The copies have edits with consecutive serial
    /// numbers, in the order of their outputs.
    pub(crate) const EDIT: u16 = 3;
}

/// What XDP ingress tells the egress program.
///
/// It travels in the place of the two Ethernet addresses, which egress sets anyway, because not
/// every driver has room for XDP metadata.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed(4))]
pub(crate) struct Handoff {
    /// The outputs that are to get a copy. A copy for any other device is a spare, and is dropped.
    pub(crate) outputs: Outputs,
    /// One of the constants in [`work`].
    pub(crate) work: u16,
    /// The serial number of the packet's header rewrite or of its first edit, if it has either.
    pub(crate) serial: u16,
}

impl Handoff {
    #[inline(always)]
    pub(crate) fn read<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        packet.load::<12>(0).map(bytemuck::cast)
    }
}
