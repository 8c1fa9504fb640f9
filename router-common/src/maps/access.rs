//! The two traits through which verdicts reach the maps: one for what the controller writes, and
//! one for what the data plane writes.
//!
//! No update takes a lock. Each entry is safe to share in one of these ways:
//!
//! - The controller alone writes the [`Settings`].
//! - Flow cache entries, header rewrites, totals and counters exist once for each CPU.
//! - A stream, its gates, a session and an account are written by the one CPU to which the NIC hands
//!   their flow. Their counts are atomic all the same, since a flow from several ports or from a
//!   veth can come by several CPUs. The controller only reads and removes them.
//! - Any CPU may write a link's queue, a packet's repair state, a branch, a channel and the
//!   verdict on a fragment. Where a lost update would lose a repair or miscount NAKs or queued bytes, the field
//!   is changed atomically. The other fields are estimates, which a race spoils only for a moment.

use core::ops::Deref;

use super::channel::{Admission, AdmissionKey, Channel};
use super::counter::Reason;
use super::flow_cache::FlowCacheEntry;
use super::interface::{ChannelSettings, Interface, Outputs, RoutingSettings, Slot};
use super::layered::mpegts::{Multiplex, MultiplexGate, VideoPids};
use super::layered::{FragmentVerdict, Gate, GateKey, Limit, Stream, StreamKey};
use super::link::{CutSettings, LoadMut};
use super::priority::{Allowance, Need, NeedKey};
use super::quality::Account;
use super::repair::{
    Branch, BranchKey, HistoryKey, HistoryPage, Notice, Repair, RepairKey, ReportTimes, Session,
};
use super::replication::HeaderRewrite;
use super::rule::{RouteKey, Rules};
use super::watch::Watch;
use crate::wire::mpegts::DatagramEdit;
use crate::wire::pgm::{Rtt, Tsi};
use crate::wire::{Address, Packet};

/// The maps that the controller writes, and the data plane only reads.
pub trait Settings {
    /// A number that changes after every change of routes, reverse paths, rules or devices. A flow
    /// cache entry is valid only in the epoch in which it was made.
    fn epoch(&self) -> u32;
    /// The interface in `slot`, if that slot is in use.
    fn interface(&self, slot: Slot) -> Option<&Interface>;
    /// Whether a new stream or session that comes by `slot` gets state, which it does unless that
    /// interface is at its quota.
    #[inline(always)]
    fn has_room(&self, slot: Slot) -> bool {
        self.interface(slot).is_none_or(|interface| interface.is_crowded == 0)
    }

    /// Whether anything on the router may be listening to routed groups on the interface in `slot`, such as
    /// a socket or a macvlan device. By default that is taken to be so.
    #[inline(always)]
    fn has_listeners(&self, _slot: Slot) -> bool {
        true
    }

    /// For how many packets there can be repair state at one time.
    #[inline(always)]
    fn tracked_repairs(&self) -> u32 {
        super::sizes::MAX_REPAIRS
    }

    /// When GOPs are cut short on the link beyond the interface in `slot`. By default they never are.
    #[inline(always)]
    fn cut_settings(&self, _slot: Slot) -> CutSettings {
        CutSettings::default()
    }

    /// How channels are metered and admitted at the interface in `slot`. By default all are.
    #[inline(always)]
    fn channel_settings(&self, _slot: Slot) -> ChannelSettings {
        ChannelSettings::default()
    }

    /// Which packets are kept off the link of the interface in `slot`. By default none are.
    #[inline(always)]
    fn routing_settings(&self, _slot: Slot) -> RoutingSettings {
        RoutingSettings::default()
    }

    /// How much of its link's queue a channel may fill; none if the controller has not said.
    #[inline(always)]
    fn admission(&self, _key: &AdmissionKey) -> Option<Admission> {
        None
    }

    /// The video that the tables of a stream of MPEG-TS list; none until the controller has read them.
    #[inline(always)]
    fn video_pids(&self, _key: &StreamKey) -> Option<&VideoPids> {
        None
    }

    /// The interfaces that have members for the source and group in `key`.
    fn route(&self, key: &RouteKey) -> Option<Outputs>;
    /// The interfaces that the unicast routes to `source` leave by; none if the source lies
    /// upstream.
    fn reverse_path(&self, source: &Address) -> Option<Outputs>;
    /// The configured rules of the longest prefix that holds `group`.
    fn rules(&self, group: &Address) -> Option<&Rules>;
    /// How much of a stream may pass the gate `key`; none if the controller has set no limit.
    fn limit(&self, key: &GateKey) -> Option<Limit>;

    /// The round trip from this router to the next node towards the source of a PGM session (the
    /// paper's upRTT).
    fn up_rtt(&self, tsi: &Tsi) -> Rtt;

    /// What an output may have of a file transfer; none if the controller has not said.
    fn allowance(&self, key: &BranchKey) -> Option<Allowance>;

    /// The packets in one chunk of a file transfer that receivers beyond an output have asked for.
    fn need(&self, key: &NeedKey) -> Option<&Need>;
}

/// The maps that the data plane writes.
pub trait State {
    /// A way to read a session while other state changes. In the kernel it is a reference, as the
    /// stack has no room for a copy.
    type SessionView: Deref<Target = Session>;

    /// The queue and the running totals of the link beyond the interface in `slot`.
    fn load(&mut self, slot: Slot) -> Option<LoadMut<'_>>;

    /// Adds `bytes` to the total of TCP and QUIC on the link beyond the interface in `slot`. By
    /// default no such total is kept.
    #[inline(always)]
    fn count_elastic(&mut self, _slot: Slot, _bytes: u32) {}

