//! The BPF maps, with router-common's types.

use std::mem::offset_of;
use std::os::fd::{AsFd, OwnedFd};
use std::slice::{from_mut, from_ref};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{self, DevMap, IterableMap, Map, MapData, MapError, PerCpuArray, RingBuf};
use bytemuck::{Pod, cast_slice, cast_slice_mut};
use router_common::channel::{Admission, AdmissionKey, Channel};
use router_common::layered::{
    Gate, GateKey, Limit, Multiplex, MultiplexGate, Stream, StreamKey, VideoPids,
};
use router_common::maps::sizes::REPLICATION_GROUPS;
use router_common::maps::{
    Counter, InterfaceSettings, Outputs, Queue, Reason, ReplicationGroup, RouteKey, Rules,
    SharedMemory, Slot, TotalsEntry, Watch,
};
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::quality::Account;
use router_common::repair::{
    Branch, BranchKey, HistoryKey, HistoryPage, PuntedPacket, Repair, RepairKey, Rtt, Session, Tsi,
};
use router_protocols::link::LinkReading;

use super::plain::Plain;
use super::prefixes::Prefixes;
use super::shared::Shared;
use super::syscall;
use super::table::HashTable;

pub struct PerSlot<V: Pod>(maps::Array<MapData, Plain<V>>);

impl<V: Pod> PerSlot<V> {
    pub fn get(&self, slot: Slot) -> Result<V, MapError> {
        self.0.get(&slot.0.into(), 0).map(|value| value.0)
    }

    pub fn set(&mut self, slot: Slot, value: V) -> Result<(), MapError> {
        self.0.set(slot.0.into(), Plain(value), 0)
    }
}

pub struct Single<V: Pod>(maps::Array<MapData, Plain<V>>);

/// An array of totals that each CPU keeps for itself. A value has to consist of 64-bit counts.
pub struct PerCpu<V: Pod>(PerCpuArray<MapData, Plain<V>>);

impl<V: Pod> PerCpu<V> {
    pub(super) fn new(map: Map) -> Result<Self, MapError> {
        map.try_into().map(Self)
    }

    pub(super) fn sum(&self, index: u32) -> Result<V, MapError> {
        let mut sum = V::zeroed();
        for own in self.0.get(&index, 0)?.iter() {
            let (sums, counts): (&mut [u64], &[u64]) =
                (cast_slice_mut(from_mut(&mut sum)), cast_slice(from_ref(&own.0)));
            sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum = sum.wrapping_add(*count));
        }
        Ok(sum)
    }

    /// Sets the entry at `index` so that its sum over all CPUs is `sum`.
    pub(super) fn set(&mut self, index: u32, sum: V) -> Result<()> {
        let mut values =
            vec![Plain(V::zeroed()); aya::util::nr_cpus().map_err(|(_, error)| error)?];
        values[0] = Plain(sum);
        Ok(self.0.set(index, values.try_into()?, 0)?)
    }
}

impl PerCpu<Counter> {
    pub fn get(&self, slot: Slot, reason: Reason) -> Result<Counter, MapError> {
        self.sum(reason.counter(slot))
    }

    /// Counts what the data plane could not count itself.
    pub fn add(&mut self, slot: Slot, reason: Reason, more: Counter) -> Result<()> {
        let Counter { packets, bytes } = self.get(slot, reason)?;
        let sum = Counter { packets: packets + more.packets, bytes: bytes + more.bytes };
        self.set(reason.counter(slot), sum)
    }
}

impl Maps {
    /// The queue and the totals of the link beyond the interface in `slot`.
    pub fn load(&self, slot: Slot) -> Result<LinkReading, MapError> {
        Ok(LinkReading::new(self.queues.get(slot)?, self.totals_of(slot)?))
    }

    /// All that has been counted as sent to the interface in `slot`.
    pub fn totals_of(&self, slot: Slot) -> Result<TotalsEntry, MapError> {
        self.totals.sum(slot.0.into())
    }

    /// Forgets what an earlier interface in `slot` has counted.
    pub fn clear_counts(&mut self, slot: Slot) -> Result<()> {
        Reason::ALL
            .iter()
            .try_for_each(|reason| self.counters.set(reason.counter(slot), Counter::default()))?;
        self.totals.set(slot.0.into(), TotalsEntry::default())?;
        Ok(self.queues.set(slot, Queue::default())?)
    }

    /// Has the data plane record what `watch` names, and returns what it has recorded so far.
    pub fn swap_watch(&mut self, watch: Watch) -> Result<Watch, MapError> {
        let before = self.watch.0.get(&0, 0)?.0;
        self.watch.0.set(0, Plain(watch), 0)?;
        self.shared.advance_epoch();
        Ok(before)
    }

