//! The verdict on each frame of one RTP source at one output.
//!
//! Upper layers go by the limit and the guard. The base layer passes from each key frame on, for as long
//! as there is room. Then the GOP is cut: nothing passes until a key frame for which there is room again.

use bytemuck::{Pod, Zeroable};

use super::frames::FrameId;
use super::layer::Layer;
use super::payload::Traits;
use super::piece::{Label, Piece};
use super::room::{Overflow, Room};
use crate::counter::Reason;
use crate::verifier::opaque;

/// What a gate has decided about a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Verdict(u8);

impl Verdict {
    /// Nothing yet.
    pub(super) const NONE: Self = Self(0);
    /// All of it passes.
    pub(super) const PASSED: Self = Self(Self::PASSES | Self::FINAL);
    /// All of it passes, as a key frame that tells the decoder of the cut before it.
    const SPLICED: Self = Self(Self::PASSED.0 | 1);
    /// What came ahead of its picture has passed, so the picture is to pass in whatever layer it is.
    const PROMISED: Self = Self(Self::PASSES);
    /// The same, and there was room for it to be a key frame.
    pub(super) const PROMISED_AS_KEY: Self = Self(Self::PASSES | 1);

    const PASSES: u8 = 0x80;
    const FINAL: u8 = 0x40;
    /// Without [`Self::PASSES`], these bits hold the [`Reason`].
    const REASON: u8 = 0x3f;

    /// None of it passes.
    #[inline(always)]
    pub(super) fn dropped(reason: Reason) -> Self {
        Self(Self::withheld(reason).0 | Self::FINAL)
    }

    /// What has come ahead of its picture does not pass. The picture may.
    #[inline(always)]
    fn withheld(reason: Reason) -> Self {
        Self(reason as u8 + 1)
    }

    #[inline(always)]
    pub(super) fn passes(self) -> bool {
        self.0 & Self::PASSES != 0
    }

    #[inline(always)]
    pub(super) fn is_cut(self) -> bool {
        self.0 & !Self::FINAL == Self::withheld(Reason::Cut).0
    }

    #[inline(always)]
    pub(super) fn result(self) -> Result<(), Reason> {
        let is = |reason: &Reason| self.0 & Self::REASON == Self::withheld(*reason).0;
        let reasons = [Reason::Shed, Reason::Undecodable, Reason::Cut, Reason::StaleFec];
        if self.passes() {
            Ok(())
        } else {
            Err(reasons.into_iter().find(is).unwrap_or(Reason::Thinned))
        }
    }
}

/// The verdict on one of the last few frames.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    frame: FrameId,
    verdict: Verdict,
}

/// What the verdicts on a source's earlier frames mean for its next.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Admission {
    entries: [Entry; FrameId::KEPT],
    /// The timestamp of the last key frame that has passed.
    key_timestamp: u32,
    /// The [bits](Layer::bit) of the upper layers that lack a frame they depend on.
    broken: u8,
    /// What [`super::Limit::share`] has accrued towards the next frame.
    credit: u8,
    /// Non-zero from a cut until the next key frame that passes.
    is_cut: u8,
    /// Non-zero from such a key frame, if its GOP is open, until its leading pictures are over.
    drops_leading: u8,
    /// What the link has probably dropped of this GOP.
    pub(super) overflow: Overflow,
    padding: [u8; 7],
}

impl Admission {
    #[inline(always)]
    fn verdict(&self, label: &Label) -> Verdict {
        let entry = self.entries[label.frame_id.index()];
        if entry.frame == label.frame_id { entry.verdict } else { Verdict::NONE }
    }

    #[inline(always)]
    pub(super) fn set_verdict(&mut self, label: &Label, verdict: Verdict) {
        self.entries[label.frame_id.index()] = Entry { frame: label.frame_id, verdict };
    }

    /// Whether all further packets of a frame have their verdict.
    #[inline(always)]
    pub(super) fn is_settled(&self, label: &Label) -> bool {
        self.verdict(label).0 & Verdict::FINAL != 0
    }

    /// Whether a frame is to leave as a BLA picture.
    #[inline(always)]
    pub(super) fn is_spliced(&self, label: &Label) -> bool {
        self.verdict(label) == Verdict::SPLICED
    }

    /// The verdict on a packet whose frame has been judged.
    ///
    /// Parameter sets pass without their frame, unless the stream is cut and has sent the same before.
    #[inline(always)]
    pub(super) fn verdict_on_packet(&self, label: &Label) -> Verdict {
        let verdict = self.verdict(label);
        let is_dispensable = verdict.is_cut() && label.packet.contains(Traits::REPEATED);
        let is_alone = label.packet & (Traits::PARAMETERS | Traits::PICTURE) == Traits::PARAMETERS;
        if is_alone && !is_dispensable { Verdict::PASSED } else { verdict }
    }

    /// Decides about the frame of a packet, as far as that can be done.
    #[inline(never)]
    pub(super) fn judge(&mut self, piece: &Piece, room: Room) -> Verdict {
        let (label, earlier) =
            (&piece.label, Verdict(opaque(self.verdict(&piece.label).0.into()) as u8));
        if !piece.forecast.can_resume(piece.now) {
            self.is_cut = 0;
        }
        let verdict = if !label.frame.contains(Traits::PICTURE) {
            self.judge_preamble(label, earlier, room)
        } else if label.frame.contains(Traits::KEY) {
            self.judge_key(piece, earlier, room)
        } else if self.is_cut != 0 {
            Verdict::dropped(Reason::Cut)
        } else if self.is_leading(piece) {
            Verdict::dropped(Reason::Undecodable)
        } else if label.layer > Layer::BASE {
            self.judge_upper(label, earlier, room)
        } else if earlier.passes() || room.takes_frame {
            self.switch_up(label);
            Verdict::PASSED
        } else {
            self.cut()
        };
        self.set_verdict(label, verdict);
        Verdict(opaque(verdict.0.into()) as u8)
    }

