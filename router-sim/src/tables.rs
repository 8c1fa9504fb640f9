//! The BPF maps, in a host's memory.

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytemuck::Zeroable;
use router_common::address::Address;
use router_common::copies::Ticket;
use router_common::counter::{Counter, Reason};
use router_common::interface::{Interface, Outputs, Slot};
use router_common::layered::{Fate, Gate, GateKey, Limit, Stream, StreamKey};
use router_common::link::{Load, Loading};
use router_common::packet::Packet;
use router_common::plan::Plan;
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::quality::Account;
use router_common::repair::{
    Branch, BranchKey, Notice, Record, Repair, RepairKey, Rtt, Session, Tsi,
};
use router_common::rule::{RouteKey, Rules};
use router_common::tables;
use router_common::watch::Watch;

/// What the controller writes. All sources lie upstream, and all groups have the same rules.
#[derive(Debug, Default)]
pub struct Settings {
    /// Counts the changes of routes.
    pub epoch: u32,
    /// By slot.
    pub interfaces: Vec<Interface>,
    /// The outputs for each group and source.
    pub routes: BTreeMap<Address, BTreeMap<Address, Outputs>>,
    /// For every group.
    pub rules: Option<Rules>,
    /// What may pass each gate.
    pub limits: BTreeMap<GateKey, Limit>,
    /// The round trip to the node above in each session.
    pub up_rtts: BTreeMap<Tsi, Rtt>,
    /// What each output may have of each transfer.
    pub allowances: BTreeMap<BranchKey, Allowance>,
    /// What has been asked for there.
    pub needs: BTreeMap<NeedKey, Box<Need>>,
}

impl tables::Settings for Settings {
    fn epoch(&self) -> u32 {
        self.epoch
    }

    fn interface(&self, slot: Slot) -> Option<&Interface> {
        self.interfaces.get(slot.index())
    }

    fn route(&self, key: &RouteKey) -> Option<Outputs> {
        self.routes.get(&key.group)?.get(&key.source).copied()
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
        self.needs.get(key).map(AsRef::as_ref)
    }
}

/// What the data plane writes.
#[derive(Debug, Default)]
pub struct State {
    /// What was sent to each link.
    pub loads: BTreeMap<Slot, Load>,
    /// Each stream.
    pub streams: BTreeMap<StreamKey, Stream>,
    /// Each gate.
    pub gates: BTreeMap<GateKey, Gate>,
    /// Each PGM session.
    pub sessions: BTreeMap<Tsi, Session>,
    /// Each of them at each output.
    pub branches: BTreeMap<BranchKey, Branch>,
    /// Who waits for which packet.
    pub repairs: HashMap<RepairKey, Repair>,
    /// Each flow whose quality is shared, at each output.
    pub accounts: BTreeMap<GateKey, Account>,
    /// What has been copied to the controller.
    pub notices: VecDeque<Record>,
    /// What was not forwarded.
    pub counters: BTreeMap<(Slot, Reason), Counter>,
    plans: BTreeMap<u32, Plan>,
    /// One is enough, since no copy waits.
    ticket: Option<Ticket>,
    fates: BTreeMap<u32, Fate>,
}

fn find<K: Ord, V: Zeroable>(
    map: &mut BTreeMap<K, V>,
    key: K,
    create: impl FnOnce() -> bool,
) -> Option<&mut V> {
    (map.contains_key(&key) || create()).then(|| map.entry(key).or_insert_with(V::zeroed))
}

impl tables::State for State {
    type SessionView = Box<Session>;

    fn load(&mut self, slot: Slot) -> Option<Loading<'_>> {
        Some(self.loads.entry(slot).or_default().loading())
    }

    fn plan(&mut self, place: u32) -> Option<&mut Plan> {
        Some(self.plans.entry(place).or_insert_with(Plan::zeroed))
    }

    fn ticket(&mut self, _: u16) -> Option<&mut Ticket> {
        Some(self.ticket.get_or_insert_with(Ticket::zeroed))
    }

    fn fate(&mut self, place: u32) -> Option<&mut Fate> {
        Some(self.fates.entry(place).or_insert_with(Fate::zeroed))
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

    fn account(&mut self, key: &GateKey) -> Option<&mut Account> {
        Some(self.accounts.entry(*key).or_insert_with(Account::zeroed))
    }

    fn watch(&mut self) -> Option<&mut Watch> {
        None
    }

    fn notify<P: Packet + ?Sized>(&mut self, notice: &Notice, packet: &P) {
        let mut record = Record { notice: *notice, size: packet.size().into(), ..Record::zeroed() };
        self.notices.extend(packet.copy_to(&mut record.frame).map(|()| record));
    }

    fn count(&mut self, slot: Slot, reason: Reason, bytes: u32) {
        self.counters.entry((slot, reason)).or_default().add(bytes);
    }
}
