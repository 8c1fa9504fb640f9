//! Telling which part of its IP datagram an Ethernet frame holds.

use bytemuck::{Pod, Zeroable};

use crate::hash::scatter;
use crate::maps::Slot;
use crate::maps::sizes::FRAGMENT_VERDICTS;
use crate::wire::{Datagram, Packet};

/// Which part of its IP datagram an Ethernet frame holds: all of it, the first fragment or a later
/// one.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Fragment {
    /// A hash of the datagram's addresses and identification.
    pub(super) name: u64,
    /// In a first fragment, about how many bytes the Ethernet frames of the other fragments have.
    pub(super) later_bytes: u32,
    part: u32,
}

impl Fragment {
    pub(super) const WHOLE: Self = Self { name: 0, later_bytes: 0, part: 0 };
    const FIRST: u32 = 1;
    const LATER: u32 = 2;

    #[inline(always)]
    pub(super) fn of<P: Packet + ?Sized>(packet: &P, datagram: &Datagram) -> Option<Self> {
        let identification = datagram.fragment_identification(packet)?;
        let addresses = u32::from(datagram.source.sum()) << 16 ^ datagram.destination.last_word();
        let name = u64::from(addresses) << 32 | u64::from(identification);
        Some(match datagram.later_fragments_size(packet) {
            Some(later_bytes) => Self { name, later_bytes, part: Self::FIRST },
            None => Self { name, later_bytes: 0, part: Self::LATER },
        })
    }

    #[inline(always)]
    pub(super) fn is_first(&self) -> bool {
        self.part == Self::FIRST
    }

    #[inline(always)]
    pub(super) fn is_later(&self) -> bool {
        self.part == Self::LATER
    }

    /// The index under which the verdict on this datagram at `slot` is kept. The verdicts on one
    /// datagram at all outputs lie side by side.
    #[inline(always)]
    pub(super) fn index(&self, slot: Slot) -> u32 {
        ((scatter(self.name) >> 48) as u32 + u32::from(slot.0)) % FRAGMENT_VERDICTS
    }
}
