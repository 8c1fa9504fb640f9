//! Front tables, which keep the entries that every packet needs where a program finds them without a call.
//!
//! A lookup in a hash map takes three calls into the kernel, and one in an array takes none. So each of
//! those hash maps has an array in front of it, in which a key has exactly one place. A new entry takes its
//! place if that is free, and otherwise goes into the hash map. It then stays where it is until it is
//! removed.

use bytemuck::{Pod, must_cast_slice};

use super::channel::Channel;
use super::interface::{Outputs, Slot};
use super::layered::{Gate, GateKey, Stream, StreamKey};
use super::repair::{Branch, BranchKey, Session};
use super::replication::ReplicationGroup;
use super::rule::RouteKey;
use crate::hash::scatter;
use crate::wire::Address;
use crate::wire::pgm::Tsi;
use crate::{atomic, verifier};

/// The one value of the map `SHARED`, which the daemon has mapped into its own memory.
#[non_exhaustive]
#[repr(C)]
pub struct SharedMemory {
    /// See [`super::Settings::epoch`].
    pub epoch: u64,
    /// The interfaces that have no [listeners](super::Settings::has_listeners).
    pub unheard: Outputs,
    /// The front table of `SETS`.
    pub sets: FrontTable<Outputs, ReplicationGroup, 128>,
    /// The front table of `CHANNELS`.
    pub channels: FrontTable<RouteKey, Channel, 512>,
    /// The front table of `STREAMS`.
    pub streams: FrontTable<StreamKey, Stream, 256>,
    /// The front table of `GATES`.
    pub gates: FrontTable<GateKey, Gate, 1024>,
    /// The front table of `SESSIONS`.
    pub sessions: FrontTable<Tsi, Session, 64>,
    /// The front table of `BRANCHES`.
    pub branches: FrontTable<BranchKey, Branch, 128>,
}

/// An array of `N` places, in front of a hash map with the same keys and values.
#[repr(transparent)]
pub struct FrontTable<K, V, const N: usize>([Place<K, V>; N]);

/// One place in a [`FrontTable`].
#[repr(C)]
pub struct Place<K, V> {
    /// The state of the place. It is changed atomically.
    pub tag: Tag,
    /// The key of the entry that has the place.
    pub key: K,
    /// The entry. Whoever frees a place zeroes this first.
    pub value: V,
}

/// Whether a place is in use, and for which [digest](FrontKey::digest).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Tag(pub u64);

impl Tag {
    /// The place can be taken.
    pub const FREE: Self = Self(0);
    /// The daemon is filling or emptying the place.
    pub const BUSY: Self = Self(u64::MAX);

    /// The place holds an entry with this `digest`.
    #[inline(always)]
    pub fn holding(digest: u32) -> Self {
        Self(1 << 32 | u64::from(digest))
    }

    /// A CPU has taken the place for an entry with this `digest`, and is about to write the key.
    #[inline(always)]
    fn opening(digest: u32) -> Self {
        Self(2 << 32 | u64::from(digest))
    }
}

/// A key that has a place in a [`FrontTable`].
pub trait FrontKey: Pod {
    /// A number whose lowest bits are the index of the key's place. Neighbouring groups and outputs have
    /// neighbouring places, and so never compete for one.
    fn digest(&self) -> u32;
}

impl<K: FrontKey, V, const N: usize> FrontTable<K, V, N> {
    #[inline(always)]
    fn place(&mut self, digest: u32) -> &mut Place<K, V> {
        &mut self.0[verifier::index::<N>(digest as usize)]
    }

    /// The entry for `key`, if it is in this table.
    #[inline(always)]
    pub fn get(&mut self, key: &K) -> Option<&mut V> {
        let digest = key.digest();
        let place = self.place(digest);
        place.holds(digest, key).then_some(&mut place.value)
    }

    /// A new entry for `key`; none if another key has its place. CPUs that race to make one entry all get it.
    #[inline(always)]
    pub fn insert(&mut self, key: &K) -> Option<&mut V> {
        let digest = key.digest();
        let (place, opening) = (self.place(digest), Tag::opening(digest));
        if atomic::change(&mut place.tag.0, Tag::FREE.0, opening.0) {
            verifier::assign(&mut place.key, key);
            atomic::change(&mut place.tag.0, opening.0, Tag::holding(digest).0);
        } else if place.tag != opening && !place.holds(digest, key) {
            return None;
        }
        Some(&mut place.value)
    }
}

impl<K: Pod, V> Place<K, V> {
    #[inline(always)]
    fn holds(&self, digest: u32, key: &K) -> bool {
        self.tag == Tag::holding(digest) && is_same(&self.key, key)
    }
}

/// Whether two keys are equal. `==` would compile to a call of `memcmp` in BPF.
#[inline(always)]
fn is_same<K: Pod>(one: &K, other: &K) -> bool {
    let [one, other]: [&[u32]; 2] = [
        must_cast_slice(core::slice::from_ref(one)),
        must_cast_slice(core::slice::from_ref(other)),
    ];
    verifier::are_none(
        one.iter().zip(other).fold(0, |differing, (one, other)| differing | one ^ other),
    )
}

/// The digest of what `source` sends to `group` and `port`.
#[inline(always)]
pub(crate) fn flow_digest(source: &Address, group: &Address, port: u16) -> u32 {
    let rest = (source.last_word() ^ u32::from(port) << 16).wrapping_mul(0x9e37_79b1);
    group.last_word().wrapping_add(rest >> 16)
}

/// The digest of the output `slot` of something with this `digest`. It leaves room for the outputs of most
/// routers, and is odd so that every place is used.
#[inline(always)]
fn output_digest(digest: u32, slot: Slot) -> u32 {
    const STRIDE: u32 = 9;
    digest.wrapping_mul(STRIDE).wrapping_add(slot.0.into())
}

impl FrontKey for Outputs {
    #[inline(always)]
    fn digest(&self) -> u32 {
        (scatter(self.0) >> 57) as u32
    }
}

impl FrontKey for RouteKey {
    #[inline(always)]
    fn digest(&self) -> u32 {
        flow_digest(&self.source, &self.group, 0)
    }
}

impl FrontKey for StreamKey {
    #[inline(always)]
    fn digest(&self) -> u32 {
        flow_digest(&self.source, &self.group, self.port)
    }
}

impl FrontKey for GateKey {
    #[inline(always)]
    fn digest(&self) -> u32 {
        output_digest(self.stream.digest(), self.slot)
    }
}

impl FrontKey for Tsi {
    #[inline(always)]
    fn digest(&self) -> u32 {
        let [first, second]: [u32; 2] = bytemuck::must_cast(*self);
        (scatter((first ^ second.swap_bytes()).into()) >> 32) as u32
    }
}

impl FrontKey for BranchKey {
    #[inline(always)]
    fn digest(&self) -> u32 {
        output_digest(self.tsi.digest(), self.slot)
    }
}
