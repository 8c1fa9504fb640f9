//! The BPF maps, in a host's memory.

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytemuck::Zeroable;
use router_common::channel::{Admission, AdmissionKey, Channel};
use router_common::layered::{
    FragmentVerdict, Gate, GateKey, Limit, Multiplex, MultiplexGate, Stream, StreamKey, VideoPids,
};
use router_common::maps::sizes::DATAGRAM_EDITS;
use router_common::maps::{
    self, ChannelSettings, Counter, CutSettings, FlowCacheEntry, HeaderRewrite, Interface,
    InterfaceSettings, LoadMut, Outputs, Reason, RouteKey, Rules, Slot, Watch,
};
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::quality::Account;
use router_common::repair::{
    Branch, BranchKey, HistoryKey, HistoryPage, Notice, PuntedPacket, Repair, RepairKey,
    ReportTimes, Rtt, Session, Tsi,
};
use router_common::wire::mpegts::DatagramEdit;
use router_common::wire::{Address, Packet};
use router_protocols::controller::{KeyedMap, MapAccess, MapError};
use router_protocols::link::LinkReading;

/// The maps that the controller writes. All sources lie upstream, and all groups have the same rules.
#[derive(Debug, Default)]
pub struct Settings {
    /// The number of times that routes have changed. A change invalidates the flow cache.
    pub epoch: u32,
    /// The interfaces, in the order of their slots.
    pub interfaces: Vec<InterfaceSettings>,
    /// The outputs for each group and source.
    pub routes: BTreeMap<RouteKey, Outputs>,
    /// The rules that apply to every group.
    pub rules: Option<Rules>,
    /// The layers of each stream that may leave by each output.
    pub limits: BTreeMap<GateKey, Limit>,
    /// The videos that the tables of each stream of MPEG-TS list.
    pub video_pids: BTreeMap<StreamKey, VideoPids>,
    /// How much of its link's queue each channel may fill at each output with admission control.
    pub admissions: BTreeMap<AdmissionKey, Admission>,
    /// The round-trip time to the next PGM node upstream, for each session.
    pub up_rtts: BTreeMap<Tsi, Rtt>,
    /// How much of each file transfer each output may forward.
    pub allowances: BTreeMap<BranchKey, Allowance>,
    /// The packets of each file that the receivers beyond each output still need.
    pub needs: BTreeMap<NeedKey, Need>,
}

impl maps::Settings for Settings {
    fn epoch(&self) -> u32 {
        self.epoch
    }

    fn interface(&self, slot: Slot) -> Option<&Interface> {
        self.interfaces.get(slot.index()).map(|entry| &entry.interface)
    }

    fn cut_settings(&self, slot: Slot) -> CutSettings {
        self.interfaces.get(slot.index()).map(|entry| entry.cutting).unwrap_or_default()
    }

    fn channel_settings(&self, slot: Slot) -> ChannelSettings {
        self.interfaces.get(slot.index()).map(|entry| entry.channels).unwrap_or_default()
    }

    fn admission(&self, key: &AdmissionKey) -> Option<Admission> {
        self.admissions.get(key).copied()
    }

    fn video_pids(&self, key: &StreamKey) -> Option<&VideoPids> {
        self.video_pids.get(key)
    }

    fn route(&self, key: &RouteKey) -> Option<Outputs> {
        self.routes.get(key).copied()
    }

    fn reverse_path(&self, _: &Address) -> Option<Outputs> {
        None
    }

    fn rules(&self, _: &Address) -> Option<&Rules> {
        self.rules.as_ref()
    }

    fn limit(&self, key: &GateKey) -> Option<Limit> {
        self.limits.get(key).copied()
    }

    fn up_rtt(&self, tsi: &Tsi) -> Rtt {
        self.up_rtts.get(tsi).copied().unwrap_or(Rtt::UNKNOWN)
    }

    fn allowance(&self, key: &BranchKey) -> Option<Allowance> {
        self.allowances.get(key).copied()
    }

    fn need(&self, key: &NeedKey) -> Option<&Need> {
        self.needs.get(key)
    }
}

