//! The router's interfaces, and sets of them.

use core::ops::{BitOr, BitOrAssign};
use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::link::{CutSettings, Link};
use crate::verifier::opaque;
use crate::wire::Address;

/// An interface's index among the configured ones. Maps are keyed by it, and not by the kernel's
/// ifindex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Slot(pub u8);

impl Slot {
    /// The most interfaces one router has.
    pub const COUNT: usize = 64;
    /// Stands for no configured interface, which is where the router's own traffic comes from.
    pub const NONE: Self = Self(u8::MAX);

    /// The slot as an index.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// The slot as an index that the verifier knows to fit an array of [`Slot::COUNT`].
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
    /// The set of all slots, whether in use or not.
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

    /// This set without `slot`.
    #[inline(always)]
    #[must_use]
    pub fn without(self, slot: Slot) -> Self {
        Self(self.0 & !Self::from(slot).0)
    }

    /// This set without those in `others`.
    #[inline(always)]
    #[must_use]
    pub fn except(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    /// The part of this set that comes before `slot`.
    #[inline(always)]
    pub(crate) fn before(self, slot: Slot) -> Self {
        Self(self.0 & Self::from(slot).0.wrapping_sub(1))
    }

    /// Whether `slot` is the highest in the set.
    #[inline(always)]
    pub fn ends_with(self, slot: Slot) -> bool {
        opaque(self.0).checked_shr(slot.0.into()) == Some(1)
    }

    /// The slot in a set of exactly one; none for any other set.
    #[inline(always)]
    pub fn only(self) -> Option<Slot> {
        let below = self.0.checked_sub(1)?;
        (self.0 & below == 0).then(|| Slot(below.count_ones() as u8))
    }

    /// Takes the lowest slot out of the set.
    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Option<Slot> {
        let (all, below) = (self.0, self.0.wrapping_sub(1));
        self.0 = all & below;
        (all != 0).then(|| Slot((below & !all).count_ones() as u8))
    }

    /// The slots in the set, lowest first.
    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = Slot> {
        // The set is made opaque for each test, or the verifier would learn something that sets one
        // round apart from the next.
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

/// A set of outputs that forgets each of them between one and two periods after it was last added.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct RecentOutputs {
    newer: Outputs,
    older: Outputs,
}

impl RecentOutputs {
    /// The time between two calls of [`Self::age`].
    pub(crate) const PERIOD: Duration = Duration::from_millis(250);

    #[inline(always)]
    pub(crate) fn add(&mut self, outputs: Outputs) {
        self.newer |= outputs;
    }

    #[inline(always)]
    pub(crate) fn age(&mut self) {
        self.older = core::mem::take(&mut self.newer);
    }

    /// The outputs that have been added in the present period.
    #[inline(always)]
    pub(crate) fn newest(&self) -> Outputs {
        self.newer
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Outputs {
        self.newer | self.older
    }
}

/// What the controller tells the data plane about one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Interface {
    /// The link beyond the interface.
    pub link: Link,
    /// The interfaces that get all that arrives here, whether they have members or not. For a
    /// downstream interface, those are the upstream ones (RFC 4605 §4.2).
    pub always: Outputs,
    /// The kernel's number for the device; zero in a slot that is not in use.
    pub ifindex: u32,
    /// The largest IP packet that the interface sends.
    pub mtu: u16,
    /// The smallest MTU of any interface. Packets up to this length need no check for each output.
    pub smallest_mtu: u16,
    /// The Ethernet source address of the frames that weir forwards out of the interface.
    pub mac: [u8; 6],
    /// Non-zero for an upstream interface, where memberships are reported, and where every source
    /// lies that no route places elsewhere.
    pub upstream: u8,
    /// Non-zero while the interface is at its quota: so many streams or sessions have come by it
    /// that no more get state.
    pub is_crowded: u8,
    /// The router's routable IPv4 address and then its IPv6 address on the interface;
    /// [`Address::ANY`] where it has none. With an address, the router names itself in SPMs and
    /// announcements in place of the routers above.
    pub addresses: [Address; 2],
    /// Always zero.
    pub padding: u32,
    /// The kernel's number for the bridge that the interface is a port of, or zero.
    pub bridge: u32,
}

impl Interface {
    /// The router's routable IPv4 or IPv6 address on the interface, if it has one.
    #[inline(always)]
    pub(crate) fn address(&self, is_ipv6: bool) -> Option<&Address> {
        let [ipv4, ipv6] = &self.addresses;
        let address = if is_ipv6 { ipv6 } else { ipv4 };
        (!address.is(&Address::ANY)).then_some(address)
    }

    /// Whether the two interfaces are ports of one bridge, so that frames pass between them as they
    /// are.
    #[inline(always)]
    pub(crate) fn is_bridged_to(&self, other: &Self) -> bool {
        self.bridge != 0 && self.bridge == other.bridge
    }
}

/// A value of the map `INTERFACES`: all that the controller writes about one interface in one step.
///
/// [`Interface`] and [`Link`] can gain no field without breaking programs that construct them, so
/// further settings stand here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[non_exhaustive]
#[repr(C)]
pub struct InterfaceSettings {
    /// The interface and its link.
    pub interface: Interface,
    /// When GOPs are cut short on the link.
    pub cutting: CutSettings,
    /// How channels are metered at the interface, and admitted to its link.
    pub channels: ChannelSettings,
    /// Which packets are kept off the link, though it has members.
    pub routing: RoutingSettings,
}

/// Which packets are kept off one interface's link, though it has members. With the default, none are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[non_exhaustive]
#[repr(C, align(8))]
pub struct RoutingSettings {
    /// The Ethernet address of the router that is the link's IGMP querier; zero if no other router is.
    pub igmp_querier: [u8; 6],
    /// The Ethernet address of the router that is the link's MLD querier; zero if no other router is.
    pub mld_querier: [u8; 6],
    /// A packet leaves by the interface only if it has arrived with a higher TTL than this.
    pub ttl_threshold: u8,
    /// The highest `ttl_threshold` of any interface.
    pub highest_ttl_threshold: u8,
    padding: [u8; 2],
}

/// What the controller tells the data plane about the channels at one interface. A channel is all that
/// one source sends to one group. With the default, every channel is metered and admitted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[non_exhaustive]
#[repr(C)]
pub struct ChannelSettings {
    /// All interfaces of the router that have admission control.
    pub admitting: Outputs,
    /// With admission control, how many bytes of the link's queue a channel may fill before the
    /// controller has seen it.
    pub newcomer_room: u32,
    /// Non-zero while so many channels come by the interface that no more are metered.
    pub is_at_quota: u32,
}

impl From<Interface> for InterfaceSettings {
    /// The entry of an interface on which nothing is cut or held back.
    fn from(interface: Interface) -> Self {
        Self { interface, ..Self::zeroed() }
    }
}
