//! One RTP source that is known to send video: which layer each of its frames is in.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::classifier::Codec;
use super::frames::{Frames, Order};
use super::gop::Gops;
use super::parameters::Parameters;
use super::payload::{self, Content, Traits};
use super::piece::Piece;
use super::spread::{self, Spreader};
use super::{GateKey, Layer, Limit};
use crate::rtp::{self, Header};
use crate::units::Time;
use crate::verifier::verified_apart;

/// After this long a silence, another source may take a source's place.
const SILENCE: Duration = Duration::from_millis(300);
/// No packet comes this long after a later one.
const LATEST: Duration = Duration::from_secs(1);
/// How long a source is not cut after a packet that cannot be dropped by itself.
const WHOLE_FOR: Duration = Duration::from_secs(2);

/// The data plane's state of one RTP source.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Track {
    /// When its last packet came; zero if the track is not in use.
    pub(super) last_seen: Time,
    /// Until when all of it counts as base layer, because offload bundles several frames in one packet.
    pub(super) bundled_until: Time,
    pub(super) frames: Frames,
    pub(super) gops: Gops,
    parameters: Parameters,
    pub(super) ssrc: u32,
    /// Counts the sources that have had this track, so that a gate notices a new one.
    pub(super) generation: u8,
    spreader: Spreader,
    /// The highest layer that a frame has been in or could have been spread to.
    top: Layer,
    /// Non-zero once a picture has had several slices. One packet may hold more of those than can be rewritten.
    has_slices: u8,
}

impl Track {
    #[inline(always)]
    pub(super) fn is_of(&self, header: &Header) -> bool {
        (self.ssrc == header.ssrc) & (self.last_seen != Time::ZERO)
    }

    #[inline(always)]
    pub(super) fn is_silent(&self, now: Time) -> bool {
        self.last_seen == Time::ZERO || now.is_past(self.last_seen, SILENCE)
    }

    /// Whether a packet of this source is the first of a sender that has been started again.
    #[inline(always)]
    pub(super) fn is_restarted(&self, header: &Header, now: Time) -> bool {
        rtp::lead(header.sequence, self.frames.newest) < 0 && now.is_past(self.last_seen, LATEST)
    }

    /// Gives the track to the source `ssrc`, whose next packet has this `sequence` number.
    #[inline(never)]
    pub(super) fn start(&mut self, ssrc: u32, sequence: u16, now: Time) {
        let generation = self.generation.wrapping_add(1);
        *self = Self::zeroed();
        (self.ssrc, self.generation, self.last_seen) = (ssrc, generation, now);
        self.frames.start_at(sequence);
        self.gops.start(now);
    }

    /// Forgets what the last payload type has shown.
    #[inline(always)]
    pub(super) fn change_codec(&mut self, now: Time) {
        self.gops.start(now);
        self.frames.syntax = Zeroable::zeroed();
    }

    /// Whether anything keeps it from being cut that the config does not say.
    #[inline(always)]
    pub(super) fn can_be_cut(&self, now: Time) -> bool {
        self.gops.forecast.can_resume(now) & (now >= self.bundled_until)
    }

    /// Labels a packet of video. Doing so again for each copy of it changes nothing.
    #[inline(always)]
    pub(super) fn label(&mut self, piece: &mut Piece, upstream: impl FnOnce(&GateKey) -> Limit) {
        place(self, piece);
        let frame = self.frames.get(piece.label.frame_id);
        if frame.layer == Layer::NONE && frame.traits.contains(Traits::SPREAD) {
            // A fragment has no room for a mark.
            let upstream = upstream(&piece.key);
            let upstream = upstream.marked(upstream.is_marked() & !piece.fragment.is_first());
            frame.layer = self.spreader.next(upstream, piece.mark);
        }
        describe(self, piece);
    }

    /// Finds the frame of a packet, and adds the packet to what is known of that frame and of the source.
    #[inline(always)]
    fn place(&mut self, piece: &mut Piece) {
        let order = piece.order();
        let now = piece.now;
        if piece.is_in_mixed_bundle != 0 {
            self.bundled_until = Time(now.0 + WHOLE_FOR.as_nanos() as u64);
        }
        let content = &mut piece.reader.content;
        if content.traits.contains(Traits::INVALID) {
            *content = Content::zeroed();
            content.traits = Traits::NEEDED;
        }
        if content.traits.contains(Traits::PARAMETERS) {
            content.traits = self.parameters.traits(content, piece.header.sequence, order);
        }
        self.gops.handle_sei(content.traits);
        self.has_slices |= u8::from(content.traits.contains(Traits::LATER_SLICE));
        piece.label.frame_id = if order == Order::Newest {
            let before = self.frames.current();
            let id = self.frames.place(&piece.header, content, now);
            if id != before {
                let ended = *self.frames.get(before);
                self.gops.handle_end(ended.traits, ended.layer == Layer::BASE);
                self.parameters.handle_end(ended.traits);
            }
            self.gops.current_bytes = self.gops.current_bytes.saturating_add(piece.whole_size());
            id
        } else {
            self.frames.place_late(&piece.header)
        };
        if self.has_slices == 0 {
            find_order_field(self, piece);
        }
        if self.frames.get(piece.label.frame_id).layer == Layer::NONE {
            add_to_frame(self, piece);
        }
    }