/// The maps that the data plane writes.
#[derive(Debug, Default)]
pub struct State {
    /// The queue and the running totals of each link.
    pub loads: BTreeMap<Slot, LinkReading>,
    /// The state of each layered stream.
    pub streams: BTreeMap<StreamKey, Stream>,
    /// The state of each gate, which is one layered stream at one output.
    pub gates: BTreeMap<GateKey, Gate>,
    /// The state of each stream of MPEG-TS.
    pub multiplexes: BTreeMap<StreamKey, Multiplex>,
    /// The state of each stream of MPEG-TS at each output.
    pub multiplex_gates: BTreeMap<GateKey, MultiplexGate>,
    /// What has arrived of each channel.
    pub channels: BTreeMap<RouteKey, Channel>,
    /// The state of each PGM session.
    pub sessions: BTreeMap<Tsi, Session>,
    /// The state of each PGM session at each output.
    pub branches: BTreeMap<BranchKey, Branch>,
    /// The outputs that wait for the repair of each lost packet.
    pub repairs: HashMap<RepairKey, Repair>,
    /// What thinning has made of the latest packets of each stream of RIST at each output.
    pub histories: BTreeMap<HistoryKey, HistoryPage>,
    /// The state of each `quality` flow at each output.
    pub accounts: BTreeMap<GateKey, Account>,
    /// The packets that have been copied to the controller, oldest first.
    pub notices: VecDeque<PuntedPacket>,
    /// The packets that were not forwarded, counted by interface and reason.
    pub counters: BTreeMap<(Slot, Reason), Counter>,
    flow_cache: BTreeMap<u32, FlowCacheEntry>,
    report_times: BTreeMap<u32, ReportTimes>,
    /// The pending header rewrite. One is enough, because each copy leaves before the next is made.
    header_rewrite: Option<HeaderRewrite>,
    fragment_verdicts: BTreeMap<u32, FragmentVerdict>,
    datagram_edits: BTreeMap<u32, DatagramEdit>,
}

fn find<K: Ord, V: Zeroable>(
    map: &mut BTreeMap<K, V>,
    key: K,
    create: impl FnOnce() -> bool,
) -> Option<&mut V> {
    (map.contains_key(&key) || create()).then(|| map.entry(key).or_insert_with(V::zeroed))
}

impl maps::State for State {
    type SessionView = Box<Session>;

    fn load(&mut self, slot: Slot) -> Option<LoadMut<'_>> {
        let LinkReading { queue, totals, .. } = self.loads.entry(slot).or_default();
        Some(LoadMut { queue, totals })
    }

    fn count_elastic(&mut self, slot: Slot, bytes: u32) {
        self.loads.entry(slot).or_default().elastic_bytes += u64::from(bytes);
    }

    fn count_unicast(&mut self, slot: Slot, bytes: u32) {
        self.loads.entry(slot).or_default().unicast_bytes += u64::from(bytes);
    }

    fn channel(&mut self, key: &RouteKey, create: impl FnOnce() -> bool) -> Option<&mut Channel> {
        find(&mut self.channels, *key, create)
    }

    fn multiplex(&mut self, key: &StreamKey, create: bool) -> Option<&mut Multiplex> {
        find(&mut self.multiplexes, *key, || create)
    }

    fn multiplex_gate(&mut self, key: &GateKey) -> Option<&mut MultiplexGate> {
        find(&mut self.multiplex_gates, *key, || true)
    }

    fn datagram_edit(&mut self, serial: u16) -> Option<&mut DatagramEdit> {
        find(&mut self.datagram_edits, u32::from(serial) % DATAGRAM_EDITS, || true)
    }

    fn flow_cache_entry(&mut self, index: u32) -> Option<&mut FlowCacheEntry> {
        Some(self.flow_cache.entry(index).or_insert_with(FlowCacheEntry::zeroed))
    }

    fn header_rewrite(&mut self, _: u16) -> Option<&mut HeaderRewrite> {
        Some(self.header_rewrite.get_or_insert_with(HeaderRewrite::zeroed))
    }

    fn fragment_verdict(&mut self, index: u32) -> Option<&mut FragmentVerdict> {
        Some(self.fragment_verdicts.entry(index).or_insert_with(FragmentVerdict::zeroed))
    }

    fn stream(&mut self, key: &StreamKey, create: impl FnOnce() -> bool) -> Option<&mut Stream> {
        find(&mut self.streams, *key, create)
    }

    fn gate(&mut self, key: &GateKey) -> Option<&mut Gate> {
        Some(self.gates.entry(*key).or_insert_with(Gate::zeroed))
    }

    fn session(&mut self, tsi: &Tsi, create: impl FnOnce() -> bool) -> Option<&mut Session> {
        find(&mut self.sessions, *tsi, create)
    }

    fn view_session(&self, tsi: &Tsi) -> Option<Box<Session>> {
        self.sessions.get(tsi).copied().map(Box::new)
    }

    fn branch(&mut self, key: &BranchKey) -> Option<&mut Branch> {
        Some(self.branches.entry(*key).or_insert_with(Branch::zeroed))
    }

    fn repair(&mut self, key: &RepairKey, create: bool) -> Option<&mut Repair> {
        if create {
            Some(self.repairs.entry(*key).or_insert_with(Repair::zeroed))
        } else {
            self.repairs.get_mut(key)
        }
    }

    fn history(&mut self, key: &HistoryKey, create: bool) -> Option<&mut HistoryPage> {
        if create {
            Some(self.histories.entry(*key).or_insert_with(HistoryPage::zeroed))
        } else {
            self.histories.get_mut(key)
        }
    }

    fn report_time(&mut self, index: u32) -> Option<&mut ReportTimes> {
        Some(self.report_times.entry(index).or_default())
    }

    fn account(&mut self, key: &GateKey) -> Option<&mut Account> {
        Some(self.accounts.entry(*key).or_insert_with(Account::zeroed))
    }

    fn watch(&mut self) -> Option<&mut Watch> {
        None
    }

    fn notify<P: Packet + ?Sized>(&mut self, notice: &Notice, packet: &P) {
        let mut record =
            PuntedPacket { notice: *notice, size: packet.size().into(), ..PuntedPacket::zeroed() };
        self.notices.extend(packet.copy_to(&mut record.frame).map(|()| record));
    }

    fn count(&mut self, slot: Slot, reason: Reason, bytes: u32) {
        self.counters.entry((slot, reason)).or_default().add(bytes);
    }
}

