//! The verdict on each frame of one RTP source at one output.
//!
//! Frames of upper layers pass as far as the gate's limit and early drop allow. The base layer
//! passes from each key frame on, for as long as there is room. Then the GOP is cut: nothing passes
//! until a key frame for which there is room again.

use super::packet_info::PacketInfo;
use super::room::Room;
use crate::maps::Reason;
use crate::maps::layered::{Class, FrameFilter, FrameVerdict, JudgedFrame, Layer, Overflow};
use crate::verifier::opaque;
use crate::wire::video::Flags;

impl FrameFilter {
    #[inline(always)]
    pub(super) fn verdict(&self, class: &Class) -> FrameVerdict {
        let entry = self.entries[class.frame_id.index()];
        if entry.frame == class.frame_id { entry.verdict } else { FrameVerdict::NONE }
    }

    #[inline(always)]
    pub(super) fn set_verdict(&mut self, class: &Class, verdict: FrameVerdict) {
        self.entries[class.frame_id.index()] = JudgedFrame { frame: class.frame_id, verdict };
    }

    /// Whether the frame of a packet has a verdict that holds for all its further packets.
    #[inline(always)]
    pub(super) fn is_settled(&self, class: &Class) -> bool {
        self.verdict(class).is_final()
    }

    /// Whether the frame of a packet is a key frame that has to tell the decoder of a cut before
    /// it. In H.265 it leaves as a BLA picture, and in H.264 with a shifted picture order count.
    #[inline(always)]
    pub(super) fn is_spliced(&self, class: &Class) -> bool {
        self.verdict(class) == FrameVerdict::SPLICED
    }

    /// The verdict on a packet whose frame has been judged.
    ///
    /// Parameter sets pass even without their frame, unless the stream is being cut and has sent
    /// the same ones before.
    #[inline(always)]
    pub(super) fn verdict_on_packet(&self, class: &Class) -> FrameVerdict {
        let verdict = self.verdict(class);
        let is_dispensable = verdict.is_cut() && class.packet.contains(Flags::REPEATED);
        let is_alone = class.packet & (Flags::PARAMETERS | Flags::PICTURE) == Flags::PARAMETERS;
        if is_alone && !is_dispensable { FrameVerdict::PASSED } else { verdict }
    }

    /// Decides about the frame of a packet, as far as the packets that have come of it allow.
    #[inline(never)]
    pub(super) fn judge(&mut self, info: &PacketInfo, room: Room) -> FrameVerdict {
        let (class, earlier) = (&info.class, self.verdict(&info.class).opaque());
        if !info.forecast.can_resume(info.now) {
            self.is_cut = 0;
        }
        let verdict = if !class.frame.contains(Flags::PICTURE) {
            self.judge_preamble(class, earlier, room)
        } else if class.frame.contains(Flags::KEY) {
            self.judge_key(info, earlier, room)
        } else if self.is_cut != 0 {
            FrameVerdict::dropped(Reason::Cut)
        } else if self.is_leading(info) {
            FrameVerdict::dropped(Reason::Undecodable)
        } else if class.layer > Layer::BASE {
            self.judge_upper(class, earlier, room)
        } else if earlier.passes() || room.takes_frame {
            self.switch_up(class);
            FrameVerdict::PASSED
        } else {
            self.cut()
        };
        self.set_verdict(class, verdict);
        verdict.opaque()
    }

    /// Cuts the GOP here, and returns the verdict on the rest of it.
    #[inline(always)]
    pub(super) fn cut(&mut self) -> FrameVerdict {
        self.is_cut = 1;
        FrameVerdict::dropped(Reason::Cut)
    }

    /// The verdict on a frame of which only the preamble has come: delimiters, SEI or parameter
    /// sets.
    ///
    /// A player that gets those without their picture shows the next picture at their time. So they
    /// pass only if the picture is sure to pass, whichever kind it turns out to be.
    #[inline(always)]
    fn judge_preamble(&mut self, class: &Class, earlier: FrameVerdict, room: Room) -> FrameVerdict {
        if class.frame.intersects(Flags::BEFORE_KEY) {
            let has_room = earlier == FrameVerdict::PROMISED_AS_KEY || room.takes_key;
            return if has_room { FrameVerdict::PROMISED_AS_KEY } else { self.cut() };
        }
        let reason = if earlier.passes() {
            return earlier;
        } else if self.is_cut != 0 {
            Reason::Cut
        } else if self.drops_leading != 0 {
            Reason::Undecodable
        } else if class.frame.contains(Flags::PARAMETERS) {
            return if room.takes_frame { FrameVerdict::PROMISED } else { self.cut() };
        } else if class.top > room.layer {
            Reason::Thinned
        } else if class.top > room.early_drop_layer
            || !room.takes_frame
            || room.is_key_due && !room.takes_key
        {
            Reason::Shed
        } else {
            return FrameVerdict::PROMISED;
        };
        FrameVerdict::withheld(reason)
    }

