//! What ingress tells the egress program about a packet's copies.

use bytemuck::{Pod, Zeroable};

use crate::maps::{Outputs, Slot};
use crate::wire::Packet;

/// What the egress program has to do for a copy, besides setting its Ethernet addresses. Each value is
/// odd, for the sake of [`Handoff`].
pub(crate) mod work {
    /// Nothing but the addresses.
    pub(crate) const NOTHING: u8 = 1;
    /// Give the copy the numbers in its packet's header rewrite.
    pub(crate) const RENUMBER: u8 = 3;
    /// Get the verdicts of `repair`, `priority` and `quality` on the copy, and then count it as
    /// load. Under TC, egress decides all about such a copy.
    pub(crate) const ASSIST: u8 = 5;
    /// Make the changes in the copy's edit of MPEG-TS. The copies have edits with consecutive serial
    /// numbers, in the order of their outputs.
    pub(crate) const EDIT: u8 = 7;
    /// Steer a retransmission of RIST and give it its form, and then do as for [`ASSIST`].
    pub(crate) const REPLAY: u8 = 9;
}

/// What ingress tells the egress program.
///
/// Under XDP it travels in the place of the two Ethernet addresses, which egress sets anyway, because not
/// every driver has room for XDP metadata. `work` takes the place of the source address's first byte,
/// which is even in any real frame. So egress can tell the frames that ingress has addressed itself.
///
/// ```text
/// | low half of outputs (32) | serial (16) | work (8) | zero (8) | high half of outputs (32) |
/// ```
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Handoff {
    /// The outputs that are to get a copy. A copy for any other device is a spare, and is dropped.
    pub(crate) outputs: Outputs,
    /// The serial number of the packet's header rewrite or of its first edit, if it has either.
    pub(crate) serial: u16,
    /// One of the constants in [`work`].
    pub(crate) work: u8,
    padding: [u8; 5],
}

impl Handoff {
    #[inline(always)]
    pub(crate) fn new(outputs: Outputs, work: u8, serial: u16) -> Self {
        Self { outputs, serial, work, padding: [0; 5] }
    }

    /// The serial number of the edit for the copy that goes to `slot`, if it has one.
    #[inline(always)]
    pub(crate) fn edit_for(&self, slot: Slot) -> Option<u16> {
        let earlier = || self.outputs.before(slot).0.count_ones() as u16;
        (self.work == work::EDIT && self.outputs.contains(slot))
            .then(|| self.serial.wrapping_add(earlier()))
    }

    /// The handoff in a frame; none if the frame has Ethernet addresses there.
    #[inline(always)]
    pub(crate) fn read<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        let [low, middle, high] =
            bytemuck::cast::<_, [u32; 3]>(packet.load::<12>(0)?).map(u32::from_le);
        let (outputs, work) =
            (Outputs(u64::from(high) << 32 | u64::from(low)), (middle >> 16) as u8);
        (work & 1 != 0).then_some(Self::new(outputs, work, middle as u16))
    }

    #[inline(always)]
    pub(crate) fn write<P: Packet + ?Sized>(self, packet: &mut P) -> Option<()> {
        let middle = u32::from(self.work) << 16 | u32::from(self.serial);
        let words = [self.outputs.0 as u32, middle, (self.outputs.0 >> 32) as u32];
        packet.store::<12>(0, bytemuck::cast(words.map(u32::to_le)))
    }
}
