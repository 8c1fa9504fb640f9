//! The map entries of channels. A channel is all that one source sends to one group (RFC 4607), on
//! whichever ports, and whether the config names it or not.

use bytemuck::{Pod, Zeroable};

use super::counter::Counter;
use super::interface::{RecentOutputs, Slot};
use super::rule::RouteKey;
use crate::units::Time;

/// What has arrived of one channel, and where it has gone.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Channel {
    /// The channel's packets, as they have arrived.
    pub arrived: Counter,
    /// When the channel's last packet came.
    pub last_seen: Time,
    /// When ingress last saw a packet of the channel.
    pub(crate) last_arrived: Time,
    /// When `routed`, `refused` and `yielded` last forgot their older outputs.
    pub(crate) aged: Time,
    /// The interfaces that the channel has lately been routed to, admitted or not.
    pub(crate) routed: RecentOutputs,
    /// The outputs at which a packet has lately found more in the queue than its channel may fill.
    pub(crate) refused: RecentOutputs,
    /// The outputs on whose links the querier's copies of the channel have lately been seen.
    pub(crate) yielded: RecentOutputs,
    /// The interface that the channel comes by; [`Slot::NONE`] if that is no configured one.
    pub arrival: Slot,
    padding: [u8; 7],
}

/// The key of an [`Admission`]: a channel and one of its outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct AdmissionKey {
    /// The channel's source and group.
    pub channel: RouteKey,
    /// The output.
    pub slot: Slot,
    padding: [u8; 3],
}

impl AdmissionKey {
    /// The key for `channel` at `slot`.
    pub fn new(channel: RouteKey, slot: Slot) -> Self {
        Self { channel, slot, padding: [0; 3] }
    }
}

/// How many bytes of a link's queue one channel may fill. Its packets pass while the queue is shorter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Admission(pub u32);

impl Admission {
    /// No packet of the channel passes.
    pub const HELD: Self = Self(0);
    /// Every packet of the channel passes.
    pub const FULL: Self = Self(u32::MAX);
}
