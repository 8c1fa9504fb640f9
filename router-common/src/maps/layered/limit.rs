//! What the controller allows one stream at one output.

use core::fmt;

use bytemuck::{Pod, Zeroable};

use super::layer::Layer;
use crate::units::Rate;

/// The bit of a limit's flags for [`Limit::pinned`].
const PINNED: u8 = 1;
/// The bit of a limit's flags for [`Limit::uncapped`].
const UNCAPPED: u8 = 2;

/// The part of a link that one stream gets when the base layers on that link do not all fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Budget {
    /// The mean rate that the stream may have.
    pub rate: Rate,
    /// How far the stream may fill the link's queue, in bytes. The rest is kept for streams that
    /// are not cut.
    pub burst: u32,
}

impl Budget {
    /// A budget of this mean `rate`, whose stream may fill `burst` bytes of the link's queue.
    pub fn new(rate: Rate, burst: u32) -> Self {
        Self { rate, burst }
    }
}

/// How much of a stream may pass a gate. Limits compare by how many layers that is.
///
/// The limit of a stream's input says how much of the stream the weir above sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct Limit {
    /// The highest layer that passes whole (the paper's L_cur).
    pub layer: Layer,
    /// How many in 256 frames of the layer above `layer` pass too, provided that no frame depends
    /// on them.
    pub share: u8,
    marked: u8,
    /// The bits [`PINNED`] and [`UNCAPPED`].
    flags: u8,
    /// The budget's rate in bytes per second; zero if there is no budget.
    byte_rate: u32,
    burst: u32,
}

impl Limit {
    /// The limit that lets everything pass. A gate has it until the controller sets another.
    pub const OPEN: Self = Self::whole(Layer::TOP);

    /// The limit that lets the layers up to `layer` pass, and nothing of the next.
    pub const fn whole(layer: Layer) -> Self {
        Self::partial(layer, 0)
    }

    /// The limit that lets the layers up to `layer` pass, and `share` in 256 frames of the next.
    pub const fn partial(layer: Layer, share: u8) -> Self {
        Self { layer, share, marked: 0, flags: 0, byte_rate: 0, burst: 0 }
    }

    /// This limit of a stream's input, with `marked` saying whether a weir further up has written a
    /// spread mark on the frames that it dealt to layers.
    #[must_use]
    pub fn marked(self, marked: bool) -> Self {
        Self { marked: marked.into(), ..self }
    }

    /// For a stream's input, whether a weir further up has written a spread mark on the frames that
    /// it dealt to layers.
    #[inline(always)]
    pub fn is_marked(&self) -> bool {
        self.marked != 0
    }

    /// This limit, with `pinned` saying whether an operator has fixed it. The base layer of a
    /// pinned stream is never cut.
    #[must_use]
    pub fn pinned(self, pinned: bool) -> Self {
        self.with(PINNED, pinned)
    }

    /// Whether an operator has fixed the limit, so that the base layer is never cut.
    #[inline(always)]
    pub fn is_pinned(&self) -> bool {
        self.flags & PINNED != 0
    }

    /// This limit, with `uncapped` saying whether only the link holds the upper layers back, and neither the
    /// operator nor the receivers' demand.
    #[must_use]
    pub fn uncapped(self, uncapped: bool) -> Self {
        self.with(UNCAPPED, uncapped)
    }

    #[inline(always)]
    pub(crate) fn is_uncapped(&self) -> bool {
        self.flags & UNCAPPED != 0
    }

    fn with(self, flag: u8, is_set: bool) -> Self {
        Self { flags: if is_set { self.flags | flag } else { self.flags & !flag }, ..self }
    }

    /// This limit, with the base layer held to `budget` if there is one.
    #[must_use]
    pub fn within(self, budget: Option<Budget>) -> Self {
        let byte_rate = budget.map_or(0, |it| (it.rate.0 / 8).clamp(1, u32::MAX.into()) as u32);
        Self { byte_rate, burst: budget.map_or(0, |it| it.burst), ..self }
    }

    /// The budget that the base layer is held to, if it has one.
    #[inline(always)]
    pub fn budget(&self) -> Option<Budget> {
        let rate = Rate(8 * u64::from(self.byte_rate));
        (self.byte_rate != 0).then_some(Budget { rate, burst: self.burst })
    }

    /// The highest layer of which anything passes.
    pub fn reach(self) -> Layer {
        if self.share == 0 { self.layer } else { self.layer.above() }
    }

    /// The part of `layer` that passes, from 0 to 1.
    pub fn part_of(self, layer: Layer) -> f64 {
        (self.layers() - f64::from(layer.0) + 1.0).clamp(0.0, 1.0)
    }

    /// How many layers pass, with the partly forwarded one as a fraction.
    pub fn layers(self) -> f64 {
        f64::from(self.layer.0) + f64::from(self.share) / 256.0
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.share == 0 { self.layer.fmt(f) } else { write!(f, "{:.2}", self.layers()) }
    }
}
