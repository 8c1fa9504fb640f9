//! The layers of a stream.

use core::fmt;

use bytemuck::{Pod, Zeroable};

/// A layer of a stream, from 1 up. A layer needs all those below it, and none above.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Layer(pub u8);

impl Layer {
    /// Stands in for a layer in traffic that belongs to no layered stream.
    pub const NONE: Self = Self(0);
    /// The lowest layer. It is never thinned, but its GOPs may be cut short.
    pub const BASE: Self = Self(1);
    /// The highest layer that a stream can have.
    pub const TOP: Self = Self(Self::COUNT as u8);
    /// How many layers a stream can have.
    pub const COUNT: usize = 8;

    /// The layer with this number, if there is one.
    pub fn new(number: u8) -> Option<Self> {
        Some(Self(number)).filter(|layer| (Self::BASE..=Self::TOP).contains(layer))
    }

    /// The layer nearest to `number`.
    #[inline(always)]
    pub fn clamped(number: u8) -> Self {
        Self(number.clamp(Self::BASE.0, Self::TOP.0))
    }

    /// Every layer from the base to this one.
    pub fn and_below(self) -> impl DoubleEndedIterator<Item = Self> {
        (Self::BASE.0..=self.0).map(Self)
    }

    /// The next layer up, or the top layer if this is the top.
    #[must_use]
    pub fn above(self) -> Self {
        Self::clamped(self.0.saturating_add(1))
    }

    /// The next layer down, or the base layer if this is the base.
    #[must_use]
    pub fn below(self) -> Self {
        Self::clamped(self.0.saturating_sub(1))
    }

    /// The layer's index in an array of [`Layer::COUNT`].
    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0.wrapping_sub(1)) % Self::COUNT
    }

    /// The layer's bit in a set of layers.
    #[inline(always)]
    pub fn bit(self) -> u8 {
        1 << self.index()
    }
}

impl fmt::Display for Layer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
