//! A stream as it arrives: which of its RTP sources send video, and how much each layer carries.

use core::fmt;
use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::classifier::{Classifier, Codec, Codecs};
use super::frames::Order;
use super::obstacle::Obstacle;
use super::payload::{Traits, fec};
use super::piece::Piece;
use super::recognition::Evidence;
use super::renumbering::WINDOW;
use super::track::Track;
use super::{GateKey, Layer, Limit};
use crate::address::Address;
use crate::interface::{Outputs, Slot};
use crate::rtp;
use crate::units::Time;
use crate::verifier::{self, opaque, verified_apart};

/// How many RTP sources of one stream are thinned at a time. Any further ones go whole.
pub(super) const TRACKS: usize = 2;
/// How many other pairs of a source and a payload type are examined at a time.
const CANDIDATES: usize = 4;
/// An output counts as one for between one and two of these after its last packet.
const OUTPUT_MEMORY: Duration = Duration::from_millis(250);

/// What tells one stream from another (the paper's session S_i).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct StreamKey {
    /// The group.
    pub group: Address,
    /// The sender.
    pub source: Address,
    /// The UDP destination port.
    pub port: u16,
    padding: u16,
}

impl StreamKey {
    /// The stream that `source` sends to `group` and `port`.
    #[inline(always)]
    pub fn new(source: Address, group: Address, port: u16) -> Self {
        Self { group, source, port, padding: 0 }
    }
}

impl fmt::Display for StreamKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = core::net::SocketAddr::new(self.group.into(), self.port);
        write!(f, "{} > {group}", self.source)
    }
}

/// When and where a packet crosses the router.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Passage {
    pub(crate) now: Time,
    pub(crate) arrival: Slot,
    pub(crate) outputs: Outputs,
}

/// Outputs that something has been true of lately.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
struct RecentOutputs {
    newer: Outputs,
    older: Outputs,
}

impl RecentOutputs {
    #[inline(always)]
    fn age(&mut self) {
        self.older = core::mem::take(&mut self.newer);
    }
}

/// The data plane's state of one stream. A NIC hands one stream to one CPU, so it needs no lock.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Stream {
    /// The bytes that have arrived in each layer.
    pub bytes: [u64; Layer::COUNT],
    /// When its last packet came.
    pub last_seen: Time,
    /// When the recent outputs last aged.
    aged: Time,
    routed: RecentOutputs,
    cut: RecentOutputs,
    tracks: [Track; TRACKS],
    /// First for the payload type of each track, and then for the candidates.
    evidence: [Evidence; TRACKS + CANDIDATES],
    /// How it is read.
    pub classifier: Classifier,
    /// The interface it comes by.
    pub arrival: Slot,
    /// The [bits](Layer::bit) of the layers with frames that others depend on.
    pub referenced: u8,
    /// Counts the candidates, which replace each other in turn.
    candidates: u8,
    padding: u8,
}

impl Stream {
    /// The interfaces that it has lately been routed to, thinned or not.
    pub fn outputs(&self) -> Outputs {
        self.routed.newer | self.routed.older
    }

    /// Those of them at which it has lately lost frames of its base layer to a cut.
    pub fn cut_outputs(&self) -> Outputs {
        self.cut.newer | self.cut.older
    }

    /// The codec of its video; none if it has not been shown to hold any.
    pub fn codec(&self) -> Option<Codec> {
        self.video().map(|(_, codec)| codec)
    }

    /// What keeps it from being cut, if anything does.
    pub fn obstacle(&self) -> Option<Obstacle> {
        let (now, Some((track, _))) = (self.last_seen, self.video()) else {
            return Some(Obstacle::NoKeyFrames);
        };
        let obstacles = [
            (now < track.bundled_until, Obstacle::Bundles),
            (!self.classifier.cuts(), Obstacle::Config),
            (track.gops.lacks_keys(), Obstacle::IntraRefresh),
            (!track.can_be_cut(now), Obstacle::NoKeyFrames),
        ];
        obstacles.into_iter().find_map(|(holds, obstacle)| holds.then_some(obstacle))
    }

    /// The room in bytes that a gate wants in a queue before it lets the largest kind of frame start.
    pub fn burst(&self) -> u32 {
        self.video().map_or(0, |(track, _)| track.gops.forecast.widest_key_bytes())
    }

    /// The size of its last key frame in bytes; zero before the first.
    pub fn key_frame_size(&self) -> u32 {
        self.video().map_or(0, |(track, _)| track.gops.last_key_bytes)
    }

    /// The length of its recent GOPs; zero if that is not known.
    pub fn gop(&self) -> Duration {
        Duration::from_nanos(self.video().map_or(0, |(track, _)| track.gops.forecast.period))
    }

    /// Has a stream without state go on with a source that is known to send `codec`.
    pub(super) fn resume(&mut self, ssrc: u32, last_sequence: u16, codec: Codec) {
        self.tracks[0].start(ssrc, last_sequence.wrapping_add(1), self.last_seen);
        self.evidence[0] = Evidence::presumed(ssrc, codec);
    }

    /// The source that has sent video last.
    fn video(&self) -> Option<(&Track, Codec)> {
        let allowed = self.classifier.candidates();
        let tracks = self.tracks.iter().zip(&self.evidence);
        let known =
            tracks.filter_map(|(track, it)| Some((track, it.recognised().and(allowed).only()?)));
        known.max_by_key(|(track, _)| track.last_seen)
    }

    /// Notes that a gate has cut it.
    #[inline(always)]
    pub(super) fn handle_cut(&mut self, slot: Slot) {
        self.cut.newer |= slot.into();
    }

