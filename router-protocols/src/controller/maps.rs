//! The controller's one way to the data plane's maps.

use std::collections::BTreeMap;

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

use crate::link::LinkReading;

/// Why a map could not be read or written. In the kernel, the usual reason is that it is full.
pub type MapError = Box<dyn std::error::Error + Send + Sync>;

/// The maps of one data plane: BPF maps in the daemon, and tables in memory in the simulator.
///
/// An implementation only stores and fetches. Every rule about what is written where, and when it
/// is removed, belongs to the controller.
pub trait MapAccess {
    /// The outputs with members, for each group and source.
    fn routes(&mut self) -> &mut impl KeyedMap<RouteKey, Outputs>;
    /// The state of each layered stream.
    fn streams(&mut self) -> &mut impl KeyedMap<StreamKey, Stream>;
    /// The state of each gate, which is one layered stream at one output.
    fn gates(&mut self) -> &mut impl KeyedMap<GateKey, Gate>;
    /// The layers of each stream that may leave by each output.
    fn limits(&mut self) -> &mut impl KeyedMap<GateKey, Limit>;
    /// The state of each stream of MPEG-TS.
    fn multiplexes(&mut self) -> &mut impl KeyedMap<StreamKey, Multiplex>;
    /// The state of each stream of MPEG-TS at each output.
    fn multiplex_gates(&mut self) -> &mut impl KeyedMap<GateKey, MultiplexGate>;
    /// The videos that the tables of each stream of MPEG-TS list.
    fn video_pids(&mut self) -> &mut impl KeyedMap<StreamKey, VideoPids>;
    /// What has arrived of each channel.
    fn channels(&mut self) -> &mut impl KeyedMap<RouteKey, Channel>;
    /// How much of its link's queue each channel may fill at each output with admission control.
    fn admissions(&mut self) -> &mut impl KeyedMap<AdmissionKey, Admission>;
    /// The state of each session of PGM or RIST.
    fn sessions(&mut self) -> &mut impl KeyedMap<Tsi, Session>;
    /// The state of each session of PGM or RIST at each output.
    fn branches(&mut self) -> &mut impl KeyedMap<BranchKey, Branch>;
    /// What thinning has made of the latest packets of each stream of RIST at each output.
    fn histories(&mut self) -> &mut impl KeyedMap<HistoryKey, HistoryPage>;
    /// The round-trip time to the next PGM node upstream, for each session.
    fn up_rtts(&mut self) -> &mut impl KeyedMap<Tsi, Rtt>;
    /// How much of each file transfer each output may forward.
    fn allowances(&mut self) -> &mut impl KeyedMap<BranchKey, Allowance>;
    /// The packets of each file that the receivers beyond each output still need.
    fn needs(&mut self) -> &mut impl KeyedMap<NeedKey, Need>;
    /// The state of each `quality` flow at each output.
    fn accounts(&mut self) -> &mut impl KeyedMap<GateKey, Account>;

    /// The configured rules of the longest prefix that holds `group`.
    fn rules(&self, group: Address) -> Option<&Rules>;
    /// The queue and the running totals of the link beyond the interface in `slot`.
    fn load(&self, slot: Slot) -> Result<LinkReading, MapError>;
    /// Replaces what the data plane knows about the interface in `slot`.
    fn set_interface(&mut self, slot: Slot, entry: InterfaceSettings) -> Result<(), MapError>;
    /// Makes the data plane forget its cached forwarding decisions, so that changed routes apply to
    /// flows that are under way.
    fn invalidate_flow_cache(&mut self) -> Result<(), MapError>;
    /// Takes the oldest of the packets that the data plane has copied to the controller.
    fn next_notice(&mut self) -> Option<PuntedPacket>;
}

/// One map from keys to values, as [`MapAccess`] lends it.
pub trait KeyedMap<K, V> {
    /// A copy of the value at `key`.
    fn get(&self, key: K) -> Option<V>;
    /// Adds or replaces the value at `key`.
    fn set(&mut self, key: K, value: V) -> Result<(), MapError>;
    /// Removes the value at `key`, if there is one.
    fn remove(&mut self, key: K);
    /// A copy of every entry, in any order.
    fn entries(&self) -> Vec<(K, V)>;
    /// Removes every entry whose key `keep` refuses.
    fn retain(&mut self, keep: impl Fn(&K) -> bool);
}

impl<K: Copy + Ord, V: Copy> KeyedMap<K, V> for BTreeMap<K, V> {
    fn get(&self, key: K) -> Option<V> {
        BTreeMap::get(self, &key).copied()
    }

    fn set(&mut self, key: K, value: V) -> Result<(), MapError> {
        self.insert(key, value);
        Ok(())
    }

    fn remove(&mut self, key: K) {
        BTreeMap::remove(self, &key);
    }

    fn entries(&self) -> Vec<(K, V)> {
        self.iter().map(|(&key, &value)| (key, value)).collect()
    }

    fn retain(&mut self, keep: impl Fn(&K) -> bool) {
        BTreeMap::retain(self, |key, _| keep(key));
    }
}
