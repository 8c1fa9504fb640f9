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
    cuts: u8,
}

impl Classifier {
    /// The classifier of traffic that has no layers.
    pub const NONE: Self = Self { candidates: Codecs::NONE, rewrites: 0, extension_id: 0, cuts: 0 };
    /// The ID of the frame marking extension, unless the config gives the one from the sender's
    /// SDP.
    pub const DEFAULT_EXTENSION_ID: u8 = 1;
    /// What the config has in place of a codec's name, to have the codec found from the stream.
    pub const AUTO: &str = "auto";

    /// A classifier that reads `codec`. Without `rewrites`, packets are either dropped or sent on
    /// as they came. `extension_id` matters only for frame marking.
    pub fn new(codec: Codec, rewrites: bool, extension_id: u8) -> Self {
        Self { candidates: codec.into(), rewrites: rewrites.into(), extension_id, cuts: 1 }
    }

    /// A classifier that reads whichever of H.264, H.265, VP8 and VP9 each payload type turns out
    /// to be.
    pub fn auto(rewrites: bool) -> Self {
        Self { candidates: Codecs::DETECTABLE, rewrites: rewrites.into(), extension_id: 0, cuts: 1 }
    }

    /// This classifier, with `cuts` saying whether GOPs may be cut short where the base layer does
    /// not fit. By default they may.
    #[must_use]
    pub fn cutting(self, cuts: bool) -> Self {
        Self { cuts: cuts.into(), ..self }
    }

    /// The codec that the classifier reads, if it reads just one.
    pub fn codec(self) -> Option<Codec> {
        self.candidates.only()
    }

    /// The value of `layers` in the config that gives this classifier; none for [`Self::NONE`].
    pub fn name(self) -> Option<&'static str> {
        (!self.candidates.is_empty()).then(|| self.codec().map_or(Self::AUTO, Codec::name))
    }

    /// Whether packets may be renumbered and given a spread mark.
    #[inline(always)]
    pub fn rewrites(self) -> bool {
        self.rewrites != 0
    }

    /// Whether GOPs may be cut short where the base layer does not fit.
    #[inline(always)]
    pub fn cuts(self) -> bool {
        self.cuts != 0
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
