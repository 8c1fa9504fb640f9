//! The two fields of an interlaced frame, which may be coded as pictures of their own.

use bytemuck::{Pod, Zeroable};

/// Which field of which interlaced frame a picture is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Field(u32);

impl Field {
    /// The value for a picture that is a whole frame, and so no field.
    pub(crate) const NONE: Self = Self(0);

    /// The top or the bottom field of the frame that the codec has given this `number`.
    #[inline(always)]
    pub(super) fn new(number: u32, is_bottom: bool) -> Self {
        Self(number << 2 | 2 | u32::from(is_bottom))
    }

    /// The other field of the same frame.
    #[inline(always)]
    pub(crate) fn partner(self) -> Self {
        Self(self.0 ^ self.0 >> 1 & 1)
    }
}
