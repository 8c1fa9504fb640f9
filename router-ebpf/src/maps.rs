//! The BPF maps, and router-common's traits for reaching them.

use core::ptr;

use aya_ebpf::bindings::{
    BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_NOEXIST, BPF_RB_AVAIL_DATA, BPF_RB_RING_SIZE,
};
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, RingBuf};
use bytemuck::Pod;
use router_common::channel::{Admission, AdmissionKey, Channel};
use router_common::layered::{
    FragmentVerdict, Gate, GateKey, Limit, Multiplex, MultiplexGate, Stream, StreamKey, VideoPids,
};
use router_common::maps::sizes::{
    DATAGRAM_EDITS, FLOW_CACHE_ENTRIES, FRAGMENT_VERDICTS, HEADER_REWRITES, MAX_ACCOUNTS,
    MAX_ADMISSIONS, MAX_BRANCHES, MAX_CHANNELS, MAX_DEVICES, MAX_GATES, MAX_HISTORY_PAGES,
    MAX_LOCAL_GROUPS, MAX_MULTIPLEX_GATES, MAX_MULTIPLEXES, MAX_NEEDS, MAX_PREFIXES, MAX_REPAIRS,
    MAX_REVERSE_PATHS, MAX_RING_BYTES, MAX_ROUTES, MAX_SESSIONS, MAX_SETS, MAX_STREAMS,
    REPORT_TIMES,
};
use router_common::maps::{
    ChannelSettings, Counter, CutSettings, FlowCacheEntry, HeaderRewrite, Interface,
    InterfaceSettings, LoadMut, Outputs, Queue, Reason, ReplicationGroup, RouteKey,
    RoutingSettings, Rules, Settings, SharedMemory, Slot, State, TotalsEntry, Watch,
};
use router_common::pipeline::Scratch;
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::quality::Account;
use router_common::repair::{
    Branch, BranchKey, HistoryKey, HistoryPage, Notice, PuntedPacket, Repair, RepairKey,
    ReportTimes, Rtt, Session, Tsi,
};
use router_common::wire::mpegts::DatagramEdit;
use router_common::wire::{Address, Packet};

const SLOT_COUNT: u32 = Slot::COUNT as u32;
const ADDRESS_BITS: u32 = 128;

/// How many entries [`FLOW_CACHE`] has, which is a power of two. The loader sets this and the next.
#[unsafe(no_mangle)]
static FLOW_CACHE_SIZE: u32 = FLOW_CACHE_ENTRIES;
/// How many entries [`REPAIRS`] has.
#[unsafe(no_mangle)]
static REPAIRS_SIZE: u32 = MAX_REPAIRS;

#[inline(always)]
fn setting(global: &'static u32) -> u32 {
    // SAFETY: the reference is valid. The read is volatile because the compiler takes the value to be fixed.
    unsafe { ptr::from_ref(global).read_volatile() }
}

#[map]
static SLOTS: HashMap<u32, Slot> = HashMap::with_max_entries(MAX_DEVICES, BPF_F_NO_PREALLOC);
#[map]
static INTERFACES: Array<InterfaceSettings> = Array::with_max_entries(SLOT_COUNT, 0);
#[map]
static SHARED: Array<SharedMemory> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
static ROUTES: HashMap<RouteKey, Outputs> =
    HashMap::with_max_entries(MAX_ROUTES, BPF_F_NO_PREALLOC);
#[map]
static REVERSE_PATHS: LpmTrie<Address, Outputs> = LpmTrie::with_max_entries(MAX_REVERSE_PATHS, 0);
#[map]
static RULES: LpmTrie<Address, Rules> =
    LpmTrie::with_max_entries(MAX_PREFIXES + MAX_LOCAL_GROUPS, 0);
#[map]
static LIMITS: HashMap<GateKey, Limit> = HashMap::with_max_entries(MAX_GATES, BPF_F_NO_PREALLOC);
#[map]
static VIDEO_PIDS: HashMap<StreamKey, VideoPids> =
    HashMap::with_max_entries(MAX_MULTIPLEXES, BPF_F_NO_PREALLOC);
#[map]
static ADMISSIONS: HashMap<AdmissionKey, Admission> =
    HashMap::with_max_entries(MAX_ADMISSIONS, BPF_F_NO_PREALLOC);

