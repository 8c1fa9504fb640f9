//! The link beyond an interface: what the controller knows about it, and what the data plane has
//! sent to it.
//!
//! The queue that matters is often not on this router, but at a bottleneck further on. So for a
//! link with a configured rate, the data plane keeps a virtual queue: a model that holds no
//! packets, fills with all that is sent, and drains at that rate.

use bytemuck::{Pod, Zeroable};

use crate::units::{Rate, Time};

/// What the controller knows about a link. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Link {
    /// The configured rate, at which the virtual queue drains; zero for a link without a virtual
    /// queue.
    pub rate: Rate,
    /// What the link carries, as configured or as measured; zero if that is unknown.
    pub capacity: Rate,
    /// The controller's heartbeat. After this time the controller counts as dead: `backlog` is out
    /// of date, and NAKs are no longer merged.
    pub fresh_until: Time,
    /// How much the link queues before it drops.
    pub buffer: u32,
    /// How much the link's encapsulation adds to each frame.
    pub overhead: u32,
    /// The early-drop threshold: how much of the queue upper layers and file transfers may fill.
    /// Zero turns early drop off.
    pub guard: u32,
    /// How far the queue may exceed the early-drop threshold while a burst of traffic that cannot
    /// be thinned, such as a key frame, passes.
    pub burst: u32,
    /// For a link without `rate`, the backlog of the interface's qdisc at the controller's last
    /// reading.
    pub backlog: u32,
    /// The average queue at which the link counts as congested (the paper's qmax).
    pub congested_at: u32,
}

/// What the controller tells the gates on a link about cutting groups of pictures (GOPs) short.
/// Sizes are in bytes. With the default, nothing is cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[non_exhaustive]
#[repr(C)]
pub struct CutSettings {
    /// What is left of the link's capacity for base layers, beside the traffic that does not adapt.
    pub base_capacity: Rate,
    /// How much of the queue base layers may take before their GOPs are cut; zero turns cutting off.
    pub base_room: u32,
    /// The part of [`Link::backlog`] that there would be without TCP and QUIC.
    pub steady_backlog: u32,
    /// Non-zero if the config or the qdisc has told [`Link::buffer`], so that it is no guess.
    pub is_buffer_known: u32,
    /// Non-zero if all that is offered has long fitted the link's rate, and has not overflowed its
    /// queue.
    pub is_sufficient: u32,
}

/// All that the data plane has sent to a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// What is still waiting to cross the link.
    pub queue: Queue,
    /// How much has been sent in all.
    pub totals: Totals,
}

/// A link's [`Load`], as one CPU changes it.
pub struct LoadMut<'a> {
    /// The link's queue, which all CPUs share.
    pub queue: &'a mut Queue,
    /// This CPU's own part of the link's totals.
    pub totals: &'a mut Totals,
}

impl Load {
    /// Lends the load out for changing, on a host, where there is only one set of totals.
    pub fn as_mut(&mut self) -> LoadMut<'_> {
        LoadMut { queue: &mut self.queue, totals: &mut self.totals }
    }
}

/// The state of a link's queue. A virtual queue is held as the time at which it will be empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Queue {
    /// When the virtual queue will have drained.
    pub empty_at: Time,
    /// When the virtual queue would have drained, had it held no upper layers.
    pub fixed_empty_at: Time,
    /// The moving average of the queue that packets have found (the paper's qlen).
    pub average: u64,
    /// When the steady queue will have drained. That is the queue as it would be without TCP and
    /// QUIC, which fill any queue, and would take all that video left them if it made way.
    pub(crate) steady_empty_at: Time,
    /// On a link with a rate, when the steady queue was last empty. On any other, the
    /// [`Link::fresh_until`] of the qdisc reading from which the steady queue is being followed.
    pub(crate) steady_since: Time,
    /// Until when upper layers stay off the link, because a base layer has been cut.
    pub(crate) cutting_until: Time,
    /// The room that is being kept for one stream's next key frame.
    pub(crate) reservation: Reservation,
}

/// Room in a link's queue that the other streams leave for one stream's next key frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Reservation {
    /// When the key frame is due.
    pub(crate) at: Time,
    /// The size that the key frame is expected to have.
    pub(crate) bytes: u32,
    /// Non-zero if the key frame's stream has a budget, because it wants more than its fair share
    /// of the link.
    pub(crate) is_budgeted: u32,
}

// Each link has a cache line of its own.
const _: () = assert!(size_of::<Queue>() == 64);

impl Queue {
    /// Takes over the pause of upper layers and the reservation that a gate has noted in a `copy`
    /// of this queue.
    #[inline(always)]
    pub(crate) fn take_verdicts(&mut self, copy: &Self) {
        (self.cutting_until, self.reservation) = (copy.cutting_until, copy.reservation);
    }
}

/// Running totals of what has been sent to a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Totals {
    /// How many packets have been sent, of all kinds.
    pub packets: u64,
    /// How many bytes the packets have taken on the link, its overhead included.
    pub bytes: u64,
    /// The part of `bytes` in base layers.
    pub base_bytes: u64,
    /// The part of `bytes` in layers above the base.
    pub upper_bytes: u64,
    /// The part of `bytes` in file transfers with priorities.
    pub file_bytes: u64,
    /// The part of `bytes` in `[[quality]]` flows.
    pub flow_bytes: u64,
    /// The part of `bytes` in TCP.
    pub tcp_bytes: u64,
    /// The bytes that early drop and cuts have kept off the link. They are no part of `bytes`.
    pub shed_bytes: u64,
    /// How many packets have found the virtual queue full. The link has probably dropped them.
    pub overflows: u64,
    /// How many packets have found the link congested. It is a count, so that no peak hides between
    /// two readings.
    pub congested: u64,
}

/// A value of the map `TOTALS`: all that one CPU has counted for a link.
///
/// [`Totals`] can gain no field without breaking programs that construct it, so further counts stand
/// here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[non_exhaustive]
#[repr(C)]
pub struct TotalsEntry {
    /// The totals by kind of traffic.
    pub totals: Totals,
    /// The part of [`Totals::bytes`] in elastic traffic, which adapts its rate: TCP and QUIC.
    pub elastic_bytes: u64,
    /// The part of [`Totals::bytes`] that is neither elastic nor multicast.
    pub unicast_bytes: u64,
    /// How many copies XDP ingress has asked the kernel to make for the link.
    pub xdp_copies: u64,
    /// How many of those copies have reached the egress program. The kernel drops the copies for a
    /// device that cannot send XDP frames before that, and does not count them.
    pub xdp_copies_made: u64,
}

impl TotalsEntry {
    /// An entry with these counts, and no other unicast.
    pub fn new(totals: Totals, elastic_bytes: u64) -> Self {
        Self { totals, elastic_bytes, ..Self::default() }
    }
}
