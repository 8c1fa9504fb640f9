//! Renumbering one RTP source at one output: its packets, its pictures, and the packets that its
//! forward error correction (FEC) names.

use bytemuck::Zeroable;

use super::packet_info::{InnerField, PacketInfo};
use super::renumbering::WINDOW;
use crate::maps::layered::{FrameId, Numbering, PictureOrder, Renumbering};
use crate::verifier::verified_apart;
use crate::wire::rtp::{self, SEQUENCE_BITS};
use crate::wire::video::{Flags, LONG_PICTURE_ID};

/// What is added to the first protected number of FEC that is wrong but cannot be dropped, so that
/// it names no packet.
const FAR_AWAY: u16 = 0x8000;

impl Numbering {
    pub(super) fn new(sequence: Renumbering, picture_id: Renumbering) -> Self {
        Self { sequence, picture_id, ..Self::zeroed() }
    }

    /// Whether a packet's sequence number has been given to another packet, so that it can no
    /// longer pass.
    #[inline(always)]
    pub(super) fn has_closed(&self, info: &PacketInfo) -> bool {
        Self::is_in_sequence(info) && self.sequence.has_skipped(info.numbers.sequence)
    }

    /// Whether all packets that a FEC packet can protect have left as they came, apart from a
    /// common shift in their numbers.
    #[inline(always)]
    pub(super) fn keeps_protected(&self, info: &PacketInfo) -> bool {
        let is_spliced = (self.has_spliced != 0)
            & (0..WINDOW).contains(&rtp::lead(self.last_spliced, info.numbers.inner));
        self.sequence.is_unbroken_since(info.numbers.inner)
            & self.picture_id.is_identity()
            & self.order.is_identity()
            & !is_spliced
    }

    /// Whether a packet takes its sequence number from the video's count. All do but FEC that has
    /// an RTP source of its own.
    #[inline(always)]
    fn is_in_sequence(info: &PacketInfo) -> bool {
        info.class.packet & (Flags::FEC | Flags::FOREIGN) != Flags::FEC
    }

    /// Gives a packet that passes its new numbers, or leaves the numbers of a dropped one out.
    /// `is_spliced` says that the packet's frame has to tell the decoder of a cut before it.
    #[inline(always)]
    pub(super) fn renumber(&mut self, info: &mut PacketInfo, is_spliced: bool) {
        match info.inner_field() {
            Some(InnerField::FecBase) => {
                let (base, shift) = (info.numbers.inner, self.sequence.offset());
                info.renumbered.inner =
                    base.wrapping_sub(if self.keeps_protected(info) { shift } else { FAR_AWAY });
                self.has_fec = 1;
            }
            Some(InnerField::PictureOrderCount) => {
                // FEC covers the picture order count, and would be of no use from then on if that
                // were shifted.
                let resumes = is_spliced & (info.was_judged != 0) & (self.has_fec == 0);
                self.order.renumber(info, resumes);
            }
            Some(InnerField::PictureId) => renumber_picture(self, info),
            Some(InnerField::NalType) => {
                info.renumbered.inner ^=
                    if is_spliced { info.reader.content.splice_mask } else { 0 };
                (self.has_spliced, self.last_spliced) = (is_spliced.into(), info.numbers.sequence);
            }
            None => {}
        }
        self.follow_key_frame(info);
        if Self::is_in_sequence(info) {
            renumber_packet(self, info);
        }
    }

    /// Does what [`Self::renumber`] does for the very next packet of video, if that has no inner word.
    #[inline(always)]
    pub(super) fn renumber_next(&mut self, info: &mut PacketInfo) {
        self.follow_key_frame(info);
        self.follow_newest(info);
        let number = info.numbers.sequence;
        if info.verdict.passes() {
            info.renumbered.sequence = self.sequence.keep_successor(number);
        } else {
            self.sequence.skip_successor(number);
        }
    }

    /// Stops shifting picture order counts at a key frame that starts them anew.
    #[inline(always)]
    fn follow_key_frame(&mut self, info: &PacketInfo) {
        if info.verdict.passes() && info.class.packet & (Flags::KEY | Flags::OPEN_GOP) == Flags::KEY
        {
            self.order = PictureOrder::zeroed();
        }
    }

    /// Notes the frame of the packet with the highest number so far.
    #[inline(always)]
    fn follow_newest(&mut self, PacketInfo { class, verdict, .. }: &PacketInfo) {
        let is_dropped = !verdict.passes() && class.frame.contains(Flags::PICTURE);
        self.dropped_frame = if is_dropped { class.frame_id } else { FrameId::zeroed() };
        self.is_unfinished = class.packet.contains(Flags::NOT_LAST).into();
    }

    #[inline(always)]
    fn renumber_packet(&mut self, info: &mut PacketInfo) {
        let number = info.numbers.sequence;
        let lead = self.sequence.lead(number, SEQUENCE_BITS);
        if lead > 1 && self.dropped_frame != FrameId::zeroed() {
            self.sequence.skip_next(self.missing_of_dropped(info, lead - 1));
        }
        if lead > 0 {
            self.follow_newest(info);
        }
        if info.verdict.passes() {
            info.renumbered.sequence = self.sequence.keep(number, SEQUENCE_BITS);
        } else {
            self.sequence.skip(number, SEQUENCE_BITS);
        }
    }

    /// How many of the packets that are `missing` after one of a dropped frame belong to that frame
    /// too. They are lost or late, and would have been dropped. Where that cannot be known, a gap
    /// stays.
    #[inline(always)]
    fn missing_of_dropped(&self, info: &PacketInfo, missing: i32) -> i32 {
        let class = &info.class;
        if class.frame_id == self.dropped_frame {
            missing
        } else if self.is_unfinished == 0 {
            0
        } else if missing <= class.fewest_packets.into() {
            // One of them belongs to the dropped frame, and the rest are too few to be a frame in
            // between.
            missing
        } else {
            1
        }
    }

    #[inline(always)]
    fn renumber_picture(&mut self, info: &mut PacketInfo) {
        // FEC covers the PictureID, and so is of use again only once that is no longer shifted. At
        // a key frame, no player minds the jump.
        if self.has_fec != 0 && info.was_judged != 0 && info.class.frame.contains(Flags::KEY) {
            self.picture_id = Renumbering::zeroed();
        }
        // The ID has seven bits or fifteen. Which is worked out without a branch for the verifier
        // to follow.
        let word = info.numbers.inner;
        let shift = u32::from(!(word >> 8) as u8 / LONG_PICTURE_ID) * 8;
        let (bits, field) = (15 - shift, 0x7fff >> shift << shift);
        let id = (word & field) >> shift;
        if info.verdict.passes() {
            info.renumbered.inner = word & !field | self.picture_id.keep(id, bits) << shift & field;
        } else {
            self.picture_id.skip(id, bits);
        }
    }
}

verified_apart! {
    fn renumber_packet(numbering: &mut Numbering, info: &mut PacketInfo) {
        numbering.renumber_packet(info);
    }

    fn renumber_picture(numbering: &mut Numbering, info: &mut PacketInfo) {
        numbering.renumber_picture(info);
    }
}