    /// Takes in a packet of a frame that has no layer yet. The first with picture data gives it one,
    /// or marks it to be spread.
    #[inline(always)]
    fn add_to_frame(&mut self, piece: &Piece) {
        let (id, content) = (piece.label.frame_id, &piece.reader.content);
        let mut traits = self.frames.get(id).traits | content.traits;
        if !traits.contains(Traits::PICTURE) {
            self.frames.get(id).traits = traits;
            self.frames.has_preambles |= u8::from(!traits.intersects(Traits::BEFORE_KEY));
            return;
        }
        if traits & (Traits::RECOVERY_POINT | Traits::PREDICTED) == Traits::RECOVERY_POINT
            && traits.contains(Traits::FIRST)
            && !traits.contains(Traits::KEY)
        {
            traits |= Traits::KEY | Traits::OPEN_GOP;
            traits |= Traits::SPLICEABLE.when(content.order_field.mask != 0);
        }
        let mut sublayer = content.sublayer;
        if piece.reader.codec == Codec::H265.into() {
            // Higher sub-layers may refer to any picture of a lower one. Whole sub-layers are not thinned:
            // ffmpeg writes sub-layer 0 on every fragment. And nothing pairs the fields of a frame.
            let syntax = &mut self.frames.syntax;
            syntax.top_sublayer = syntax.top_sublayer.max(sublayer);
            traits |= Traits::REFERENCED
                .when((sublayer < syntax.top_sublayer) | (syntax.has_fields != 0));
            traits |= Traits::SPLICEABLE.when((content.splice_mask != 0) & (self.has_slices == 0));
            sublayer = 0;
        }
        // Parameter sets that passed without their frame would give the next one their timestamp.
        let has_to_stay = traits.intersects(Traits::KEY | Traits::PARAMETERS | Traits::BEFORE_KEY)
            || piece.now < self.bundled_until;
        let layer = if has_to_stay || sublayer == 0 && traits.contains(Traits::REFERENCED) {
            Layer::BASE
        } else if sublayer > 0 {
            Layer::clamped(sublayer + 1)
        } else {
            (traits, self.top) = (traits | Traits::SPREAD, self.top.max(spread::LAST_LAYER));
            Layer::NONE
        };
        if traits.contains(Traits::KEY) {
            self.gops.handle_key(piece.now);
        }
        let frame = self.frames.get(id);
        (frame.traits, frame.layer, self.top) = (traits, layer, self.top.max(layer));
    }

    /// Puts into `piece` what gates need to know of the packet's frame and source.
    #[inline(always)]
    fn describe(&mut self, piece: &mut Piece) {
        let (label, content) = (&mut piece.label, &piece.reader.content);
        let frame = *self.frames.get(label.frame_id);
        (label.packet, label.frame, label.top) = (content.traits, frame.traits, self.top);
        label.layer = frame.layer.max(Layer::BASE);
        let is_unmarked = (self.frames.has_markers != 0) & !piece.header.has_marker();
        label.packet |= Traits::NOT_LAST.when(is_unmarked);
        let opens_frame = content.traits & (Traits::FIRST | Traits::KEY) == Traits::FIRST
            && self.frames.has_preambles == 0;
        label.fewest_packets = if opens_frame { self.frames.fewest_packets } else { 0 };
        piece.forecast = self.gops.forecast;
        if !self.can_be_cut(piece.now) {
            piece.forecast.trusted_until = Time::ZERO;
        }
    }
}

verified_apart! {
    fn find_order_field(track: &mut Track, piece: &mut Piece) {
        payload::find_order_field(&mut piece.reader.content, track.frames.syntax);
    }

    fn place(track: &mut Track, piece: &mut Piece) {
        track.place(piece);
    }

    fn add_to_frame(track: &mut Track, piece: &Piece) {
        track.add_to_frame(piece);
    }

    fn describe(track: &mut Track, piece: &mut Piece) {
        track.describe(piece);
    }
}
