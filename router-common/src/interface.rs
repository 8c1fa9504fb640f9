//! The router's interfaces, and sets of them.

use core::ops::{BitOr, BitOrAssign};

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::link::Link;
use crate::verifier::opaque;

/// An interface's place among the configured ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Slot(pub u8);

impl Slot {
    /// The most interfaces one router has.
    pub const COUNT: usize = 64;
    /// No configured interface: where the router's own traffic comes from.
    pub const NONE: Self = Self(u8::MAX);

    /// The slot as an index.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// The same, in a way that shows the verifier that it fits an array of [`Slot::COUNT`].
    #[inline(always)]
    pub(crate) fn bounded_index(self) -> usize {
        core::hint::black_box(self.index()) % Self::COUNT
    }
}

/// A set of interfaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Outputs(pub u64);

impl Outputs {
    /// The empty set.
    pub const NONE: Self = Self(0);
    /// Every slot, in use or not.
    pub const ALL: Self = Self(u64::MAX);

    /// Whether the set is empty.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether `slot` is in the set.
    #[inline(always)]
    pub fn contains(self, slot: Slot) -> bool {
        self.0 & Self::from(slot).0 != 0
    }

    /// The set less `slot`.
    #[inline(always)]
    #[must_use]
    pub fn without(self, slot: Slot) -> Self {
        Self(self.0 & !Self::from(slot).0)
    }

    /// The one member of a set of one.
    #[inline(always)]
    pub fn only(self) -> Option<Slot> {
        let below = self.0.checked_sub(1)?;
        (self.0 & below == 0).then(|| Slot(below.count_ones() as u8))
    }

    /// Takes out the lowest member.
    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Option<Slot> {
        let (all, below) = (self.0, self.0.wrapping_sub(1));
        self.0 = all & below;
        (all != 0).then(|| Slot((below & !all).count_ones() as u8))
    }

    /// The members, lowest first.
    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = Slot> {
        // Each test would otherwise tell the verifier something that sets one round apart from the next.
        let from = move |slot: &u8| opaque(self.0) >> slot;
        let up_to_the_last = (0..Slot::COUNT as u8).take_while(move |slot| from(slot) != 0);
        up_to_the_last.filter(move |slot| from(slot) & 1 != 0).map(Slot)
    }
}

impl From<Slot> for Outputs {
    #[inline(always)]
    fn from(slot: Slot) -> Self {
        Self(1_u64.checked_shl(slot.0.into()).unwrap_or(0))
    }
}

impl FromIterator<Slot> for Outputs {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        slots.into_iter().fold(Self::NONE, |set, slot| set | slot.into())
    }
}

impl BitOr for Outputs {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Outputs {
    #[inline(always)]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// What the controller tells the data plane about one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Interface {
    /// The link beyond it.
    pub link: Link,
    /// Where everything that arrives here goes, members or not: upstream (RFC 4605 §4.2).
    pub always: Outputs,
    /// The kernel's number for the device.
    pub ifindex: u32,
    /// The largest IP packet it sends.
    pub mtu: u16,
    /// The smallest MTU of any interface: packets up to it need no check per output.
    pub smallest_mtu: u16,
    /// The source address of frames that weir forwards here.
    pub mac: [u8; 6],
    /// Non-zero where memberships are reported, and sources with no better route lie.
    pub upstream: u8,
    /// Non-zero while it has brought so many streams or sessions that no more get state.
    pub is_crowded: u8,
    /// The router's routable IPv4 and IPv6 address here, or zero. With one, it stands in for the
    /// routers above.
    pub addresses: [Address; 2],
    /// Always zero.
    pub padding: u32,
    /// The kernel's number for the bridge that it is a port of, or zero.
    pub bridge: u32,
}

impl Interface {
    /// The router's address here, in one family.
    #[inline(always)]
    pub(crate) fn address(&self, is_ipv6: bool) -> Option<&Address> {
        let address = if is_ipv6 { &self.addresses[1] } else { &self.addresses[0] };
        (!address.is(&Address::ANY)).then_some(address)
    }

    /// Whether frames pass between the two as they are.
    #[inline(always)]
    pub(crate) fn is_bridged_to(&self, other: &Self) -> bool {
        self.bridge != 0 && self.bridge == other.bridge
    }
}
