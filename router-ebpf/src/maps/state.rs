//! Finding and making the entries that the programs themselves write.

use core::ptr;

use aya_ebpf::bindings::{BPF_NOEXIST, BPF_RB_AVAIL_DATA, BPF_RB_RING_SIZE};
use bytemuck::Pod;
use router_common::channel::Channel;
use router_common::layered::{
    FragmentVerdict, Gate, GateKey, Multiplex, MultiplexGate, Stream, StreamKey,
};
use router_common::maps::sizes::{
    DATAGRAM_EDITS, FRAGMENT_VERDICTS, HEADER_REWRITES, REPORT_TIMES,
};
use router_common::maps::{
    Counter, FlowCacheEntry, HeaderRewrite, LoadMut, Outputs, Reason, ReplicationGroup, RouteKey,
    Slot, State, Watch,
};
use router_common::quality::Account;
use router_common::repair::{
    Branch, BranchKey, HistoryKey, HistoryPage, Notice, PuntedPacket, Repair, RepairKey,
    ReportTimes, Session, Tsi,
};
use router_common::wire::Packet;
use router_common::wire::mpegts::DatagramEdit;

use super::declarations::{
    ACCOUNTS, BRANCHES, CHANNELS, COUNTERS, EDITS, FLOW_CACHE, FLOW_CACHE_SIZE, GATES, HISTORIES,
    MULTIPLEX_GATES, MULTIPLEXES, NOTICES, QUEUES, REPAIRS, REWRITES, SESSIONS, SETS, STREAMS,
    TOTALS, WATCH, setting,
};
use super::{Maps, shared};

/// The zeroes that new map entries are copied from, since the stack has no room for an entry.
///
/// It is mutable only so that it takes no room in the object file, and is never written.
static mut ZEROES: Zeroes = [0; _];
type Zeroes = [u64; size_of::<Multiplex>() / 8];

#[inline(always)]
fn zeroed<V: Pod>() -> &'static V {
    const { assert!(size_of::<V>() <= size_of::<Zeroes>() && align_of::<V>() <= align_of::<u64>()) };
    // SAFETY: `ZEROES` is large enough, aligned and never written, and zeroes are valid for plain data.
    unsafe { &*(&raw const ZEROES).cast() }
}

/// Turns what a lookup found into a reference that lasts as long as the borrow of the maps.
#[inline(always)]
fn entry<V>(_: &mut Maps, found: Option<*mut V>) -> Option<&mut V> {
    // SAFETY: the value stays allocated while this program runs, and is plain data that is valid
    // whatever another CPU writes to it. The verifier checks every access against its bounds.
    found.map(|value| unsafe { &mut *value })
}

/// The entry for `$key` in a plain or an LRU hash map, or in its `$front` table. If there is none and
/// `$create` is true, one is made.
macro_rules! find {
    ($map:ident, $key:expr, $create:expr) => {
        $map.get_ptr_mut($key).or_else(|| $create.then(|| find!(insert $map, $key))?)
    };
    ($front:ident before $map:ident, $key:expr, $create:expr) => {{
        let front = &mut shared()?.$front;
        front.get($key).map(ptr::from_mut).or_else(|| $map.get_ptr_mut($key)).or_else(|| {
            $create.then_some(())?;
            front.insert($key).map(ptr::from_mut).or_else(|| find!(insert $map, $key))
        })
    }};
    (insert $map:ident, $key:expr) => {{
        // If the insertion fails, either another CPU was first or the map is full. The lookup tells which.
        let _ = $map.insert($key, zeroed(), BPF_NOEXIST.into());
        $map.get_ptr_mut($key)
    }};
}

impl Maps {
    /// The replication group of a set of `outputs`; none if too many sets are in use.
    #[inline(always)]
    pub(crate) fn replication_group(&mut self, outputs: &Outputs) -> Option<&mut ReplicationGroup> {
        entry(self, find!(sets before SETS, outputs, true))
    }