/// All maps of one simulated router.
#[derive(Debug, Default)]
pub(crate) struct Tables {
    pub(crate) settings: Settings,
    pub(crate) state: State,
}

impl MapAccess for Tables {
    fn routes(&mut self) -> &mut impl KeyedMap<RouteKey, Outputs> {
        &mut self.settings.routes
    }

    fn streams(&mut self) -> &mut impl KeyedMap<StreamKey, Stream> {
        &mut self.state.streams
    }

    fn gates(&mut self) -> &mut impl KeyedMap<GateKey, Gate> {
        &mut self.state.gates
    }

    fn limits(&mut self) -> &mut impl KeyedMap<GateKey, Limit> {
        &mut self.settings.limits
    }

    fn multiplexes(&mut self) -> &mut impl KeyedMap<StreamKey, Multiplex> {
        &mut self.state.multiplexes
    }

    fn multiplex_gates(&mut self) -> &mut impl KeyedMap<GateKey, MultiplexGate> {
        &mut self.state.multiplex_gates
    }

    fn video_pids(&mut self) -> &mut impl KeyedMap<StreamKey, VideoPids> {
        &mut self.settings.video_pids
    }

    fn channels(&mut self) -> &mut impl KeyedMap<RouteKey, Channel> {
        &mut self.state.channels
    }

    fn admissions(&mut self) -> &mut impl KeyedMap<AdmissionKey, Admission> {
        &mut self.settings.admissions
    }

    fn sessions(&mut self) -> &mut impl KeyedMap<Tsi, Session> {
        &mut self.state.sessions
    }

    fn branches(&mut self) -> &mut impl KeyedMap<BranchKey, Branch> {
        &mut self.state.branches
    }

    fn up_rtts(&mut self) -> &mut impl KeyedMap<Tsi, Rtt> {
        &mut self.settings.up_rtts
    }

    fn allowances(&mut self) -> &mut impl KeyedMap<BranchKey, Allowance> {
        &mut self.settings.allowances
    }

    fn histories(&mut self) -> &mut impl KeyedMap<HistoryKey, HistoryPage> {
        &mut self.state.histories
    }

    fn needs(&mut self) -> &mut impl KeyedMap<NeedKey, Need> {
        &mut self.settings.needs
    }

    fn accounts(&mut self) -> &mut impl KeyedMap<GateKey, Account> {
        &mut self.state.accounts
    }

    fn rules(&self, _: Address) -> Option<&Rules> {
        self.settings.rules.as_ref()
    }

    fn load(&self, slot: Slot) -> Result<LinkReading, MapError> {
        Ok(self.state.loads.get(&slot).copied().unwrap_or_default())
    }

    fn set_interface(&mut self, slot: Slot, entry: InterfaceSettings) -> Result<(), MapError> {
        *self.settings.interfaces.get_mut(slot.index()).ok_or("no such interface")? = entry;
        Ok(())
    }

    fn invalidate_flow_cache(&mut self) -> Result<(), MapError> {
        self.settings.epoch += 1;
        Ok(())
    }

    fn next_notice(&mut self) -> Option<PuntedPacket> {
        self.state.notices.pop_front()
    }
}
