//! Finding the layer of each frame of one RTP source that is known to send video.

use core::time::Duration;

use bytemuck::Zeroable;

use super::frames::Order;
use super::packet_info::PacketInfo;
use super::spread;
use crate::maps::layered::{GateKey, Layer, Limit, Track};
use crate::units::Time;
use crate::verifier::{assign, verified_apart};
use crate::wire::rtp::{self, Header};
use crate::wire::video::{self, Codec, Flags, PayloadInfo};

/// After a source has been silent for this long, another may take its track.
const SILENCE: Duration = Duration::from_millis(300);
/// No packet comes this long after a later one, so a lower sequence number then means a restart.
const LATEST: Duration = Duration::from_secs(1);
/// How long a source goes whole after one of its packets was bundled with another frame's, and so
/// could not be dropped by itself.
const WHOLE_FOR: Duration = Duration::from_secs(2);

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

    /// Forgets what the source's last payload type has shown, as it has changed to another.
    #[inline(always)]
    pub(super) fn change_codec(&mut self, now: Time) {
        self.gops.start(now);
        self.frames.syntax = Zeroable::zeroed();
    }

    /// Whether the source's GOPs can be cut, as far as that depends on the source and not on the
    /// config.
    #[inline(always)]
    pub(super) fn can_be_cut(&self, now: Time) -> bool {
        self.gops.forecast.can_resume(now) & (now >= self.whole_until)
    }

    /// Classifies a packet of video. Doing so again for each copy of the packet changes nothing.
    /// `upstream` looks up the limit of the stream's input.
    #[inline(always)]
    pub(super) fn classify(
        &mut self,
        info: &mut PacketInfo,
        upstream: impl FnOnce(&GateKey) -> Limit,
    ) {
        place(self, info);
        let frame = self.frames.get(info.class.frame_id);
        if frame.layer == Layer::NONE && frame.flags.contains(Flags::SPREAD) {
            // An IP fragment has no room for a spread mark.
            let upstream = upstream(&info.key);
            let upstream = upstream.marked(upstream.is_marked() & !info.fragment.is_first());
            frame.layer = self.spreader.next(upstream, info.mark);
        }
        describe(self, info);
    }

    /// Finds the frame of a packet, and adds the packet to what is known of that frame and of the source.
    #[inline(always)]
    fn place(&mut self, info: &mut PacketInfo) {
        let order = info.order();
        let now = info.now;
        if info.is_in_mixed_bundle != 0 {
            self.whole_until = now.after(WHOLE_FOR);
        }
        let content = &mut info.reader.content;
        if content.flags.contains(Flags::INVALID) {
            *content = PayloadInfo::zeroed();
            content.flags = Flags::NEEDED;
        }
        if content.flags.contains(Flags::PARAMETERS) {
            content.flags = self.parameters.flags(content, info.header.sequence, order);
        }
        self.gops.handle_sei(content.flags);
        self.has_slices |= u8::from(content.flags.contains(Flags::LATER_SLICE));
        info.class.frame_id = if order == Order::Newest {
            let before = self.frames.current();
            let id = self.frames.place(&info.header, content, now);
            if id != before {
                let ended = *self.frames.get(before);
                self.gops.handle_end(ended.flags, ended.layer == Layer::BASE);
                self.parameters.handle_end(ended.flags);
            }
            id
        } else {
            self.frames.place_late(&info.header)
        };
        if self.has_slices == 0 && info.reader.content.slice_header != 0 {
            find_order_field(self, info);
        }
        if self.frames.get(info.class.frame_id).layer == Layer::NONE {
            add_to_frame(self, info);
        }
    }

    /// Takes in a packet of a frame that has no layer yet. The first packet with picture data gives
    /// the frame its layer, or flags it to be spread.
    #[inline(always)]
    fn add_to_frame(&mut self, info: &PacketInfo) {
        let (id, content) = (info.class.frame_id, &info.reader.content);
        let mut flags = self.frames.get(id).flags | content.flags;
        if !flags.contains(Flags::PICTURE) {
            self.frames.get(id).flags = flags;
            self.frames.has_preambles |= u8::from(!flags.intersects(Flags::BEFORE_KEY));
            return;
        }
        if flags & (Flags::RECOVERY_POINT | Flags::PREDICTED) == Flags::RECOVERY_POINT
            && flags.contains(Flags::FIRST)
            && !flags.contains(Flags::KEY)
        {
            flags |= Flags::KEY | Flags::OPEN_GOP;
            flags |= Flags::SPLICEABLE.when(content.order_field.mask != 0);
        }
        let mut sublayer = content.sublayer;
        if info.reader.codec == Codec::H265.into() {
            // Higher sub-layers may refer to any picture of a lower one, so only the top one has
            // unreferenced pictures. Whole sub-layers are not thinned, since ffmpeg writes
            // sub-layer 0 on every fragment. Nor are fields, since nothing pairs the two of a
            // frame.
            let syntax = &mut self.frames.syntax;
            syntax.top_sublayer = syntax.top_sublayer.max(sublayer);
            flags |=
                Flags::REFERENCED.when((sublayer < syntax.top_sublayer) | (syntax.has_fields != 0));
            flags |= Flags::SPLICEABLE.when((content.splice_mask != 0) & (self.has_slices == 0));
            sublayer = 0;
        }
        // A frame with parameter sets stays in the base layer. If they passed without it, they
        // would give the next frame their timestamp.
        let has_to_stay = flags.intersects(Flags::KEY | Flags::PARAMETERS | Flags::BEFORE_KEY)
            || info.now < self.whole_until;
        let layer = if has_to_stay || sublayer == 0 && flags.contains(Flags::REFERENCED) {
            Layer::BASE
        } else if sublayer > 0 {
            Layer::clamped(sublayer + 1)
        } else {
            (flags, self.top) = (flags | Flags::SPREAD, self.top.max(spread::LAST_LAYER));
            Layer::NONE
        };
        if flags.contains(Flags::KEY) {
            self.gops.handle_key(info.now);
        }
        let frame = self.frames.get(id);
        (frame.flags, frame.layer, self.top) = (flags, layer, self.top.max(layer));
    }

    /// Puts into `info` what gates need to know of the packet's frame and source.
    #[inline(always)]
    pub(super) fn describe(&mut self, info: &mut PacketInfo) {
        let (class, content) = (&mut info.class, &info.reader.content);
        let frame = *self.frames.get(class.frame_id);
        (class.packet, class.frame, class.top) = (content.flags, frame.flags, self.top);
        class.layer = frame.layer.max(Layer::BASE);
        let is_unmarked = (self.frames.has_markers != 0) & !info.header.has_marker();
        class.packet |= Flags::NOT_LAST.when(is_unmarked);
        let opens_frame = content.flags & (Flags::FIRST | Flags::KEY) == Flags::FIRST
            && self.frames.has_preambles == 0;
        class.fewest_packets = if opens_frame { self.frames.fewest_packets } else { 0 };
        assign(&mut info.forecast, &self.gops.forecast);
        if !self.can_be_cut(info.now) {
            info.forecast.trusted_until = Time::ZERO;
        }
    }
}

verified_apart! {
    fn find_order_field(track: &mut Track, info: &mut PacketInfo) {
        video::find_order_field(&mut info.reader.content, track.frames.syntax);
    }

    fn place(track: &mut Track, info: &mut PacketInfo) {
        track.place(info);
    }

    fn add_to_frame(track: &mut Track, info: &PacketInfo) {
        track.add_to_frame(info);
    }

    fn describe(track: &mut Track, info: &mut PacketInfo) {
        track.describe(info);
    }
}
