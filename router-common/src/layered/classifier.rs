//! The choice of how a stream's layers are found.

use bytemuck::{Pod, Zeroable};

use crate::verifier;

/// A way to find layers in RTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Codec {
    /// RFC 6184.
    H264 = 1,
    /// RFC 7798.
    H265,
    /// RFC 7741.
    Vp8,
    /// RFC 9628.
    Vp9,
    /// The header extension of RFC 9626, for any codec.
    FrameMarking,
}

impl Codec {
    /// Every codec.
    pub const ALL: [Self; 5] = [Self::H264, Self::H265, Self::Vp8, Self::Vp9, Self::FrameMarking];

    /// Its name in the config.
    pub fn name(self) -> &'static str {
        match self {
            Self::H264 => "h264",
            Self::H265 => "h265",
            Self::Vp8 => "vp8",
            Self::Vp9 => "vp9",
            Self::FrameMarking => "frame-marking",
        }
    }
}

/// A set of codecs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Codecs(u8);

impl Codecs {
    pub(super) const NONE: Self = Self(0);
    pub(super) const WITH_NAL_UNITS: Self = Self::numbered(Codec::H264 as u8).with(Codec::H265);
    /// Those that a payload shows by itself. The ID of the frame marking is in the sender's SDP.
    const DETECTABLE: Self = Self::WITH_NAL_UNITS.with(Codec::Vp8).with(Codec::Vp9);

    /// The one with this discriminant.
    #[inline(always)]
    const fn numbered(number: u8) -> Self {
        Self(1 << (number % 8))
    }

    const fn with(self, codec: Codec) -> Self {
        Self(self.0 | Self::numbered(codec as u8).0)
    }

    #[inline(always)]
    pub(super) fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    #[inline(always)]
    pub(super) fn is_empty(self) -> bool {
        self == Self::NONE
    }

    /// The one member of a set of one.
    #[inline(always)]
    pub(super) fn only(self) -> Option<Codec> {
        Codec::ALL.into_iter().find(|&codec| self == codec.into())
    }

    /// Takes out the first member.
    #[inline(always)]
    pub(super) fn pop(&mut self) -> Self {
        let first = Self(self.0 & self.0.wrapping_neg());
        self.0 ^= first.0;
        first
    }

    /// The discriminant of the one member of a set of one. It is below 8.
    #[inline(always)]
    pub(super) fn number(self) -> usize {
        verifier::index::<8>(self.0.wrapping_sub(1).count_ones() as usize)
    }
}

impl From<Codec> for Codecs {
    #[inline(always)]
    fn from(codec: Codec) -> Self {
        Self::numbered(codec as u8)
    }
}

/// The codecs that a stream may have, and what may be done to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Classifier {
    candidates: Codecs,
    rewrites: u8,
    extension_id: u8,
    cuts: u8,
}

impl Classifier {
    /// For traffic that has no layers.
    pub const NONE: Self = Self { candidates: Codecs::NONE, rewrites: 0, extension_id: 0, cuts: 0 };
    /// The ID of the frame marking extension, unless the sender's SDP says otherwise.
    pub const DEFAULT_EXTENSION_ID: u8 = 1;
    /// What the config has in place of a codec's name, to have the codec found from the stream.
    pub const AUTO: &str = "auto";

    /// Reads `codec`. Without `rewrites`, packets are dropped or sent on as they came.
    pub fn new(codec: Codec, rewrites: bool, extension_id: u8) -> Self {
        Self { candidates: codec.into(), rewrites: rewrites.into(), extension_id, cuts: 1 }
    }

    /// Reads whichever of H.264, H.265, VP8 and VP9 each payload type turns out to be.
    pub fn auto(rewrites: bool) -> Self {
        Self { candidates: Codecs::DETECTABLE, rewrites: rewrites.into(), extension_id: 0, cuts: 1 }
    }

    /// Says whether GOPs may be cut short where the base layer does not fit. By default they may.
    #[must_use]
    pub fn cutting(self, cuts: bool) -> Self {
        Self { cuts: cuts.into(), ..self }
    }

    /// The codec it reads, if it reads just one.
    pub fn codec(self) -> Option<Codec> {
        self.candidates.only()
    }

    /// The value of `layers` in the config, if it has one.
    pub fn name(self) -> Option<&'static str> {
        (!self.candidates.is_empty()).then(|| self.codec().map_or(Self::AUTO, Codec::name))
    }

    /// Whether packets are renumbered and marked.
    #[inline(always)]
    pub fn rewrites(self) -> bool {
        self.rewrites != 0
    }

    /// See [`Self::cutting`].
    #[inline(always)]
    pub fn cuts(self) -> bool {
        self.cuts != 0
    }

    #[inline(always)]
    pub(super) fn candidates(self) -> Codecs {
        self.candidates
    }

    #[inline(always)]
    pub(super) fn extension_id(self) -> u8 {
        self.extension_id
    }
}
