//! A stream as it arrives: which of its RTP sources send video, and how much each layer carries.

use core::time::Duration;

use super::frames::Order;
use super::obstacle::Obstacle;
use super::packet_info::PacketInfo;
use super::renumbering::WINDOW;
use crate::atomic;
use crate::maps::layered::mpegts::Findings;
use crate::maps::layered::{CANDIDATES, Evidence, GateKey, Layer, Limit, Stream, TRACKS, Track};
use crate::maps::{Outputs, RecentOutputs, Slot};
use crate::verifier::{self, opaque, verified_apart};
use crate::wire::rtp;
use crate::wire::video::{Codec, Codecs, Flags, fec};

/// In MPEG-TS whose packets straddle datagrams, a datagram starts with a TS packet at least this often.
const STRAY: Duration = Duration::from_secs(2);

impl Stream {
    /// The interfaces that the stream has lately been routed to, whether it was thinned there or
    /// not.
    pub fn outputs(&self) -> Outputs {
        self.routed.get()
    }

    /// The outputs at which the stream has lately lost frames of its base layer to a cut.
    pub fn cut_outputs(&self) -> Outputs {
        self.cut.get()
    }

    /// The codec of the stream's video; none if it has not been shown to hold any.
    pub fn codec(&self) -> Option<Codec> {
        self.video().map(|(_, codec)| codec)
    }

    /// Whether the stream is MPEG-TS. It then has no [codec](Self::codec), as each of its programs has its
    /// own.
    pub fn is_mpeg_ts(&self) -> bool {
        self.findings().is_some()
    }

    /// Whether the stream is MPEG-TS with at least one scrambled video.
    pub fn is_scrambled(&self) -> bool {
        self.findings().is_some_and(Findings::is_scrambled)
    }

    fn findings(&self) -> Option<&Findings> {
        Some(&self.mpegts).filter(|findings| findings.is_current(self.last_seen))
    }

    /// What keeps the stream's GOPs from being cut, if anything does.
    pub fn obstacle(&self) -> Option<Obstacle> {
        if let Some(findings) = self.findings() {
            return findings.obstacle(self.classifier);
        }
        let (now, Some((track, _))) = (self.last_seen, self.video()) else {
            return Some(Obstacle::NoKeyFrames);
        };
        let obstacles = [
            (now < track.whole_until, Obstacle::Bundles),
            (!self.classifier.cuts(), Obstacle::Config),
            (track.gops.lacks_keys(), Obstacle::IntraRefresh),
            (!track.can_be_cut(now), Obstacle::NoKeyFrames),
        ];
        obstacles.into_iter().find_map(|(holds, obstacle)| holds.then_some(obstacle))
    }

    /// The room in bytes that a gate wants in a queue before it lets the stream's largest kind of
    /// frame start.
    pub fn burst(&self) -> u32 {
        self.video().map_or(self.mpegts.burst, |(track, _)| track.gops.forecast.widest_key_bytes())
    }

    /// The size of the stream's last key frame in bytes; zero before the first key frame.
    pub fn key_frame_size(&self) -> u32 {
        self.video().map_or(self.mpegts.key_bytes, |(track, _)| track.gops.last_key_bytes)
    }

    /// The length of the stream's recent GOPs; zero if that is not known.
    pub fn gop(&self) -> Duration {
        Duration::from_nanos(
            self.video().map_or(self.mpegts.gop, |(track, _)| track.gops.forecast.period),
        )
    }

    /// Makes a stream that has no state yet go on with the source `ssrc`, which is known to send
    /// `codec`.
    pub(super) fn resume(&mut self, ssrc: u32, last_sequence: u16, codec: Codec) {
        self.tracks[0].start(ssrc, last_sequence.wrapping_add(1), self.last_seen);
        self.evidence[0] = Evidence::presumed(ssrc, codec);
    }

    /// The track of the RTP source that has sent video last, and its codec.
    fn video(&self) -> Option<(&Track, Codec)> {
        let allowed = self.classifier.candidates();
        let tracks = self.tracks.iter().zip(&self.evidence);
        let known =
            tracks.filter_map(|(track, it)| Some((track, it.recognised().and(allowed).only()?)));
        known.max_by_key(|(track, _)| track.last_seen).filter(|_| !self.is_mpeg_ts())
    }

    /// Notes that the gate of `slot` has cut the stream.
    #[inline(always)]
    pub(super) fn handle_cut(&mut self, slot: Slot) {
        self.cut.add(slot.into());
    }

    /// Notes when and where a packet of the stream crosses the router.
    #[inline(always)]
    pub(super) fn follow(&mut self, info: &PacketInfo) {
        if info.now.is_past(self.aged, RecentOutputs::PERIOD) {
            self.aged = info.now;
            self.routed.age();
            self.cut.age();
        }
        self.routed.add(info.outputs);
        (self.last_seen, self.arrival, self.classifier) = (info.now, info.arrival, info.classifier);
    }

    /// Classifies a packet, unless it has nothing to do with any video. `upstream` looks up the
    /// limit of the stream's input.
    #[inline(always)]
    pub(super) fn classify(
        &mut self,
        info: &mut PacketInfo,
        upstream: impl FnOnce(&GateKey) -> Limit,
    ) {
        identify(self, info);
        if info.reader.codec.is_empty() {
            return;
        }
        info.reader.read_bodies();
        self.tracks[verifier::index::<TRACKS>(info.class.track)].classify(info, upstream);
        self.add_video(info);
    }

    /// Adds a classified packet of video to its frame and its layer.
    #[inline(always)]
    pub(super) fn add_video(&mut self, info: &PacketInfo) {
        let track = &mut self.tracks[verifier::index::<TRACKS>(info.class.track)];
        track.gops.add(if info.order() == Order::Newest { info.whole_size() } else { 0 });
        if info.class.frame.contains(Flags::REFERENCED) {
            self.referenced |= info.class.layer.bit();
        }
        self.count(info);
    }

