//! The BPF maps, as the controller reaches them.

use bytemuck::Pod;
use router_common::channel::{Admission, AdmissionKey, Channel};
use router_common::layered::{
    Gate, GateKey, Limit, Multiplex, MultiplexGate, Stream, StreamKey, VideoPids,
};
use router_common::maps::{InterfaceSettings, Outputs, RouteKey, Rules, Slot};
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::quality::Account;
use router_common::repair::{
    Branch, BranchKey, HistoryKey, HistoryPage, PuntedPacket, Rtt, Session, Tsi,
};
use router_common::wire::Address;
use router_protocols::controller::{KeyedMap, MapAccess, MapError};
use router_protocols::link::LinkReading;

use crate::config::Config;
use crate::dataplane::{HashTable, Maps};

/// The BPF maps, lent to the controller for one call.
pub struct KernelMaps<'a> {
    maps: &'a mut Maps,
    /// The config holds a copy of the rules map, which can be read without a system call.
    config: &'a Config,
}

impl<'a> KernelMaps<'a> {
    pub fn new(maps: &'a mut Maps, config: &'a Config) -> Self {
        Self { maps, config }
    }
}

impl MapAccess for KernelMaps<'_> {
    fn routes(&mut self) -> &mut impl KeyedMap<RouteKey, Outputs> {
        &mut self.maps.routes
    }

    fn streams(&mut self) -> &mut impl KeyedMap<StreamKey, Stream> {
        &mut self.maps.streams
    }

    fn gates(&mut self) -> &mut impl KeyedMap<GateKey, Gate> {
        &mut self.maps.gates
    }

    fn limits(&mut self) -> &mut impl KeyedMap<GateKey, Limit> {
        &mut self.maps.limits
    }

    fn multiplexes(&mut self) -> &mut impl KeyedMap<StreamKey, Multiplex> {
        &mut self.maps.multiplexes
    }

    fn multiplex_gates(&mut self) -> &mut impl KeyedMap<GateKey, MultiplexGate> {
        &mut self.maps.multiplex_gates
    }

    fn video_pids(&mut self) -> &mut impl KeyedMap<StreamKey, VideoPids> {
        &mut self.maps.video_pids
    }

    fn channels(&mut self) -> &mut impl KeyedMap<RouteKey, Channel> {
        &mut self.maps.channels
    }

    fn admissions(&mut self) -> &mut impl KeyedMap<AdmissionKey, Admission> {
        &mut self.maps.admissions
    }

    fn sessions(&mut self) -> &mut impl KeyedMap<Tsi, Session> {
        &mut self.maps.sessions
    }

    fn branches(&mut self) -> &mut impl KeyedMap<BranchKey, Branch> {
        &mut self.maps.branches
    }

    fn up_rtts(&mut self) -> &mut impl KeyedMap<Tsi, Rtt> {
        &mut self.maps.up_rtts
    }

    fn allowances(&mut self) -> &mut impl KeyedMap<BranchKey, Allowance> {
        &mut self.maps.allowances
    }

    fn histories(&mut self) -> &mut impl KeyedMap<HistoryKey, HistoryPage> {
        &mut self.maps.histories
    }

    fn needs(&mut self) -> &mut impl KeyedMap<NeedKey, Need> {
        &mut self.maps.needs
    }

    fn accounts(&mut self) -> &mut impl KeyedMap<GateKey, Account> {
        &mut self.maps.accounts
    }

    fn rules(&self, group: Address) -> Option<&Rules> {
        self.config.rules_of(group)
    }

    fn load(&self, slot: Slot) -> Result<LinkReading, MapError> {
        Ok(self.maps.load(slot)?)
    }

    fn set_interface(&mut self, slot: Slot, entry: InterfaceSettings) -> Result<(), MapError> {
        Ok(self.maps.interfaces.set(slot, entry)?)
    }

    fn invalidate_flow_cache(&mut self) -> Result<(), MapError> {
        self.maps.shared.advance_epoch();
        Ok(())
    }

    fn next_notice(&mut self) -> Option<PuntedPacket> {
        self.maps.notices.next()
    }
}

impl<K: Pod, V: Pod> KeyedMap<K, V> for HashTable<K, V> {
    fn get(&self, key: K) -> Option<V> {
        HashTable::get(self, key)
    }

    fn set(&mut self, key: K, value: V) -> Result<(), MapError> {
        Ok(HashTable::set(self, key, value)?)
    }

    fn remove(&mut self, key: K) {
        HashTable::remove(self, key);
    }

    fn entries(&self) -> Vec<(K, V)> {
        HashTable::entries(self)
    }

    fn retain(&mut self, keep: impl Fn(&K) -> bool) {
        HashTable::retain(self, keep);
    }
}
