//! The maps as verdicts see them. Each has one writer at a time, so no update needs a lock.

use core::ops::Deref;

use crate::address::Address;
use crate::copies::Ticket;
use crate::counter::Reason;
use crate::interface::{Interface, Outputs, Slot};
use crate::layered::{Fate, Gate, GateKey, Limit, Stream, StreamKey};
use crate::link::Loading;
use crate::packet::Packet;
use crate::plan::Plan;
use crate::priority::{Allowance, Need, NeedKey};
use crate::quality::Account;
use crate::repair::{Branch, BranchKey, Notice, Repair, RepairKey, Rtt, Session, Tsi};
use crate::rule::{RouteKey, Rules};
use crate::watch::Watch;

/// The most routes: one per group, and one per source that a member names.
pub const MAX_ROUTES: u32 = 65_536;
/// The most prefixes in the reverse-path table, and in the rules.
pub const MAX_PREFIXES: u32 = 16_384;
/// The most streams that are thinned; further ones are forwarded whole.
pub const MAX_STREAMS: u32 = 16_384;
/// The most pairs of a stream and an output that are thinned.
pub const MAX_GATES: u32 = 131_072;
/// The most PGM sessions that are assisted; further ones are forwarded like any traffic.
pub const MAX_SESSIONS: u32 = 4096;
/// The most pairs of a session and an output.
pub const MAX_BRANCHES: u32 = 65_536;
/// The most packets with repair state; the least recently used make way.
pub const MAX_REPAIRS: u32 = 65_536;
/// The most chunks of transfers that are needed, over all outputs.
pub const MAX_NEEDS: u32 = 131_072;
/// The most pairs of a flow whose quality is shared and an output.
pub const MAX_ACCOUNTS: u32 = 16_384;
/// The flows whose plan one CPU keeps.
pub const PLANS: u32 = 16_384;
/// Several times the packets that a driver takes in before their copies leave.
pub const TICKETS: u32 = 512;
/// How many verdicts on first fragments are kept.
pub const FATES: u32 = 4096;
/// The most sets of outputs whose demand is counted.
pub const MAX_SETS: u32 = 1024;
/// How many sets of outputs have a devmap of their own.
pub const FANS: u32 = 32;

/// What the controller writes.
pub trait Settings {
    /// Changes after every change of routes, reverse paths, rules or devices.
    fn epoch(&self) -> u32;
    /// The interface in `slot`.
    fn interface(&self, slot: Slot) -> Option<&Interface>;
    /// Whether a new stream or session that comes by `slot` gets state.
    #[inline(always)]
    fn has_room(&self, slot: Slot) -> bool {
        self.interface(slot).is_none_or(|interface| interface.is_crowded == 0)
    }

    /// The interfaces with members for `key`.
    fn route(&self, key: &RouteKey) -> Option<Outputs>;
    /// The interfaces that the unicast routes to `source` leave by, if any is downstream.
    fn reverse_path(&self, source: &Address) -> Option<Outputs>;
    /// The rules of the longest prefix that holds `group`.
    fn rules(&self, group: &Address) -> Option<&Rules>;
    /// What may pass a gate.
    fn limit(&self, key: &GateKey) -> Option<Limit>;

    /// The round trip to the node above in a session (upRTT).
    fn up_rtt(&self, tsi: &Tsi) -> Rtt;

    /// What an output may have of a transfer.
    fn allowance(&self, key: &BranchKey) -> Option<Allowance>;

    /// What has been asked for beyond an output.
    fn need(&self, key: &NeedKey) -> Option<&Need>;
}

/// What the data plane writes.
pub trait State {
    /// A session that can be read while other state changes. In the kernel it is no copy, for which
    /// the stack has no room.
    type SessionView: Deref<Target = Session>;

    /// What was sent to the link in `slot`.
    fn load(&mut self, slot: Slot) -> Option<Loading<'_>>;
    /// This CPU's plan at a `place` below [`PLANS`].
    fn plan(&mut self, place: u32) -> Option<&mut Plan>;
    /// This CPU's ticket with this `serial`, or one that is a multiple of [`TICKETS`] older.
    fn ticket(&mut self, serial: u16) -> Option<&mut Ticket>;
    /// A stream's state, made on its first packet if `create` says so and the table is not full.
    fn stream(&mut self, key: &StreamKey, create: impl FnOnce() -> bool) -> Option<&mut Stream>;
    /// A gate's state, made on its first packet unless the table is full.
    fn gate(&mut self, key: &GateKey) -> Option<&mut Gate>;
    /// The verdict on a first fragment at a `place` below [`FATES`].
    fn fate(&mut self, place: u32) -> Option<&mut Fate>;
    /// A session's state, made on its first packet if `create` says so and the table is not full.
    fn session(&mut self, tsi: &Tsi, create: impl FnOnce() -> bool) -> Option<&mut Session>;

    /// A session's state, to be read.
    fn view_session(&self, tsi: &Tsi) -> Option<Self::SessionView>;

    /// A branch's state, made on its first packet unless the table is full.
    fn branch(&mut self, key: &BranchKey) -> Option<&mut Branch>;

    /// A packet's repair state. With `create`, it is made in place of the oldest.
    fn repair(&mut self, key: &RepairKey, create: bool) -> Option<&mut Repair>;

    /// A flow's state at an output, made on its first packet unless the table is full.
    fn account(&mut self, key: &GateKey) -> Option<&mut Account>;

    /// What `weir explain` is recording.
    fn watch(&mut self) -> Option<&mut Watch>;

    /// Copies a packet to the controller, unless that is too far behind.
    fn notify<P: Packet + ?Sized>(&mut self, notice: &Notice, packet: &P);

    /// Counts a packet of `bytes`.
    fn count(&mut self, slot: Slot, reason: Reason, bytes: u32);
}
