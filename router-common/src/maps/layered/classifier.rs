//! The configured choice of how a stream's layers are found.

use bytemuck::{Pod, Zeroable};

use crate::wire::video::{Codec, Codecs};

/// The codecs that a stream may have, and what the config allows weir to do to the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Classifier {
    candidates: Codecs,
    rewrites: u8,
    extension_id: u8,
    /// A set of the bits `CUTS` and `MPEG_TS`.
    options: u8,
}

/// In a classifier's options: GOPs may be cut short.
const CUTS: u8 = 1;
/// In a classifier's options: the stream may be MPEG-TS.
const MPEG_TS: u8 = 2;

impl Classifier {
    /// The classifier of traffic that has no layers.
    pub const NONE: Self =
        Self { candidates: Codecs::NONE, rewrites: 0, extension_id: 0, options: 0 };
    /// The ID of the frame marking extension, unless the config gives the one from the sender's
    /// SDP.
    pub const DEFAULT_EXTENSION_ID: u8 = 1;
    /// What the config has in place of a codec's name, to have the codec found from the stream.
    pub const AUTO: &str = "auto";
    /// What the config has in place of a codec's name, for a stream that is MPEG-TS.
    pub const MPEG_TS: &str = "mpeg-ts";

    /// A classifier that reads `codec`. Without `rewrites`, packets are either dropped or sent on
    /// as they came. `extension_id` matters only for frame marking.
    pub fn new(codec: Codec, rewrites: bool, extension_id: u8) -> Self {
        Self { candidates: codec.into(), rewrites: rewrites.into(), extension_id, options: CUTS }
    }

    /// A classifier that reads whichever of H.264, H.265, VP8 and VP9 each payload type turns out
    /// to be, and MPEG-TS.
    pub fn auto(rewrites: bool) -> Self {
        Self { candidates: Codecs::DETECTABLE, rewrites: rewrites.into(), ..Self::mpeg_ts() }
    }

    /// A classifier that reads MPEG-TS, in UDP or in RTP.
    pub fn mpeg_ts() -> Self {
        Self { rewrites: 1, options: CUTS | MPEG_TS, ..Self::NONE }
    }

    /// This classifier, with `cuts` saying whether GOPs may be cut short where the base layer does
    /// not fit. By default they may.
    #[must_use]
    pub fn cutting(self, cuts: bool) -> Self {
        Self { options: self.options & !CUTS | if cuts { CUTS } else { 0 }, ..self }
    }

    /// The codec that the classifier reads, if it reads just one.
    pub fn codec(self) -> Option<Codec> {
        self.candidates.only()
    }

    /// The value of `layers` in the config that gives this classifier; none for [`Self::NONE`].
    pub fn name(self) -> Option<&'static str> {
        if self.candidates.is_empty() {
            return self.reads_mpeg_ts().then_some(Self::MPEG_TS);
        }
        Some(self.codec().map_or(Self::AUTO, Codec::name))
    }

    /// Whether packets may be renumbered and given a spread mark.
    #[inline(always)]
    pub fn rewrites(self) -> bool {
        self.rewrites != 0
    }

    /// Whether GOPs may be cut short where the base layer does not fit.
    #[inline(always)]
    pub fn cuts(self) -> bool {
        self.options & CUTS != 0
    }

    /// Whether the stream may be MPEG-TS.
    #[inline(always)]
    pub fn reads_mpeg_ts(self) -> bool {
        self.options & MPEG_TS != 0
    }

    #[inline(always)]
    pub(crate) fn candidates(self) -> Codecs {
        self.candidates
    }

    #[inline(always)]
    pub(crate) fn extension_id(self) -> u8 {
        self.extension_id
    }
}