    /// Notes a packet's passage.
    #[inline(always)]
    fn follow(&mut self, piece: &Piece) {
        if piece.now.is_past(self.aged, OUTPUT_MEMORY) {
            self.aged = piece.now;
            self.routed.age();
            self.cut.age();
        }
        self.routed.newer |= piece.outputs;
        (self.last_seen, self.arrival, self.classifier) =
            (piece.now, piece.arrival, piece.classifier);
    }

    /// Labels a packet, unless it has nothing to do with any video. `upstream` looks up the limit of the
    /// stream's input.
    #[inline(always)]
    pub(super) fn label(&mut self, piece: &mut Piece, upstream: impl FnOnce(&GateKey) -> Limit) {
        identify(self, piece);
        if piece.reader.codec.is_empty() {
            return;
        }
        piece.reader.read_bodies();
        let track = &mut self.tracks[verifier::index::<TRACKS>(piece.label.track)];
        track.label(piece, upstream);
        if piece.label.frame.contains(Traits::REFERENCED) {
            self.referenced |= piece.label.layer.bit();
        }
        self.count(piece);
    }

    /// Adds a labelled packet to its layer's total, unless it is a further copy.
    #[inline(always)]
    fn count(&mut self, piece: &Piece) {
        if piece.order() == Order::Newest {
            let index = verifier::index::<{ Layer::COUNT }>(piece.label.layer.index());
            self.bytes[index] += u64::from(piece.whole_size());
        }
    }

    /// The track whose video a packet is, if any. The packet has then been read as that track's codec.
    #[inline(always)]
    fn track_of(&mut self, piece: &mut Piece) -> Option<usize> {
        let own = self.evidence[..TRACKS].iter().position(|it| it.is_about(&piece.header));
        let mut index = opaque(own.unwrap_or(TRACKS) as u64) as usize;
        if index >= TRACKS {
            if !piece.header.is_dynamic() || self.is_fec(piece) {
                return None;
            }
            index = self.candidate(&piece.header);
        }
        let evidence = self.evidence.get_mut(verifier::index::<8>(index))?;
        evidence.weigh(piece);
        if evidence.recognised().is_empty() {
            return None;
        }
        if index < TRACKS { Some(index) } else { self.adopt(index, piece) }
    }

    /// What shares its sequence numbers with video has to be renumbered with it, and FEC has to follow
    /// what it protects. Both count as base layer.
    #[inline(always)]
    fn label_other(&mut self, piece: &mut Piece) {
        if let Some(index) = self.tracks.iter().position(|track| track.is_of(&piece.header)) {
            (piece.label.packet, piece.label.layer) =
                (piece.label.packet | Traits::FOREIGN, Layer::BASE);
            self.enter(index, piece);
            self.count(piece);
        }
        if !piece.label.packet.is_empty() {
            piece.label.layer = Layer::BASE;
        }
    }

    /// Notes a packet of the source in a track.
    #[inline(always)]
    fn enter(&mut self, index: usize, piece: &mut Piece) {
        let track = &mut self.tracks[verifier::index::<TRACKS>(index)];
        if track.is_restarted(&piece.header, piece.now) {
            track.start(piece.header.ssrc, piece.header.sequence, piece.now);
        }
        track.last_seen = piece.now;
        (piece.label.track, piece.label.generation) = (index as u8, track.generation);
        piece.is_newest = (track.frames.order(piece.header.sequence) == Order::Newest).into();
    }

    /// Whether a packet protects the latest ones of a track, in the same source or in one of its own.
    #[inline(never)]
    fn is_fec(&self, piece: &mut Piece) -> bool {
        for (index, (track, evidence)) in self.tracks.iter().zip(&self.evidence).enumerate() {
            if !evidence.recognised().is_empty()
                && let Some(base) = fec::base(&piece.reader.payload, evidence.payload_type())
                && rtp::lead(base, track.frames.newest).abs() < 2 * WINDOW
            {
                let label = &mut piece.label;
                (label.packet, label.track, label.generation) =
                    (Traits::FEC, index as u8, track.generation);
                return true;
            }
        }
        false
    }

    /// Where the evidence on a packet's source and payload type lies, if no track has that.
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

    /// Gives a track to a candidate that has been recognised. Returns that, unless all are in use.
    #[inline(never)]
    fn adopt(&mut self, candidate: usize, piece: &Piece) -> Option<usize> {
        let own = self.tracks.iter().position(|track| track.is_of(&piece.header));
        let quietest = usize::from(self.tracks[1].last_seen < self.tracks[0].last_seen);
        let index = verifier::index::<TRACKS>(own.unwrap_or(quietest));
        let track = &mut self.tracks[index];
        if own.is_some() {
            track.change_codec(piece.now);
        } else if track.is_silent(piece.now) {
            track.start(piece.header.ssrc, piece.header.sequence, piece.now);
        } else {
            return None;
        }
        let candidate = TRACKS + verifier::index::<CANDIDATES>(candidate.wrapping_sub(TRACKS));
        self.evidence.swap(index, candidate);
        // Any other source shows its own again with its next frames.
        self.referenced = 0;
        Some(index)
    }
}

verified_apart! {
    /// Finds the track of a packet. Unless that is video, its reader is left with no codec.
    fn identify(stream: &mut Stream, piece: &mut Piece) {
        stream.follow(piece);
        if let Some(index) = stream.track_of(piece) {
            stream.enter(index, piece);
        } else {
            piece.reader.codec = Codecs::NONE;
            stream.label_other(piece);
        }
    }
}