    #[inline(always)]
    fn judge_key(&mut self, info: &PacketInfo, earlier: FrameVerdict, room: Room) -> FrameVerdict {
        // The promise to a stream's first key frame does not bind, as it was made before it was
        // known that the stream can be cut.
        let is_promised = earlier == FrameVerdict::PROMISED_AS_KEY && info.forecast.period != 0;
        if !is_promised && !room.takes_key {
            return self.cut();
        }
        self.drops_leading =
            if info.class.frame.contains(Flags::OPEN_GOP) { self.is_cut } else { 0 };
        let is_spliced = self.is_cut != 0 && info.class.frame.contains(Flags::SPLICEABLE);
        (self.is_cut, self.broken, self.overflow) = (0, 0, Overflow::NONE);
        self.key_timestamp = info.header.timestamp;
        if is_spliced { FrameVerdict::SPLICED } else { FrameVerdict::PASSED }
    }

    /// Whether a picture is a leading one, which may refer to what was cut before the last key
    /// frame.
    #[inline(always)]
    fn is_leading(&mut self, info: &PacketInfo) -> bool {
        let is_shown_earlier = (info.header.timestamp.wrapping_sub(self.key_timestamp) as i32) < 0;
        if !is_shown_earlier && !info.class.frame.contains(Flags::LEADING) {
            self.drops_leading = 0;
        }
        self.drops_leading != 0
    }

    #[inline(always)]
    fn judge_upper(&mut self, class: &Class, earlier: FrameVerdict, room: Room) -> FrameVerdict {
        let bit = opaque(class.layer.bit().into()) as u8;
        let (below, is_referenced) = (bit.wrapping_sub(1), class.frame.contains(Flags::REFERENCED));
        // A frame that depends on the base alone can restart its layer. The frames after it may
        // depend on any layer below, so those must be whole.
        let is_decodable = self.broken & bit == 0
            || class.frame.contains(Flags::BASE_SYNC) && self.broken & below == 0;
        let refusal = if earlier.passes() { None } else { self.refusal(class, room) };
        if let Some(reason) = refusal.or((!is_decodable).then_some(Reason::Undecodable)) {
            if is_referenced {
                self.broken |= !below;
            }
            return FrameVerdict::dropped(reason);
        }
        // A frame that nothing refers to gives its successors no fresh start.
        if is_referenced {
            self.broken &= !bit;
        }
        self.switch_up(class);
        FrameVerdict::PASSED
    }

    /// Why the gate's limit or early drop leaves no room for a frame of an upper layer; none if
    /// there is room.
    #[inline(always)]
    fn refusal(&mut self, class: &Class, room: Room) -> Option<Reason> {
        let is_beyond = class.layer > room.layer;
        if is_beyond && !self.is_within_share(class, room) {
            return Some(Reason::Thinned);
        }
        if class.layer <= room.early_drop_layer {
            return None;
        }
        if is_beyond {
            // The next frame of this layer gets the turn, so that the share is kept.
            self.credit = u8::MAX;
        }
        Some(Reason::Shed)
    }

    #[inline(always)]
    fn is_within_share(&mut self, class: &Class, room: Room) -> bool {
        if class.layer.0 - 1 != room.layer.0 || class.frame.contains(Flags::REFERENCED) {
            return false;
        }
        let (credit, earned) = self.credit.overflowing_add(room.share);
        self.credit = credit;
        earned
    }

    /// Marks the layers above a frame that passes as decodable again, if the frame says that they
    /// can start after it.
    #[inline(always)]
    fn switch_up(&mut self, class: &Class) {
        if class.frame.contains(Flags::SWITCH_UP) {
            self.broken &= class.layer.bit() - 1;
        }
    }
}