#[map]
static QUEUES: Array<Queue> = Array::with_max_entries(SLOT_COUNT, 0);
#[map]
static TOTALS: PerCpuArray<TotalsEntry> = PerCpuArray::with_max_entries(SLOT_COUNT, 0);
#[map]
static FLOW_CACHE: PerCpuArray<FlowCacheEntry> =
    PerCpuArray::with_max_entries(FLOW_CACHE_ENTRIES, 0);
#[map]
static REWRITES: PerCpuArray<HeaderRewrite> = PerCpuArray::with_max_entries(HEADER_REWRITES, 0);
#[map]
static SETS: HashMap<Outputs, ReplicationGroup> =
    HashMap::with_max_entries(MAX_SETS, BPF_F_NO_PREALLOC);
#[map]
static WATCH: Array<Watch> = Array::with_max_entries(1, 0);
#[map]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);
#[map]
static STREAMS: HashMap<StreamKey, Stream> =
    HashMap::with_max_entries(MAX_STREAMS, BPF_F_NO_PREALLOC);
#[map]
static GATES: HashMap<GateKey, Gate> = HashMap::with_max_entries(MAX_GATES, BPF_F_NO_PREALLOC);
#[map]
static MULTIPLEXES: HashMap<StreamKey, Multiplex> =
    HashMap::with_max_entries(MAX_MULTIPLEXES, BPF_F_NO_PREALLOC);
#[map]
static MULTIPLEX_GATES: HashMap<GateKey, MultiplexGate> =
    HashMap::with_max_entries(MAX_MULTIPLEX_GATES, BPF_F_NO_PREALLOC);
#[map]
static EDITS: PerCpuArray<DatagramEdit> = PerCpuArray::with_max_entries(DATAGRAM_EDITS, 0);
#[map]
static CHANNELS: HashMap<RouteKey, Channel> =
    HashMap::with_max_entries(MAX_CHANNELS, BPF_F_NO_PREALLOC);
#[map]
static UP_RTTS: HashMap<Tsi, Rtt> = HashMap::with_max_entries(MAX_SESSIONS, BPF_F_NO_PREALLOC);
#[map]
static ALLOWANCES: HashMap<BranchKey, Allowance> =
    HashMap::with_max_entries(MAX_BRANCHES, BPF_F_NO_PREALLOC);
#[map]
static NEEDS: HashMap<NeedKey, Need> = HashMap::with_max_entries(MAX_NEEDS, BPF_F_NO_PREALLOC);
#[map]
static SESSIONS: HashMap<Tsi, Session> = HashMap::with_max_entries(MAX_SESSIONS, BPF_F_NO_PREALLOC);
#[map]
static BRANCHES: HashMap<BranchKey, Branch> =
    HashMap::with_max_entries(MAX_BRANCHES, BPF_F_NO_PREALLOC);
#[map]
static REPAIRS: LruHashMap<RepairKey, Repair> = LruHashMap::with_max_entries(MAX_REPAIRS, 0);
#[map]
static HISTORIES: HashMap<HistoryKey, HistoryPage> =
    HashMap::with_max_entries(MAX_HISTORY_PAGES, BPF_F_NO_PREALLOC);
#[map]
static ACCOUNTS: HashMap<GateKey, Account> =
    HashMap::with_max_entries(MAX_ACCOUNTS, BPF_F_NO_PREALLOC);
#[map]
static NOTICES: RingBuf = RingBuf::with_byte_size(MAX_RING_BYTES, 0);
#[map]
static COUNTERS: PerCpuArray<Counter> = PerCpuArray::with_max_entries(Reason::COUNTERS, 0);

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

pub(crate) struct Maps;

/// The slot of the device numbered `ifindex`, if it is configured.
#[inline(always)]
pub(crate) fn slot(ifindex: u32) -> Option<Slot> {
    /// For each last byte of an ifindex, the slot that was last found for it. A hint that is right
    /// spares the hash lookup.
    static mut HINTS: [u8; 256] = [0; 256];
    let hint = (&raw mut HINTS).cast::<u8>().wrapping_add((ifindex as u8).into());
    // SAFETY: the pointer is within `HINTS`. Any byte is a valid slot, whichever CPU has written
    // it, and the slot is checked before it is used.
    let hinted = Slot(unsafe { hint.read_volatile() });
    if Maps.interface(hinted).is_some_and(|interface| interface.ifindex == ifindex) {
        return Some(hinted);
    }
    // SAFETY: the pointer is within `HINTS`, and readers check the slot that they find there.
    copy(&SLOTS, &ifindex).inspect(|slot| unsafe { hint.write_volatile(slot.0) })
}