    /// Adds a classified packet to its layer's total, unless it is late or a further copy of the
    /// same packet.
    #[inline(always)]
    fn count(&mut self, info: &PacketInfo) {
        if info.order() == Order::Newest {
            let index = verifier::index::<{ Layer::COUNT }>(info.class.layer.index());
            atomic::add(&mut self.bytes[index], info.whole_size().into());
        }
    }

    /// The index of the track that has the RTP source and the payload type in `header`.
    #[inline(always)]
    pub(super) fn own_track(&self, header: &rtp::Header) -> Option<usize> {
        self.evidence[..TRACKS].iter().position(|it| it.is_about(header))
    }

    /// The index of the track whose video a packet is, if it is any track's. The packet has then
    /// been read as that track's codec.
    #[inline(always)]
    fn track_of(&mut self, info: &mut PacketInfo) -> Option<usize> {
        let mut index = opaque(self.own_track(&info.header).unwrap_or(TRACKS) as u64) as usize;
        if index >= TRACKS {
            if !info.header.is_dynamic() || self.is_fec(info) {
                return None;
            }
            index = self.candidate(&info.header);
        }
        let evidence = self.evidence.get_mut(verifier::index::<8>(index))?;
        evidence.weigh(info);
        if evidence.recognised().is_empty() {
            return None;
        }
        if index < TRACKS { Some(index) } else { self.adopt(index, info) }
    }

    /// Classifies a packet that is no video. One that shares its sequence numbers with video has to
    /// be renumbered with it, and FEC has to follow what it protects. Both count as base layer.
    #[inline(always)]
    fn classify_other(&mut self, info: &mut PacketInfo) {
        if let Some(index) = self.tracks.iter().position(|track| track.is_of(&info.header)) {
            (info.class.packet, info.class.layer) =
                (info.class.packet | Flags::FOREIGN, Layer::BASE);
            self.enter(index, info);
            self.count(info);
        }
        if !info.class.packet.is_empty() {
            info.class.layer = Layer::BASE;
        }
    }

    /// Notes a packet of the source that has the track with this `index`.
    #[inline(always)]
    fn enter(&mut self, index: usize, info: &mut PacketInfo) {
        let track = &mut self.tracks[verifier::index::<TRACKS>(index)];
        if track.is_restarted(&info.header, info.now) {
            track.start(info.header.ssrc, info.header.sequence, info.now);
        }
        track.last_seen = info.now;
        (info.class.track, info.class.generation) = (index as u8, track.generation);
        info.is_newest = (track.frames.order(info.header.sequence) == Order::Newest).into();
    }

    /// Whether a packet is FEC for the latest packets of a track, in that track's RTP source or in
    /// one of its own.
    #[inline(never)]
    fn is_fec(&self, info: &mut PacketInfo) -> bool {
        for (index, (track, evidence)) in self.tracks.iter().zip(&self.evidence).enumerate() {
            if !evidence.recognised().is_empty()
                && let Some(base) = fec::base(&info.reader.payload, evidence.payload_type())
                && rtp::lead(base, track.frames.newest).abs() < 2 * WINDOW
            {
                let class = &mut info.class;
                (class.packet, class.track, class.generation) =
                    (Flags::FEC, index as u8, track.generation);
                return true;
            }
        }
        false
    }

    /// The index of the evidence on a packet's RTP source and payload type, for a pair that has no
    /// track. A new pair replaces the oldest candidate.
    #[inline(never)]
    fn candidate(&mut self, header: &rtp::Header) -> usize {
        if let Some(index) = self.evidence[TRACKS..].iter().position(|it| it.is_about(header)) {
            return opaque((TRACKS + index) as u64) as usize;
        }
        self.candidates = self.candidates.wrapping_add(1);
        let index = TRACKS + verifier::index::<CANDIDATES>(self.candidates);
        self.evidence[index] = Evidence::new(header);
        index
    }

    /// Gives a track to a candidate that has been recognised as video, and returns the track's
    /// index; none if all tracks are in use.
    #[inline(never)]
    fn adopt(&mut self, candidate: usize, info: &PacketInfo) -> Option<usize> {
        let own = self.tracks.iter().position(|track| track.is_of(&info.header));
        let quietest = usize::from(self.tracks[1].last_seen < self.tracks[0].last_seen);
        let index = verifier::index::<TRACKS>(own.unwrap_or(quietest));
        let track = &mut self.tracks[index];
        if own.is_some() {
            track.change_codec(info.now);
        } else if track.is_silent(info.now) {
            track.start(info.header.ssrc, info.header.sequence, info.now);
        } else {
            return None;
        }
        let candidate = TRACKS + verifier::index::<CANDIDATES>(candidate.wrapping_sub(TRACKS));
        self.evidence.swap(index, candidate);
        // The layers that any other source refers to show again with that source's next frames.
        self.referenced = 0;
        Some(index)
    }
}

verified_apart! {
    /// Finds the track of a packet. Unless the packet is video, its reader is left with no codec.
    fn identify(stream: &mut Stream, info: &mut PacketInfo) {
        stream.follow(info);
        // A datagram that starts in the middle of a TS packet may read as anything.
        if info.now < stream.mpegts.flawed_until && !info.now.is_past(stream.mpegts.last_seen, STRAY) {
            info.reader.codec = Codecs::NONE;
        } else if let Some(index) = stream.track_of(info) {
            stream.enter(index, info);
        } else {
            info.reader.codec = Codecs::NONE;
            stream.classify_other(info);
        }
    }
}
