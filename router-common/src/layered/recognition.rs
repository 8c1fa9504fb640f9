//! Finding out whether the packets of one RTP source and payload type are video, and of which codec.
//!
//! A payload type means what the sender's SDP says, and a router sees no SDP. So each packet is read
//! as each codec that the config allows, and adds to that codec's score or takes from it. A stream
//! that starts with a key frame is recognised at once, and any other within four frames.

use bytemuck::{Pod, Zeroable};

use super::classifier::{Codec, Codecs};
use super::payload::Traits;
use super::piece::Piece;
use crate::rtp;
use crate::verifier::{opaque, rounds, verified_apart};

/// The score at which a codec is recognised. It stays so until the score is negative.
const ENOUGH: i8 = 8;
/// Scores stay within this much of zero, so that a chance match cannot undo many mismatches.
const BOUND: i8 = 32;
/// What a packet takes from the score of a codec that it cannot belong to.
const MISMATCH: i8 = -4;
/// A shorter payload shows nothing: a telephone event (RFC 4733) reads like a slice.
const LEAST_PAYLOAD: usize = 5;

/// What the packets of one RTP source and payload type have shown.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Evidence {
    ssrc: u32,
    /// Of the last packet.
    timestamp: u32,
    /// Of the last packet.
    sequence: u16,
    payload_type: u8,
    /// The codec that has been recognised, if any.
    recognised: Codecs,
    /// By the codec's number.
    scores: [i8; 8],
    padding: u32,
}

impl Evidence {
    /// For the source and payload type of a packet, before that has been weighed.
    #[inline(always)]
    pub(super) fn new(header: &rtp::Header) -> Self {
        let (ssrc, payload_type) = (header.ssrc, header.payload_type());
        Self { ssrc, payload_type, sequence: header.sequence.wrapping_sub(2), ..Self::zeroed() }
    }

    /// For a source that sends `codec`, presumably with the usual payload type. Any other is soon recognised.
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

    /// Takes in a packet. If a codec is recognised afterwards, `piece` has the packet read as that.
    #[inline(always)]
    pub(super) fn weigh(&mut self, piece: &mut Piece) {
        let allowed = piece.classifier.candidates();
        self.recognised = self.recognised.and(allowed);
        piece.untried = if self.recognised.is_empty() { allowed } else { self.recognised };
        for _ in rounds(Codec::ALL.len()) {
            try_next_codec(self, piece);
            if piece.untried.is_empty() || !self.recognised.is_empty() {
                break;
            }
        }
        (self.sequence, self.timestamp) = (piece.header.sequence, piece.header.timestamp);
    }

    #[inline(always)]
    fn score(&mut self, piece: &Piece) {
        // Each copy of a packet is read under TC, and only the first counts.
        if piece.header.sequence == self.sequence {
            return;
        }
        let codec = piece.reader.codec;
        let weight = opaque(self.weight(codec, piece) as u64) as i8;
        let score = &mut self.scores[codec.number()];
        *score = score.wrapping_add(weight).clamp(-BOUND, BOUND);
        if *score >= ENOUGH {
            self.recognised = codec;
        } else if *score < 0 {
            self.recognised = Codecs::NONE;
        }
    }

    /// What a packet that has been read as `codec` adds to its score.
    ///
    /// Sound often starts every packet with the same bytes, which may happen to read as video. So only
    /// referenced pictures count for a codec: what always reads as one has nothing to thin, and no key
    /// frame to make it fit for cutting.
    #[inline(always)]
    fn weight(&self, codec: Codecs, piece: &Piece) -> i8 {
        let (header, traits) = (&piece.header, piece.reader.content.traits);
        let is_named = piece.classifier.candidates() == codec;
        let starts_a_frame =
            header.sequence == self.sequence.wrapping_add(1) && header.timestamp != self.timestamp;
        if traits.contains(Traits::INVALID) {
            MISMATCH
        } else if starts_a_frame
            && traits & (Traits::FIRST | Traits::NOT_FIRST) == Traits::NOT_FIRST
        {
            if is_named { -1 } else { MISMATCH }
        } else if codec == Codec::FrameMarking.into() {
            // Any other extension with its ID can be read as one. Only a true one ends with the frame.
            2 * i8::from(header.has_marker())
        } else if traits.contains(Traits::SIGNATURE) {
            ENOUGH
        } else if !traits.contains(Traits::REFERENCED) || piece.reader.payload.len() < LEAST_PAYLOAD
        {
            0
        } else if traits.contains(Traits::FIRST) {
            2
        } else {
            // The rest of a picture says little of itself in VP8 and VP9, or among several codecs.
            (is_named && !codec.and(Codecs::WITH_NAL_UNITS).is_empty()).into()
        }
    }
}

verified_apart! {
    fn try_next_codec(evidence: &mut Evidence, piece: &mut Piece) {
        piece.reader.codec = piece.untried.pop();
        piece.reader.read(piece.header.has_marker());
        evidence.score(piece);
    }
}
