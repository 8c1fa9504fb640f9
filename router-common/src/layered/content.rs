//! What a packet holds, in terms that all codecs share.

use core::ops::BitOr;

use bytemuck::{Pod, Zeroable};

/// How a frame relates to the others, and how it is handled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Role(u8);

impl Role {
    /// Later frames may depend on it.
    pub(super) const PLAIN: Self = Self(0);
    /// Nothing from here on depends on an earlier frame.
    pub(super) const KEY: Self = Self(1);
    /// No frame depends on it.
    pub(super) const DISCARDABLE: Self = Self(2);
    /// It depends on the base layer alone, so its own layer can start here.
    pub(super) const BASE_SYNC: Self = Self(4);
    /// Higher layers can start after it.
    pub(super) const SWITCH_UP: Self = Self(8);
    /// Its layer is weir's choice, not the encoder's.
    pub(super) const SPREAD: Self = Self(16);
    /// Its headers may be changed.
    pub(super) const REWRITTEN: Self = Self(32);

    #[inline(always)]
    pub(super) fn has(self, role: Self) -> bool {
        self.0 & role.0 != 0
    }

    /// This role if any of `bits` is set.
    #[inline(always)]
    pub(super) fn given(self, bits: u8) -> Self {
        if bits != 0 { self } else { Self::PLAIN }
    }
}

impl BitOr for Role {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    /// Parameter sets: never thinned, and no clue to the frame around them.
    Parameters,
    /// Delimiters, SEI and filler: of use only with their frame.
    Accessory,
    /// Part of a picture in a temporal sub-layer, counted from 0.
    Picture { sublayer: u8, role: Role },
}

impl Content {
    /// A picture that others need. Whatever is not understood counts as one.
    pub(super) const NEEDED: Self = Self::Picture { sublayer: 0, role: Role::PLAIN };
    /// A picture that no other needs, in a stream without temporal layers.
    pub(super) const DISCARDABLE: Self = Self::Picture { sublayer: 0, role: Role::DISCARDABLE };

    /// The same content, but not to be thinned.
    #[inline(always)]
    pub(super) fn kept_whole(self) -> Self {
        match self {
            Self::Picture { role, .. } => {
                Self::Picture { sublayer: 0, role: Role(role.0 & Role::KEY.0) }
            }
            _ => Self::NEEDED,
        }
    }
}