    /// Adds `bytes` to the total of other unicast on the link beyond the interface in `slot`. By default
    /// no such total is kept.
    #[inline(always)]
    fn count_unicast(&mut self, _slot: Slot, _bytes: u32) {}

    /// Counts a copy that XDP is about to hand to the device in `slot`. By default no such total is kept.
    #[inline(always)]
    fn count_xdp_copy(&mut self, _slot: Slot) {}

    /// What has arrived of a channel. If there is no entry yet, it is made, provided that `create` says
    /// so and the map is not full. By default no channel is metered.
    #[inline(always)]
    fn channel(&mut self, _key: &RouteKey, _create: impl FnOnce() -> bool) -> Option<&mut Channel> {
        None
    }

    /// This CPU's flow cache entry at an `index` below [`super::sizes::FLOW_CACHE_ENTRIES`].
    ///
    /// Every implementation needs this, or nothing is forwarded. It has a default only for the sake
    /// of those that still use its earlier name.
    #[inline(always)]
    fn flow_cache_entry(&mut self, index: u32) -> Option<&mut FlowCacheEntry> {
        #[expect(deprecated, reason = "released implementations have only that name")]
        self.plan(index)
    }

    /// This CPU's header rewrite for the packet with this `serial` number. The entries form a ring
    /// of [`super::sizes::HEADER_REWRITES`], so the result may still be that of an older packet.
    ///
    /// Every implementation needs this, or no thinned stream leaves. It has a default only for the
    /// sake of those that still use its earlier name.
    #[inline(always)]
    fn header_rewrite(&mut self, serial: u16) -> Option<&mut HeaderRewrite> {
        #[expect(deprecated, reason = "released implementations have only that name")]
        self.ticket(serial)
    }

    /// A stream's state. If there is none yet, it is made, provided that `create` says so and the
    /// map is not full.
    fn stream(&mut self, key: &StreamKey, create: impl FnOnce() -> bool) -> Option<&mut Stream>;
    /// A gate's state. If there is none yet, it is made, unless the map is full.
    fn gate(&mut self, key: &GateKey) -> Option<&mut Gate>;

    /// A gate's state, if it has any.
    #[inline(always)]
    fn existing_gate(&mut self, key: &GateKey) -> Option<&mut Gate> {
        self.gate(key)
    }

    /// The state of a stream of MPEG-TS. If there is none and `create` is set, it is made, unless the
    /// map is full. By default there is none, and such streams go whole.
    #[inline(always)]
    fn multiplex(&mut self, _key: &StreamKey, _create: bool) -> Option<&mut Multiplex> {
        None
    }

    /// The state of a stream of MPEG-TS at one output. If there is none yet, it is made, unless the map
    /// is full.
    #[inline(always)]
    fn multiplex_gate(&mut self, _key: &GateKey) -> Option<&mut MultiplexGate> {
        None
    }

    /// This CPU's edit with this `serial` number. The entries form a ring of
    /// [`super::sizes::DATAGRAM_EDITS`], so the result may still be an older edit.
    #[inline(always)]
    fn datagram_edit(&mut self, _serial: u16) -> Option<&mut DatagramEdit> {
        None
    }

    /// The verdict on a first IP fragment, at an `index` below [`super::sizes::FRAGMENT_VERDICTS`].
    ///
    /// By default none are kept, and all later fragments are forwarded.
    #[inline(always)]
    fn fragment_verdict(&mut self, _index: u32) -> Option<&mut FragmentVerdict> {
        None
    }

    /// A session's state. If there is none yet, it is made, provided that `create` says so and
    /// the map is not full.
    fn session(&mut self, tsi: &Tsi, create: impl FnOnce() -> bool) -> Option<&mut Session>;

    /// A session's state, for reading only.
    fn view_session(&self, tsi: &Tsi) -> Option<Self::SessionView>;

    /// The state of a session at one output. If there is none yet, it is made, unless the map
    /// is full.
    fn branch(&mut self, key: &BranchKey) -> Option<&mut Branch>;

    /// The repair state of one packet. If there is none and `create` is set, it is made, in place
    /// of the oldest if the map is full.
    fn repair(&mut self, key: &RepairKey, create: bool) -> Option<&mut Repair>;

    /// A page of a branch's history. If there is none and `create` is set, it is made, unless the map is
    /// full. By default there is none, and no loss is repaired where RIST is thinned.
    #[inline(always)]
    fn history(&mut self, _key: &HistoryKey, _create: bool) -> Option<&mut HistoryPage> {
        None
    }

    /// When the receiver of RIST with this `index`, which is below [`super::sizes::REPORT_TIMES`], has last
    /// been heard. By default that is not kept, and every NACK is taken to be up to date.
    #[inline(always)]
    fn report_time(&mut self, _index: u32) -> Option<&mut ReportTimes> {
        None
    }

    /// The state of a `[[quality]]` flow at one output. If there is none yet, it is made, unless
    /// the map is full.
    fn account(&mut self, key: &GateKey) -> Option<&mut Account>;

    /// The record of the traffic that `weir explain` is watching.
    fn watch(&mut self) -> Option<&mut Watch>;

    /// Copies a packet and its `notice` to the controller, unless the controller is too far behind.
    fn notify<P: Packet + ?Sized>(&mut self, notice: &Notice, packet: &P);

    /// Adds a packet of `bytes` to the counter of `reason` on the interface in `slot`.
    fn count(&mut self, slot: Slot, reason: Reason, bytes: u32);

    #[deprecated(note = "use `flow_cache_entry`")]
    #[doc(hidden)]
    fn plan(&mut self, _index: u32) -> Option<&mut FlowCacheEntry> {
        None
    }

    #[deprecated(note = "use `header_rewrite`")]
    #[doc(hidden)]
    fn ticket(&mut self, _serial: u16) -> Option<&mut HeaderRewrite> {
        None
    }
}
