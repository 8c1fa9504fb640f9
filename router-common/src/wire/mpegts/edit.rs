//! Taking TS packets out of a datagram, and changing those that stay.

use bytemuck::{Pod, Zeroable};

use super::framing::{MOST_PACKETS, SLOTS};
use super::packet::{PACKET, TsPacket};
use crate::verifier::{self, repeat, verified_apart};
use crate::wire::{Packet, checksum, rewrite, rtp};

/// What becomes of one TS packet at one output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Action(u8);

impl Action {
    /// The packet stays in its datagram.
    pub(crate) const KEEP: Self = Self(0);
    /// The packet loses its payload, and stays for the sake of its PCR.
    pub(crate) const STRIP: Self = Self(1);
    /// The packet is taken out of its datagram.
    pub(crate) const REMOVE: Self = Self(2);
    /// The packet becomes a null packet, in a retransmission of which nothing else would be left.
    pub(crate) const NULLIFY: Self = Self(3);

    /// A number that is the higher, the more of the packet goes.
    #[inline(always)]
    pub(crate) fn rank(self) -> u64 {
        self.0.into()
    }
}

/// The changes to one TS packet. All zeros leave it as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub(crate) struct PacketEdit {
    /// The bits to flip in the word at `flip_at`, to tell a decoder of a cut.
    pub(crate) flips: u16,
    pub(crate) flip_at: u8,
    /// How far the continuity counter is set back: the number of packets that its PID has lost to
    /// thinning, modulo 16.
    pub(crate) setback: u8,
    pub(crate) action: Action,
    pub(crate) padding: [u8; 3],
}

impl PacketEdit {
    /// The edit as a number, which is zero if it changes nothing.
    #[inline(always)]
    pub(crate) fn bits(&self) -> u64 {
        *bytemuck::must_cast_ref(self)
    }
}

/// The changes that one output makes to a datagram of MPEG-TS.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct DatagramEdit {
    pub(crate) packets: [PacketEdit; SLOTS],
    /// Under XDP, the number by which the egress program asks for this edit.
    pub(crate) serial: u16,
    /// Where in the frame the UDP payload starts.
    pub(crate) payload_at: u16,
    /// The RTP sequence number that the datagram leaves with.
    pub(crate) sequence: u16,
    /// The length of the RTP header; zero if the datagram has none.
    pub(crate) header_length: u8,
    /// How many TS packets the datagram has come with; zero if it leaves unchanged.
    pub(crate) count: u8,
}

impl DatagramEdit {
    /// Where in the frame the TS packet with this `index` starts.
    #[inline(always)]
    pub(crate) fn packet_at(&self, index: usize) -> usize {
        usize::from(self.payload_at) + usize::from(self.header_length) + index * PACKET
    }
}

/// The working memory in which a datagram is edited. It lies in a map, since BPF loops may change
/// nothing on the stack.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Editor {
    pub(crate) edit: DatagramEdit,
    packet: TsPacket,
    /// What the TS packets that have been read add to the checksum.
    old_sum: u32,
    /// What the TS packets that have been written add to the checksum.
    new_sum: u32,
    /// How many TS packets have been taken out so far.
    removed: u64,
}

impl Editor {
    /// Makes the changes in [`Self::edit`] to the datagram in `frame`, and keeps its lengths and
    /// checksums right. A checksum that was wrong stays wrong.
    #[inline(never)]
    pub(crate) fn apply<P: Packet + ?Sized>(&mut self, frame: &mut P) -> Option<()> {
        (self.old_sum, self.new_sum, self.removed) = (0, 0, 0);
        repeat(usize::from(self.edit.count).min(MOST_PACKETS), |index| {
            self.move_up(frame, index).is_some()
        });
        let payload = usize::from(self.edit.payload_at);
        if self.edit.header_length != 0 {
            rewrite::set_payload_word(frame, payload, rtp::SEQUENCE, self.edit.sequence)?;
        }
        let (old, new) = (checksum::fold(self.old_sum), checksum::fold(self.new_sum));
        rewrite::mend_payload_sum(frame, payload, old, new)?;
        if self.removed == 0 {
            return Some(());
        }
        rewrite::shorten(frame, payload, (self.removed as usize * PACKET) as u16)
    }

    /// Edits the TS packet with this `index`, and closes the gap before it.
    #[inline(always)]
    fn move_up<P: Packet + ?Sized>(&mut self, frame: &mut P, index: usize) -> Option<()> {
        let edit = &self.edit.packets[verifier::index::<SLOTS>(index)];
        if edit.bits() == 0 && self.removed == 0 {
            return Some(());
        }
        self.packet.load(frame, self.edit.packet_at(index))?;
        add_sum(&self.packet, &mut self.old_sum);
        if edit.action == Action::REMOVE {
            self.removed += 1;
            return Some(());
        }
        change(&mut self.packet, edit);
        add_sum(&self.packet, &mut self.new_sum);
        self.packet.store(frame, self.edit.packet_at(index.wrapping_sub(self.removed as usize)))
    }
}

verified_apart! {
    fn add_sum(packet: &TsPacket, sum: &mut u32) {
        *sum = sum.wrapping_add(packet.sum().into());
    }

    fn change(packet: &mut TsPacket, edit: &PacketEdit) {
        packet.lower_counter(edit.setback);
        packet.flip(edit.flip_at, edit.flips);
        if edit.action == Action::STRIP {
            packet.strip();
        } else if edit.action == Action::NULLIFY {
            packet.nullify();
        }
    }
}
