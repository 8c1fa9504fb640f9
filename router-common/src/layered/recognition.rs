//! Finding out whether the packets of one RTP source and payload type are video, and of which codec.
//!
//! A payload type means what the sender's SDP says, and a router sees no SDP. So each packet is read
//! as each codec that the config allows, and adds to that codec's score or takes from it. A stream
//! that starts with a key frame is recognised at once, and any other within four frames.

use bytemuck::Zeroable;

use super::packet_info::PacketInfo;
use crate::maps::layered::Evidence;
use crate::verifier::{opaque, rounds, verified_apart};
use crate::wire::rtp;
use crate::wire::video::{Codec, Codecs, Flags};

/// The score at which a codec is recognised. It stays recognised until its score is negative.
const ENOUGH: i8 = 8;
/// Scores stay within this much of zero, so that a chance match cannot undo many mismatches.
const BOUND: i8 = 32;
/// What a packet adds to the score of a codec that it cannot belong to.
const MISMATCH: i8 = -4;
/// A payload with fewer bytes than this shows nothing. A telephone event (RFC 4733) has four, and
/// reads like a slice.
const LEAST_PAYLOAD: usize = 5;

impl Evidence {
    /// No evidence yet, for the RTP source and payload type of the packet with this `header`.
    #[inline(always)]
    pub(super) fn new(header: &rtp::Header) -> Self {
        let (ssrc, payload_type) = (header.ssrc, header.payload_type());
        Self { ssrc, payload_type, sequence: header.sequence.wrapping_sub(2), ..Self::zeroed() }
    }

    /// Evidence that the source `ssrc` sends `codec`, presumably with the first dynamic payload
    /// type. If it has another, that is soon recognised.
    pub(super) fn presumed(ssrc: u32, codec: Codec) -> Self {
        let mut evidence = Self {
            ssrc,
            payload_type: rtp::FIRST_DYNAMIC_TYPE,
            recognised: codec.into(),
            ..Self::zeroed()
        };
        evidence.scores[evidence.recognised.number()] = ENOUGH;
        evidence
    }

    #[inline(always)]
    pub(super) fn is_about(&self, header: &rtp::Header) -> bool {
        (self.ssrc == header.ssrc) & (self.payload_type == header.payload_type())
    }

    #[inline(always)]
    pub(super) fn payload_type(&self) -> u8 {
        self.payload_type
    }

    #[inline(always)]
    pub(super) fn recognised(&self) -> Codecs {
        self.recognised
    }

    /// Adds a packet to the evidence. If a codec is recognised afterwards, `info` holds the packet
    /// read as that codec.
    #[inline(always)]
    pub(super) fn weigh(&mut self, info: &mut PacketInfo) {
        let allowed = info.classifier.candidates();
        self.recognised = self.recognised.and(allowed);
        info.untried = if self.recognised.is_empty() { allowed } else { self.recognised };
        for _ in rounds(Codec::ALL.len()) {
            try_next_codec(self, info);
            if info.untried.is_empty() || !self.recognised.is_empty() {
                break;
            }
        }
        (self.sequence, self.timestamp) = (info.header.sequence, info.header.timestamp);
    }

    #[inline(always)]
    pub(super) fn score(&mut self, info: &PacketInfo) {
        // Each copy of a packet is read under TC, and only the first counts.
        if info.header.sequence == self.sequence {
            return;
        }
        let codec = info.reader.codec;
        let weight = opaque(self.weight(codec, info) as u64) as i8;
        let score = &mut self.scores[codec.number()];
        *score = score.wrapping_add(weight).clamp(-BOUND, BOUND);
        if *score >= ENOUGH {
            self.recognised = codec;
        } else if *score < 0 {
            self.recognised = Codecs::NONE;
        }
    }

    /// What a packet that has been read as `codec` adds to that codec's score.
    ///
    /// Sound often starts every packet with the same bytes, which may happen to read as video. So
    /// only referenced pictures count for a codec. Sound that always reads as such a picture has
    /// nothing to thin, and no key frame to make it fit for cutting.
    #[inline(always)]
    fn weight(&self, codec: Codecs, info: &PacketInfo) -> i8 {
        let (header, flags) = (&info.header, info.reader.content.flags);
        let is_named = info.classifier.candidates() == codec;
        let starts_a_frame =
            header.sequence == self.sequence.wrapping_add(1) && header.timestamp != self.timestamp;
        if flags.contains(Flags::INVALID) {
            MISMATCH
        } else if starts_a_frame && flags & (Flags::FIRST | Flags::NOT_FIRST) == Flags::NOT_FIRST {
            if is_named { -1 } else { MISMATCH }
        } else if codec == Codec::FrameMarking.into() {
            // Any other header extension with the same ID can be read as a frame marking. Only a
            // true one says that the frame ends when the marker bit does.
            2 * i8::from(header.has_marker())
        } else if flags.contains(Flags::SIGNATURE) {
            ENOUGH
        } else if !flags.contains(Flags::REFERENCED) || info.reader.payload.len() < LEAST_PAYLOAD {
            0
        } else if flags.contains(Flags::FIRST) {
            2
        } else {
            // A packet from the middle of a picture says little in VP8 and VP9, or while several
            // codecs are possible.
            (is_named && !codec.and(Codecs::WITH_NAL_UNITS).is_empty()).into()
        }
    }
}

verified_apart! {
    fn try_next_codec(evidence: &mut Evidence, info: &mut PacketInfo) {
        info.reader.codec = info.untried.pop();
        info.reader.read(info.header.has_marker());
        evidence.score(info);
    }
}