/// This CPU's scratch memory. Each stage takes it once, and no two stages run at a time.
#[inline(always)]
pub(crate) fn scratch<'a>() -> Option<&'a mut Scratch> {
    // SAFETY: an array's values are never freed.
    SCRATCH.get_ptr_mut(0).map(|scratch| unsafe { &mut *scratch })
}

/// Whether `condition` holds of the packet in hand. To ask costs less than to call a stage in vain.
#[inline(always)]
pub(crate) fn holds(condition: fn(&Scratch) -> bool) -> bool {
    scratch().is_some_and(|scratch| condition(scratch))
}

#[inline(always)]
fn shared<'a>() -> Option<&'a mut SharedMemory> {
    // SAFETY: an array's values are never freed, and this one is plain data that is valid whatever another
    // CPU writes.
    SHARED.get_ptr_mut(0).map(|shared| unsafe { &mut *shared })
}

#[inline(always)]
fn copy<K, V: Copy>(map: &HashMap<K, V>, key: &K) -> Option<V> {
    // SAFETY: the value is plain data, and stays allocated while this program runs. The read is volatile so
    // that it does not become a call of `memmove`.
    map.get_ptr(key).map(|value| unsafe { value.read_volatile() })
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

impl Settings for Maps {
    #[inline(always)]
    fn epoch(&self) -> u32 {
        shared().map_or(0, |it| it.epoch as u32)
    }

    #[inline(always)]
    fn has_listeners(&self, slot: Slot) -> bool {
        shared().is_none_or(|it| !it.unheard.contains(slot))
    }

    #[inline(always)]
    fn tracked_repairs(&self) -> u32 {
        setting(&REPAIRS_SIZE)
    }

    #[inline(always)]
    fn interface(&self, slot: Slot) -> Option<&Interface> {
        INTERFACES.get(slot.0.into()).map(|it| &it.interface).filter(|it| it.ifindex != 0)
    }

    #[inline(always)]
    fn cut_settings(&self, slot: Slot) -> CutSettings {
        INTERFACES.get(slot.0.into()).map(|it| it.cutting).unwrap_or_default()
    }

    #[inline(always)]
    fn channel_settings(&self, slot: Slot) -> ChannelSettings {
        INTERFACES.get(slot.0.into()).map(|it| it.channels).unwrap_or_default()
    }

    #[inline(always)]
    fn routing_settings(&self, slot: Slot) -> RoutingSettings {
        INTERFACES.get(slot.0.into()).map(|it| it.routing).unwrap_or_default()
    }

    #[inline(always)]
    fn admission(&self, key: &AdmissionKey) -> Option<Admission> {
        copy(&ADMISSIONS, key)
    }

    #[inline(always)]
    fn video_pids(&self, key: &StreamKey) -> Option<&VideoPids> {
        // SAFETY: the value is plain data, and stays allocated while this program runs.
        unsafe { VIDEO_PIDS.get(key) }
    }

    #[inline(always)]
    fn route(&self, key: &RouteKey) -> Option<Outputs> {
        copy(&ROUTES, key)
    }

    #[inline(always)]
    fn reverse_path(&self, source: &Address) -> Option<Outputs> {
        REVERSE_PATHS.get(Key::new(ADDRESS_BITS, *source)).copied()
    }

    #[inline(always)]
    fn rules(&self, group: &Address) -> Option<&Rules> {
        RULES.get(Key::new(ADDRESS_BITS, *group))
    }

    #[inline(always)]
    fn limit(&self, key: &GateKey) -> Option<Limit> {
        copy(&LIMITS, key)
    }

    #[inline(always)]
    fn up_rtt(&self, tsi: &Tsi) -> Rtt {
        copy(&UP_RTTS, tsi).unwrap_or(Rtt::UNKNOWN)
    }

    #[inline(always)]
    fn allowance(&self, key: &BranchKey) -> Option<Allowance> {
        copy(&ALLOWANCES, key)
    }

    #[inline(always)]
    fn need(&self, key: &NeedKey) -> Option<&Need> {
        // SAFETY: the value is plain data, and stays allocated while this program runs.
        unsafe { NEEDS.get(key) }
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
