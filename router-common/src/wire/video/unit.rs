//! One network abstraction layer (NAL) unit of H.264 or H.265, and the ways in which packets hold
//! them.

use super::content::Flags;

/// How a packet holds its NAL units.
pub(super) enum Packing {
    /// The packet holds one whole unit.
    Single,
    /// The packet holds several whole units, each behind its length.
    Aggregate,
    /// The packet holds a part of one unit.
    Fragment {
        /// The header of the whole unit, as in [`Unit::header`].
        header: u16,
        /// The fragment's own header, which says whether it starts or ends the unit.
        own: u8,
    },
}

/// A NAL unit, or a fragment of one.
#[derive(Clone, Copy)]
pub(super) struct Unit {
    /// The unit's header: two bytes in H.265, and only the high byte in H.264.
    pub(super) header: u16,
    /// For a fragment, whichever of [`Flags::NOT_FIRST`] and [`Flags::NOT_LAST`] are true of it.
    pub(super) position: Flags,
    /// Whether the unit is a fragment. The two bytes before its body then end with the fragment's
    /// header, and are not the unit's own header.
    pub(super) is_fragment: bool,
    /// Where in the payload the unit's body starts.
    pub(super) start: usize,
    /// Where in the payload the unit's body ends.
    pub(super) end: usize,
}

impl Unit {
    /// Whether the packet holds the start of the unit's body, which a later fragment does not.
    #[inline(always)]
    pub(super) fn has_start(&self) -> bool {
        !self.position.contains(Flags::NOT_FIRST)
    }
}

/// The kinds of NAL unit, as far as they differ in how their bodies are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UnitKind {
    /// Supplemental enhancement information.
    Sei,
    /// A sequence parameter set.
    Sps,
    /// A parameter set other than a sequence parameter set.
    OtherParameters,
    /// A unit whose body is not read, such as a slice.
    Other,
}
