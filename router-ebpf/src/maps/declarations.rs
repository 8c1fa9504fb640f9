//! The BPF maps, and the globals that give their sizes.

use core::ptr;

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, RingBuf};
use router_common::channel::{Admission, AdmissionKey, Channel};
use router_common::layered::{
    Gate, GateKey, Limit, Multiplex, MultiplexGate, Stream, StreamKey, VideoPids,
};
use router_common::maps::sizes::{
    DATAGRAM_EDITS, FLOW_CACHE_ENTRIES, HEADER_REWRITES, MAX_ACCOUNTS, MAX_ADMISSIONS,
    MAX_BRANCHES, MAX_CHANNELS, MAX_DEVICES, MAX_GATES, MAX_HISTORY_PAGES, MAX_LOCAL_GROUPS,
    MAX_MULTIPLEX_GATES, MAX_MULTIPLEXES, MAX_NEEDS, MAX_PREFIXES, MAX_REPAIRS, MAX_REVERSE_PATHS,
    MAX_RING_BYTES, MAX_ROUTES, MAX_SESSIONS, MAX_SETS, MAX_STREAMS,
};
use router_common::maps::{
    Counter, FlowCacheEntry, HeaderRewrite, InterfaceSettings, Outputs, Queue, Reason,
    ReplicationGroup, RouteKey, Rules, SharedMemory, Slot, TotalsEntry, Watch,
};
use router_common::pipeline::Scratch;
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::quality::Account;
use router_common::repair::{
    Branch, BranchKey, HistoryKey, HistoryPage, Repair, RepairKey, Rtt, Session, Tsi,
};
use router_common::wire::Address;
use router_common::wire::mpegts::DatagramEdit;

const SLOT_COUNT: u32 = Slot::COUNT as u32;

/// How many entries [`FLOW_CACHE`] has, which is a power of two. The loader sets this and the next.
#[unsafe(no_mangle)]
pub(super) static FLOW_CACHE_SIZE: u32 = FLOW_CACHE_ENTRIES;
/// How many entries [`REPAIRS`] has.
#[unsafe(no_mangle)]
pub(super) static REPAIRS_SIZE: u32 = MAX_REPAIRS;

#[inline(always)]
pub(super) fn setting(global: &'static u32) -> u32 {
    // SAFETY: the reference is valid. The read is volatile because the compiler takes the value to be fixed.
    unsafe { ptr::from_ref(global).read_volatile() }
}

#[map]
pub(super) static SLOTS: HashMap<u32, Slot> =
    HashMap::with_max_entries(MAX_DEVICES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static INTERFACES: Array<InterfaceSettings> = Array::with_max_entries(SLOT_COUNT, 0);
#[map]
pub(super) static SHARED: Array<SharedMemory> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[map]
pub(super) static ROUTES: HashMap<RouteKey, Outputs> =
    HashMap::with_max_entries(MAX_ROUTES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static REVERSE_PATHS: LpmTrie<Address, Outputs> =
    LpmTrie::with_max_entries(MAX_REVERSE_PATHS, 0);
#[map]
pub(super) static RULES: LpmTrie<Address, Rules> =
    LpmTrie::with_max_entries(MAX_PREFIXES + MAX_LOCAL_GROUPS, 0);
#[map]
pub(super) static LIMITS: HashMap<GateKey, Limit> =
    HashMap::with_max_entries(MAX_GATES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static VIDEO_PIDS: HashMap<StreamKey, VideoPids> =
    HashMap::with_max_entries(MAX_MULTIPLEXES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static ADMISSIONS: HashMap<AdmissionKey, Admission> =
    HashMap::with_max_entries(MAX_ADMISSIONS, BPF_F_NO_PREALLOC);

#[map]
pub(super) static QUEUES: Array<Queue> = Array::with_max_entries(SLOT_COUNT, 0);
#[map]
pub(super) static TOTALS: PerCpuArray<TotalsEntry> = PerCpuArray::with_max_entries(SLOT_COUNT, 0);
#[map]
pub(super) static FLOW_CACHE: PerCpuArray<FlowCacheEntry> =
    PerCpuArray::with_max_entries(FLOW_CACHE_ENTRIES, 0);
#[map]
pub(super) static REWRITES: PerCpuArray<HeaderRewrite> =
    PerCpuArray::with_max_entries(HEADER_REWRITES, 0);
#[map]
pub(super) static SETS: HashMap<Outputs, ReplicationGroup> =
    HashMap::with_max_entries(MAX_SETS, BPF_F_NO_PREALLOC);
#[map]
pub(super) static WATCH: Array<Watch> = Array::with_max_entries(1, 0);
#[map]
pub(super) static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);
#[map]
pub(super) static STREAMS: HashMap<StreamKey, Stream> =
    HashMap::with_max_entries(MAX_STREAMS, BPF_F_NO_PREALLOC);
#[map]
pub(super) static GATES: HashMap<GateKey, Gate> =
    HashMap::with_max_entries(MAX_GATES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static MULTIPLEXES: HashMap<StreamKey, Multiplex> =
    HashMap::with_max_entries(MAX_MULTIPLEXES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static MULTIPLEX_GATES: HashMap<GateKey, MultiplexGate> =
    HashMap::with_max_entries(MAX_MULTIPLEX_GATES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static EDITS: PerCpuArray<DatagramEdit> =
    PerCpuArray::with_max_entries(DATAGRAM_EDITS, 0);
#[map]
pub(super) static CHANNELS: HashMap<RouteKey, Channel> =
    HashMap::with_max_entries(MAX_CHANNELS, BPF_F_NO_PREALLOC);
#[map]
pub(super) static UP_RTTS: HashMap<Tsi, Rtt> =
    HashMap::with_max_entries(MAX_SESSIONS, BPF_F_NO_PREALLOC);
#[map]
pub(super) static ALLOWANCES: HashMap<BranchKey, Allowance> =
    HashMap::with_max_entries(MAX_BRANCHES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static NEEDS: HashMap<NeedKey, Need> =
    HashMap::with_max_entries(MAX_NEEDS, BPF_F_NO_PREALLOC);
#[map]
pub(super) static SESSIONS: HashMap<Tsi, Session> =
    HashMap::with_max_entries(MAX_SESSIONS, BPF_F_NO_PREALLOC);
#[map]
pub(super) static BRANCHES: HashMap<BranchKey, Branch> =
    HashMap::with_max_entries(MAX_BRANCHES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static REPAIRS: LruHashMap<RepairKey, Repair> =
    LruHashMap::with_max_entries(MAX_REPAIRS, 0);
#[map]
pub(super) static HISTORIES: HashMap<HistoryKey, HistoryPage> =
    HashMap::with_max_entries(MAX_HISTORY_PAGES, BPF_F_NO_PREALLOC);
#[map]
pub(super) static ACCOUNTS: HashMap<GateKey, Account> =
    HashMap::with_max_entries(MAX_ACCOUNTS, BPF_F_NO_PREALLOC);
#[map]
pub(super) static NOTICES: RingBuf = RingBuf::with_byte_size(MAX_RING_BYTES, 0);
#[map]
pub(super) static COUNTERS: PerCpuArray<Counter> =
    PerCpuArray::with_max_entries(Reason::COUNTERS, 0);
