//! What is known about a datagram of MPEG-TS while it is classified and passes the gates.

use bytemuck::{Pod, Zeroable};

use crate::maps::layered::FrameVerdict;
use crate::maps::layered::mpegts::{Contents, Findings, Role, VideoPids};
use crate::verifier;
use crate::wire::mpegts::{Editor, PACKET, SLOTS, TsPacket};
use crate::wire::video::Cursor;

/// The part of [`super::PacketInfo`] that only MPEG-TS needs.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct MpegTsInfo {
    /// What the latest gate has made of the datagram.
    pub(crate) outcome: Outcome,
    /// How many TS packets the datagram has.
    pub(super) count: u8,
    /// The index of the TS packet in hand.
    pub(super) index: u8,
    /// The index of the TS packet that is to be classified next.
    pub(super) next: u8,
    /// The index of the video that the TS packet in hand belongs to.
    pub(super) video: u8,
    /// Non-zero while that video has a picture for its track to classify.
    pub(super) has_picture: u8,
    /// Non-zero if the controller has read the stream's tables.
    pub(super) has_tables: u8,
    /// Non-zero unless the datagram has been classified before, for another output.
    pub(super) is_first_copy: u8,
    /// The number of the datagram's [`crate::wire::mpegts::Flaw`]; zero if it has none.
    pub(super) flaw: u8,
    /// The RTP source of the datagram; zero in bare UDP.
    pub(super) ssrc: u32,
    /// What each TS packet costs on a link: its own length, and its part of the datagram's headers.
    pub(super) packet_size: u32,
    pub(super) cursor: Cursor,
    /// A copy of the list of videos in the stream's tables.
    pub(super) listed: VideoPids,
    /// A copy of the multiplex's findings, on its way to the stream's entry.
    pub(super) findings: Findings,
    pub(super) contents: Contents,
    pub(crate) editor: Editor,
    pub(super) packets: [TsPacket; SLOTS],
}

/// What one gate has made of a datagram. The counts are of TS packets.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub(crate) struct Outcome {
    pub(super) removed: u8,
    /// How many of the packets that stay are in layers above the base.
    pub(super) upper: u8,
    /// The verdict on the last packet that has lost its payload; none if no packet has.
    pub(super) verdict: FrameVerdict,
    /// The verdict on the datagram's null packets.
    pub(super) nulls: FrameVerdict,
    /// Non-zero if the datagram does not leave as it came.
    pub(super) is_edited: u8,
    /// Non-zero if the gate has had the very same datagram just before.
    pub(super) is_duplicate: u8,
    /// Non-zero if the datagram finds the link's queue full.
    pub(super) overflows: u8,
    pub(super) padding: u8,
}

impl MpegTsInfo {
    /// The indexes of the datagram's TS packets. Linux 6.1 would see no end to a plain range, which the
    /// optimiser turns into a count down to zero.
    #[inline(always)]
    pub(super) fn indexes(&self) -> impl Iterator<Item = usize> + use<> {
        verifier::rounds(usize::from(self.count).min(SLOTS)).map(|index| index % SLOTS)
    }

    /// The TS packet in hand, as an index that the verifier knows to be within bounds.
    #[inline(always)]
    pub(super) fn slot(&self) -> usize {
        verifier::index::<SLOTS>(self.index)
    }

    #[inline(always)]
    pub(super) fn packet(&self) -> &TsPacket {
        &self.packets[self.slot()]
    }

    #[inline(always)]
    pub(super) fn role(&mut self) -> &mut Role {
        let slot = self.slot();
        &mut self.contents.roles[slot]
    }

    /// Whether the latest gate has changed the datagram.
    #[inline(always)]
    pub(crate) fn is_edited(&self) -> bool {
        self.outcome.is_edited != 0
    }

    /// The size with which a frame that has come with `size` bytes leaves the latest gate; zero if
    /// nothing is left of it.
    #[inline(always)]
    pub(crate) fn size_left(&self, size: u32) -> u32 {
        let removed = u32::from(self.outcome.removed) * PACKET as u32;
        if self.outcome.removed == self.count { 0 } else { size.wrapping_sub(removed) }
    }

    /// The bytes that leave the latest gate in layers above the base.
    #[inline(always)]
    pub(crate) fn upper_bytes(&self, size: u32) -> u32 {
        let Outcome { removed, upper, .. } = self.outcome;
        let is_all = upper.wrapping_add(removed) == self.count;
        if is_all { self.size_left(size) } else { u32::from(upper) * PACKET as u32 }
    }
}
