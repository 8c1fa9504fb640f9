//! The numbers of one RTP source at one output: those of its packets, of its pictures, and those in FEC.

use bytemuck::{Pod, Zeroable};

use super::frames::FrameId;
use super::payload::{LONG_PICTURE_ID, Traits};
use super::picture_order::PictureOrder;
use super::piece::Piece;
use super::renumbering::{Renumbering, WINDOW};
use crate::rtp;
use crate::verifier::verified_apart;

const SEQUENCE_BITS: u32 = 16;
/// Added to the SN base of FEC that is wrong but cannot be dropped, so that it names nothing.
const FAR_AWAY: u16 = 0x8000;

/// What has been left out of a source's numbers.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Numbering {
    sequence: Renumbering,
    picture_id: Renumbering,
    /// The frame of the newest packet, if that frame is dropped; otherwise zero.
    dropped_frame: FrameId,
    /// Non-zero if more of that frame is sure to follow.
    is_unfinished: u8,
    /// Non-zero once the source has had FEC.
    has_fec: u8,
    /// Non-zero if the last packet of a CRA picture has been spliced.
    has_spliced: u8,
    /// The number that it came with.
    last_spliced: u16,
    order: PictureOrder,
    padding: [u8; 6],
}

impl Numbering {
    pub(super) fn new(sequence: Renumbering, picture_id: Renumbering) -> Self {
        Self { sequence, picture_id, ..Self::zeroed() }
    }

    /// Whether a packet's number has been given to another, so that it can no longer pass.
    #[inline(always)]
    pub(super) fn has_closed(&self, piece: &Piece) -> bool {
        Self::is_in_sequence(piece) && self.sequence.has_skipped(piece.numbers.sequence)
    }

    /// Whether all that a FEC packet can protect has left as it came, but for a common shift in numbers.
    #[inline(always)]
    pub(super) fn keeps_protected(&self, piece: &Piece) -> bool {
        let is_spliced = (self.has_spliced != 0)
            & (0..WINDOW).contains(&rtp::lead(self.last_spliced, piece.numbers.inner));
        self.sequence.is_unbroken_since(piece.numbers.inner)
            & self.picture_id.is_identity()
            & self.order.is_identity()
            & !is_spliced
    }

    /// All but FEC with a source of its own.
    #[inline(always)]
    fn is_in_sequence(piece: &Piece) -> bool {
        piece.label.packet & (Traits::FEC | Traits::FOREIGN) != Traits::FEC
    }

    /// Counts a packet out of the numbering, or gives one that passes its new numbers. If its frame
    /// `is_spliced`, that tells the decoder of the cut before it.
    #[inline(always)]
    pub(super) fn renumber(&mut self, piece: &mut Piece, is_spliced: bool) {
        let splice_mask = piece.reader.content.splice_mask;
        if piece.label.packet.contains(Traits::FEC) {
            let (base, shift) = (piece.numbers.inner, self.sequence.offset());
            piece.renumbered.inner =
                base.wrapping_sub(if self.keeps_protected(piece) { shift } else { FAR_AWAY });
            self.has_fec = 1;
        } else if piece.reader.content.order_field.mask != 0 {
            // FEC covers the count, and would be of no use from then on.
            let resumes = is_spliced & (piece.was_judged != 0) & (self.has_fec == 0);
            self.order.renumber(piece, resumes);
        } else if piece.label.inner_at != 0 && splice_mask == 0 {
            renumber_picture(self, piece);
        } else if piece.label.inner_at != 0 {
            piece.renumbered.inner ^= if is_spliced { splice_mask } else { 0 };
            (self.has_spliced, self.last_spliced) = (is_spliced.into(), piece.numbers.sequence);
        }
        if piece.verdict.passes()
            && piece.label.packet & (Traits::KEY | Traits::OPEN_GOP) == Traits::KEY
        {
            self.order = PictureOrder::zeroed();
        }
        if Self::is_in_sequence(piece) {
            renumber_packet(self, piece);
        }
    }

    #[inline(always)]
    fn renumber_packet(&mut self, piece: &mut Piece) {
        let (label, number, passes) =
            (&piece.label, piece.numbers.sequence, piece.verdict.passes());
        let lead = self.sequence.lead(number, SEQUENCE_BITS);
        if lead > 1 && self.dropped_frame != FrameId::zeroed() {
            self.sequence.skip_next(self.missing_of_dropped(piece, lead - 1));
        }
        if lead > 0 {
            let is_dropped = !passes && label.frame.contains(Traits::PICTURE);
            self.dropped_frame = if is_dropped { label.frame_id } else { FrameId::zeroed() };
            self.is_unfinished = label.packet.contains(Traits::NOT_LAST).into();
        }
        if passes {
            piece.renumbered.sequence = self.sequence.keep(number, SEQUENCE_BITS);
        } else {
            self.sequence.skip(number, SEQUENCE_BITS);
        }
    }

    /// How many of the packets that are `missing` after one of a dropped frame belong to that frame too.
    /// They are lost or late, and would have been dropped. Where it cannot be known, a gap stays.
    #[inline(always)]
    fn missing_of_dropped(&self, piece: &Piece, missing: i32) -> i32 {
        let label = &piece.label;
        if label.frame_id == self.dropped_frame {
            missing
        } else if self.is_unfinished == 0 {
            0
        } else if missing <= label.fewest_packets.into() {
            // One is its own, and the rest are too few for a frame in between.
            missing
        } else {
            1
        }
    }

    #[inline(always)]
    fn renumber_picture(&mut self, piece: &mut Piece) {
        // FEC covers the PictureID, and so is of use again only without a shift. At a key frame, no player
        // minds a jump.
        if self.has_fec != 0 && piece.was_judged != 0 && piece.label.frame.contains(Traits::KEY) {
            self.picture_id = Renumbering::zeroed();
        }
        // Seven bits or fifteen, worked out without a branch for the verifier to follow.
        let word = piece.numbers.inner;
        let shift = u32::from(!(word >> 8) as u8 / LONG_PICTURE_ID) * 8;
        let (bits, field) = (15 - shift, 0x7fff >> shift << shift);
        let id = (word & field) >> shift;
        if piece.verdict.passes() {
            piece.renumbered.inner =
                word & !field | self.picture_id.keep(id, bits) << shift & field;
        } else {
            self.picture_id.skip(id, bits);
        }
    }
}

verified_apart! {
    fn renumber_packet(numbering: &mut Numbering, piece: &mut Piece) {
        numbering.renumber_packet(piece);
    }

    fn renumber_picture(numbering: &mut Numbering, piece: &mut Piece) {
        numbering.renumber_picture(piece);
    }
}
