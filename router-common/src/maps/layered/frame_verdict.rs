//! A gate's verdict on one frame of video, packed into a byte.

use bytemuck::{Pod, Zeroable};

use crate::maps::Reason;
use crate::verifier::opaque;

/// What a gate has decided about a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct FrameVerdict(u8);

impl FrameVerdict {
    /// Nothing has been decided yet.
    pub(crate) const NONE: Self = Self(0);
    /// All packets of the frame pass.
    pub(crate) const PASSED: Self = Self(Self::PASSES | Self::FINAL);
    /// All packets of the frame pass, and it is a key frame that is rewritten to tell the decoder
    /// of the cut before it.
    pub(crate) const SPLICED: Self = Self(Self::PASSED.0 | 1);
    /// The packets ahead of the frame's picture have passed, so the picture is to pass in whatever
    /// layer it turns out to be.
    pub(crate) const PROMISED: Self = Self(Self::PASSES);
    /// The packets ahead of the frame's picture have passed, and the link has room for that picture
    /// to be a key frame.
    pub(crate) const PROMISED_AS_KEY: Self = Self(Self::PASSES | 1);

    /// The bit that is set in a verdict that lets packets pass.
    const PASSES: u8 = 0x80;
    /// The bit that is set in a verdict that holds for all further packets of the frame.
    const FINAL: u8 = 0x40;
    /// The bits that hold the [`Reason`] in a verdict without [`Self::PASSES`].
    const REASON: u8 = 0x3f;

    /// The verdict that no packet of the frame passes.
    #[inline(always)]
    pub(crate) fn dropped(reason: Reason) -> Self {
        Self(Self::withheld(reason).0 | Self::FINAL)
    }

    /// The verdict that the packets ahead of the frame's picture do not pass. The picture itself
    /// still may.
    #[inline(always)]
    pub(crate) fn withheld(reason: Reason) -> Self {
        Self(reason as u8 + 1)
    }

    #[inline(always)]
    pub(crate) fn passes(self) -> bool {
        self.0 & Self::PASSES != 0
    }

    /// Whether the verdict holds for all further packets of the frame.
    #[inline(always)]
    pub(crate) fn is_final(self) -> bool {
        self.0 & Self::FINAL != 0
    }

    /// This verdict, in such a way that the verifier knows nothing of it.
    #[inline(always)]
    pub(crate) fn opaque(self) -> Self {
        Self(opaque(self.0.into()) as u8)
    }

    #[inline(always)]
    pub(crate) fn is_cut(self) -> bool {
        self.0 & !Self::FINAL == Self::withheld(Reason::Cut).0
    }

    #[inline(always)]
    pub(crate) fn result(self) -> Result<(), Reason> {
        if self.passes() {
            return Ok(());
        }
        Err(Reason::from_number((self.0 & Self::REASON).wrapping_sub(1)).unwrap_or(Reason::Thinned))
    }
}