    #[inline(always)]
    fn cut(&mut self) -> Verdict {
        self.is_cut = 1;
        Verdict::dropped(Reason::Cut)
    }

    /// The verdict on a frame of which only delimiters, SEI or parameter sets have come.
    ///
    /// A player that gets those without their picture shows the next picture at their time. So they pass
    /// only if the picture is sure to, whichever kind it turns out to be.
    #[inline(always)]
    fn judge_preamble(&mut self, label: &Label, earlier: Verdict, room: Room) -> Verdict {
        if label.frame.intersects(Traits::BEFORE_KEY) {
            let has_room = earlier == Verdict::PROMISED_AS_KEY || room.takes_key;
            return if has_room { Verdict::PROMISED_AS_KEY } else { self.cut() };
        }
        let reason = if earlier.passes() {
            return earlier;
        } else if self.is_cut != 0 {
            Reason::Cut
        } else if self.drops_leading != 0 {
            Reason::Undecodable
        } else if label.frame.contains(Traits::PARAMETERS) {
            return if room.takes_frame { Verdict::PROMISED } else { self.cut() };
        } else if label.top > room.layer {
            Reason::Thinned
        } else if label.top > room.guarded
            || !room.takes_frame
            || room.is_key_due && !room.takes_key
        {
            Reason::Shed
        } else {
            return Verdict::PROMISED;
        };
        Verdict::withheld(reason)
    }

    #[inline(always)]
    fn judge_key(&mut self, piece: &Piece, earlier: Verdict, room: Room) -> Verdict {
        // The first key frame has been promised before it was known that the stream can be cut.
        let is_promised = earlier == Verdict::PROMISED_AS_KEY && piece.forecast.period != 0;
        if !is_promised && !room.takes_key {
            return self.cut();
        }
        self.drops_leading =
            if piece.label.frame.contains(Traits::OPEN_GOP) { self.is_cut } else { 0 };
        let is_spliced = self.is_cut != 0 && piece.label.frame.contains(Traits::SPLICEABLE);
        (self.is_cut, self.broken, self.overflow) = (0, 0, Overflow::NONE);
        self.key_timestamp = piece.header.timestamp;
        if is_spliced { Verdict::SPLICED } else { Verdict::PASSED }
    }

    /// Whether a picture may refer to what was cut before the last key frame.
    #[inline(always)]
    fn is_leading(&mut self, piece: &Piece) -> bool {
        let is_shown_earlier = (piece.header.timestamp.wrapping_sub(self.key_timestamp) as i32) < 0;
        if !is_shown_earlier && !piece.label.frame.contains(Traits::LEADING) {
            self.drops_leading = 0;
        }
        self.drops_leading != 0
    }

    #[inline(always)]
    fn judge_upper(&mut self, label: &Label, earlier: Verdict, room: Room) -> Verdict {
        let bit = opaque(label.layer.bit().into()) as u8;
        let (below, is_referenced) =
            (bit.wrapping_sub(1), label.frame.contains(Traits::REFERENCED));
        // The frames after one that mends a layer may depend on any layer below it.
        let is_decodable = self.broken & bit == 0
            || label.frame.contains(Traits::BASE_SYNC) && self.broken & below == 0;
        let refusal = if earlier.passes() { None } else { self.refusal(label, room) };
        if let Some(reason) = refusal.or((!is_decodable).then_some(Reason::Undecodable)) {
            if is_referenced {
                self.broken |= !below;
            }
            return Verdict::dropped(reason);
        }
        // A frame that nothing refers to gives its successors no fresh start.
        if is_referenced {
            self.broken &= !bit;
        }
        self.switch_up(label);
        Verdict::PASSED
    }

    /// Why the limit or the guard leaves no room for a frame of an upper layer.
    #[inline(always)]
    fn refusal(&mut self, label: &Label, room: Room) -> Option<Reason> {
        let is_beyond = label.layer > room.layer;
        if is_beyond && !self.is_within_share(label, room) {
            return Some(Reason::Thinned);
        }
        if label.layer <= room.guarded {
            return None;
        }
        if is_beyond {
            // The next frame of this layer gets the turn, so that the share is kept.
            self.credit = u8::MAX;
        }
        Some(Reason::Shed)
    }

    #[inline(always)]
    fn is_within_share(&mut self, label: &Label, room: Room) -> bool {
        if label.layer.0 - 1 != room.layer.0 || label.frame.contains(Traits::REFERENCED) {
            return false;
        }
        let (credit, earned) = self.credit.overflowing_add(room.share);
        self.credit = credit;
        earned
    }

    /// Mends the layers above a frame that passes, if it says that they can start there.
    #[inline(always)]
    fn switch_up(&mut self, label: &Label) {
        if label.frame.contains(Traits::SWITCH_UP) {
            self.broken &= label.layer.bit() - 1;
        }
    }
}