    /// Has XDP make no more copies for `slot`.
    pub fn remove_device(&mut self, slot: Slot) {
        vacate(&self.devices, slot.0.into());
    }
}

pub(super) fn vacate(devices: &DevMap<MapData>, place: u32) {
    // This fails for an entry that is empty already.
    let _ = syscall::remove_device(IterableMap::<u32, _>::map(devices).fd().as_fd(), place);
}

/// The packets that the data plane copies to the controller.
pub struct Notices(RingBuf<MapData>);

impl Notices {
    pub fn next(&mut self) -> Option<PuntedPacket> {
        bytemuck::try_pod_read_unaligned(&self.0.next()?).ok()
    }

    /// A descriptor that becomes readable when a packet is waiting.
    pub fn descriptor(&self) -> std::io::Result<OwnedFd> {
        self.0.as_fd().try_clone_to_owned()
    }
}

fn replication_group_names() -> impl Iterator<Item = String> {
    (1..=REPLICATION_GROUPS).map(|number| format!("REPLICATION_{number}"))
}

macro_rules! maps {
    ($($field:ident: $name:literal $kind:ty $([$front:ident])? $(= $wrap:expr)?,)*) => {
        pub struct Maps {
            $(pub $field: $kind,)*
            pub shared: Shared,
            pub(super) replication_groups: Vec<DevMap<MapData>>,
        }

        impl Maps {
            /// The names of the maps that are pinned.
            pub(super) fn names() -> impl Iterator<Item = String> {
                [$($name,)* "SHARED", "REWRITES", "EDITS", "SCRATCH", "BATCH", "AYA_LOGS"].into_iter().map(Into::into).chain(replication_group_names())
            }

            pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self> {
                let mut take = |name: &str| -> Result<Map> { ebpf.take_map(name).context("missing map") };
                let replication_groups = replication_group_names().map(|name| Ok(take(&name)?.try_into()?)).collect::<Result<_>>()?;
                let shared = Shared::new(take("SHARED")?)?;
                let mut maps = Self { $($field: $($wrap)?(take($name)?.try_into().context($name)?),)* shared, replication_groups };
                $($(
                    // SAFETY: the offset is that of the field.
                    maps.$field.front = Some(unsafe { maps.shared.front(offset_of!(SharedMemory, $front), |it| &it.$front) });
                )?)*
                Ok(maps)
            }
        }
    };
}

maps! {
    slots: "SLOTS" HashTable<u32, Slot>,
    interfaces: "INTERFACES" PerSlot<InterfaceSettings> = PerSlot,
    devices: "DEVICES" DevMap<MapData>,
    routes: "ROUTES" HashTable<RouteKey, Outputs>,
    reverse_paths: "REVERSE_PATHS" Prefixes<Outputs> = Prefixes,
    rules: "RULES" Prefixes<Rules> = Prefixes,
    limits: "LIMITS" HashTable<GateKey, Limit>,
    watch: "WATCH" Single<Watch> = Single,
    sets: "SETS" HashTable<Outputs, ReplicationGroup> [sets],
    queues: "QUEUES" PerSlot<Queue> = PerSlot,
    totals: "TOTALS" PerCpu<TotalsEntry> = PerCpu,
    streams: "STREAMS" HashTable<StreamKey, Stream> [streams],
    gates: "GATES" HashTable<GateKey, Gate> [gates],
    multiplexes: "MULTIPLEXES" HashTable<StreamKey, Multiplex>,
    multiplex_gates: "MULTIPLEX_GATES" HashTable<GateKey, MultiplexGate>,
    video_pids: "VIDEO_PIDS" HashTable<StreamKey, VideoPids>,
    channels: "CHANNELS" HashTable<RouteKey, Channel> [channels],
    admissions: "ADMISSIONS" HashTable<AdmissionKey, Admission>,
    up_rtts: "UP_RTTS" HashTable<Tsi, Rtt>,
    allowances: "ALLOWANCES" HashTable<BranchKey, Allowance>,
    needs: "NEEDS" HashTable<NeedKey, Need>,
    sessions: "SESSIONS" HashTable<Tsi, Session> [sessions],
    branches: "BRANCHES" HashTable<BranchKey, Branch> [branches],
    repairs: "REPAIRS" HashTable<RepairKey, Repair>,
    histories: "HISTORIES" HashTable<HistoryKey, HistoryPage>,
    accounts: "ACCOUNTS" HashTable<GateKey, Account>,
    notices: "NOTICES" Notices = Notices,
    counters: "COUNTERS" PerCpu<Counter> = PerCpu,
}