    /// Counts a copy for `slot` that has reached the XDP egress program.
    #[inline(always)]
    pub(crate) fn count_xdp_copy_made(&mut self, slot: Slot) {
        if let Some(totals) = entry(self, TOTALS.get_ptr_mut(slot.0.into())) {
            totals.xdp_copies_made += 1;
        }
    }

    /// Adds several packets at once to the counter of `reason` on the interface in `slot`.
    #[inline(always)]
    pub(crate) fn count_all(&mut self, slot: Slot, reason: Reason, packets: Counter) {
        if let Some(counter) = entry(self, COUNTERS.get_ptr_mut(reason.counter(slot))) {
            counter.packets += packets.packets;
            counter.bytes += packets.bytes;
        }
    }
}

impl State for Maps {
    type SessionView = &'static Session;

    #[inline(always)]
    fn load(&mut self, slot: Slot) -> Option<LoadMut<'_>> {
        let (queue, totals) =
            (QUEUES.get_ptr_mut(slot.0.into())?, TOTALS.get_ptr_mut(slot.0.into())?);
        // SAFETY: an array's values are never freed, and both are plain data that is valid whatever
        // another CPU writes.
        Some(unsafe { LoadMut { queue: &mut *queue, totals: &mut (*totals).totals } })
    }

    #[inline(always)]
    fn count_elastic(&mut self, slot: Slot, bytes: u32) {
        if let Some(totals) = entry(self, TOTALS.get_ptr_mut(slot.0.into())) {
            totals.elastic_bytes += u64::from(bytes);
        }
    }

    #[inline(always)]
    fn count_unicast(&mut self, slot: Slot, bytes: u32) {
        if let Some(totals) = entry(self, TOTALS.get_ptr_mut(slot.0.into())) {
            totals.unicast_bytes += u64::from(bytes);
        }
    }

    #[inline(always)]
    fn count_xdp_copy(&mut self, slot: Slot) {
        if let Some(totals) = entry(self, TOTALS.get_ptr_mut(slot.0.into())) {
            totals.xdp_copies += 1;
        }
    }

    #[inline(always)]
    fn channel(&mut self, key: &RouteKey, create: impl FnOnce() -> bool) -> Option<&mut Channel> {
        entry(self, find!(channels before CHANNELS, key, create()))
    }

    #[inline(always)]
    fn multiplex(&mut self, key: &StreamKey, create: bool) -> Option<&mut Multiplex> {
        entry(self, find!(MULTIPLEXES, key, create))
    }

    #[inline(always)]
    fn multiplex_gate(&mut self, key: &GateKey) -> Option<&mut MultiplexGate> {
        entry(self, find!(MULTIPLEX_GATES, key, true))
    }

    #[inline(always)]
    fn datagram_edit(&mut self, serial: u16) -> Option<&mut DatagramEdit> {
        entry(self, EDITS.get_ptr_mut(u32::from(serial) % DATAGRAM_EDITS))
    }

    #[inline(always)]
    fn flow_cache_entry(&mut self, index: u32) -> Option<&mut FlowCacheEntry> {
        entry(self, FLOW_CACHE.get_ptr_mut(index & setting(&FLOW_CACHE_SIZE).wrapping_sub(1)))
    }

    #[inline(always)]
    fn header_rewrite(&mut self, serial: u16) -> Option<&mut HeaderRewrite> {
        entry(self, REWRITES.get_ptr_mut(u32::from(serial) % HEADER_REWRITES))
    }

    #[inline(always)]
    fn stream(&mut self, key: &StreamKey, create: impl FnOnce() -> bool) -> Option<&mut Stream> {
        entry(self, find!(streams before STREAMS, key, create()))
    }

    #[inline(always)]
    fn gate(&mut self, key: &GateKey) -> Option<&mut Gate> {
        entry(self, find!(gates before GATES, key, true))
    }

    #[inline(always)]
    fn existing_gate(&mut self, key: &GateKey) -> Option<&mut Gate> {
        entry(self, find!(gates before GATES, key, false))
    }

    #[inline(always)]
    fn fragment_verdict(&mut self, index: u32) -> Option<&mut FragmentVerdict> {
        /// The verdicts last for moments, so they need not be pinned, nor take up one of a program's 64 maps.
        // SAFETY: zeroes are valid for plain data.
        static mut FRAGMENTS: [FragmentVerdict; FRAGMENT_VERDICTS as usize] =
            unsafe { core::mem::zeroed() };
        let index = core::hint::black_box(index as usize) % FRAGMENT_VERDICTS as usize;
        entry(self, Some((&raw mut FRAGMENTS).cast::<FragmentVerdict>().wrapping_add(index)))
    }

    #[inline(always)]
    fn session(&mut self, tsi: &Tsi, create: impl FnOnce() -> bool) -> Option<&mut Session> {
        entry(self, find!(sessions before SESSIONS, tsi, create()))
    }

    #[inline(always)]
    fn view_session(&self, tsi: &Tsi) -> Option<Self::SessionView> {
        // SAFETY: the value stays allocated while this program runs, and is plain data that is
        // valid whatever another CPU writes.
        find!(sessions before SESSIONS, tsi, false).map(|session| unsafe { &*session })
    }

    #[inline(always)]
    fn branch(&mut self, key: &BranchKey) -> Option<&mut Branch> {
        entry(self, find!(branches before BRANCHES, key, true))
    }

    #[inline(always)]
    fn repair(&mut self, key: &RepairKey, create: bool) -> Option<&mut Repair> {
        entry(self, find!(REPAIRS, key, create))
    }

    #[inline(always)]
    fn history(&mut self, key: &HistoryKey, create: bool) -> Option<&mut HistoryPage> {
        entry(self, find!(HISTORIES, key, create))
    }

    #[inline(always)]
    fn report_time(&mut self, index: u32) -> Option<&mut ReportTimes> {
        /// Like the verdicts on fragments, these matter only for moments.
        // SAFETY: zeroes are valid for plain data.
        static mut REPORTS: [ReportTimes; REPORT_TIMES as usize] = unsafe { core::mem::zeroed() };
        let index = core::hint::black_box(index as usize) % REPORT_TIMES as usize;
        entry(self, Some((&raw mut REPORTS).cast::<ReportTimes>().wrapping_add(index)))
    }

    #[inline(always)]
    fn account(&mut self, key: &GateKey) -> Option<&mut Account> {
        entry(self, find!(ACCOUNTS, key, true))
    }

    #[inline(always)]
    fn watch(&mut self) -> Option<&mut Watch> {
        entry(self, WATCH.get_ptr_mut(0))
    }

    #[inline(always)]
    fn notify<P: Packet + ?Sized>(&mut self, notice: &Notice, packet: &P) {
        let query = |what: u32| NOTICES.query(what.into());
        if notice.expendable != 0 && query(BPF_RB_AVAIL_DATA) > query(BPF_RB_RING_SIZE) / 2 {
            return;
        }
        let Some(mut space) = NOTICES.reserve::<PuntedPacket>(0) else { return };
        // SAFETY: the kernel hands out memory that has been written, and any bytes are a valid
        // `PuntedPacket`.
        let punted = unsafe { space.assume_init_mut() };
        (punted.notice, punted.size) = (*notice, packet.size().into());
        match packet.copy_to(&mut punted.frame) {
            Some(()) => space.submit(0),
            None => space.discard(0),
        }
    }

    #[inline(always)]
    fn count(&mut self, slot: Slot, reason: Reason, bytes: u32) {
        if let Some(counter) = entry(self, COUNTERS.get_ptr_mut(reason.counter(slot))) {
            counter.add(bytes);
        }
    }
}
