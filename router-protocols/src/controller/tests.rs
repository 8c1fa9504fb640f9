use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use bytemuck::Zeroable;
use router_common::channel::{Admission, AdmissionKey, Channel};
use router_common::layered::{
    Gate, GateKey, Limit, Multiplex, MultiplexGate, Stream, StreamKey, VideoPids,
};
use router_common::maps::{
    Interface, InterfaceSettings, Load, Outputs, RouteKey, Rule, Rules, Slot,
};
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::quality::Account;
use router_common::repair::{
    Branch, BranchKey, HistoryKey, HistoryPage, PuntedPacket, Rtt, Session, Tsi,
};
use router_common::units::Time;
use router_common::wire::Address;

use super::routes::{INHERITANCE, Routes};
use super::schedule::IDLE_TICK;
use super::*;
use crate::link::{LinkConfig, LinkReading, TICK};
use crate::membership::Links;

const UPSTREAM: Slot = Slot(0);
const NEAR: Slot = Slot(1);
const FAR: Slot = Slot(2);
const SLOTS: [Slot; 3] = [UPSTREAM, NEAR, FAR];
const PGM_PORT: u16 = 5555;
const START: Time = Time(1);

#[derive(Default)]
struct MemoryMaps {
    routes: BTreeMap<RouteKey, Outputs>,
    streams: BTreeMap<StreamKey, Stream>,
    gates: BTreeMap<GateKey, Gate>,
    limits: BTreeMap<GateKey, Limit>,
    multiplexes: BTreeMap<StreamKey, Multiplex>,
    multiplex_gates: BTreeMap<GateKey, MultiplexGate>,
    video_pids: BTreeMap<StreamKey, VideoPids>,
    channels: BTreeMap<RouteKey, Channel>,
    admissions: BTreeMap<AdmissionKey, Admission>,
    sessions: BTreeMap<Tsi, Session>,
    branches: BTreeMap<BranchKey, Branch>,
    up_rtts: BTreeMap<Tsi, Rtt>,
    allowances: BTreeMap<BranchKey, Allowance>,
    histories: BTreeMap<HistoryKey, HistoryPage>,
    needs: BTreeMap<NeedKey, Need>,
    accounts: BTreeMap<GateKey, Account>,
    interfaces: BTreeMap<Slot, Interface>,
    rules: Option<Rules>,
    /// Whether every write of an interface fails.
    is_broken: bool,
}

macro_rules! lend {
    ($($name:ident: $key:ty => $value:ty,)*) => {
        $(fn $name(&mut self) -> &mut impl KeyedMap<$key, $value> {
            &mut self.$name
        })*
    };
}

impl MapAccess for MemoryMaps {
    lend! {
        routes: RouteKey => Outputs,
        streams: StreamKey => Stream,
        gates: GateKey => Gate,
        limits: GateKey => Limit,
        multiplexes: StreamKey => Multiplex,
        multiplex_gates: GateKey => MultiplexGate,
        video_pids: StreamKey => VideoPids,
        channels: RouteKey => Channel,
        admissions: AdmissionKey => Admission,
        sessions: Tsi => Session,
        branches: BranchKey => Branch,
        up_rtts: Tsi => Rtt,
        allowances: BranchKey => Allowance,
        histories: HistoryKey => HistoryPage,
        needs: NeedKey => Need,
        accounts: GateKey => Account,
    }

    fn rules(&self, _: Address) -> Option<&Rules> {
        self.rules.as_ref()
    }

    fn load(&self, _: Slot) -> Result<LinkReading, MapError> {
        Ok(LinkReading::default())
    }

    fn set_interface(&mut self, slot: Slot, entry: InterfaceSettings) -> Result<(), MapError> {
        if self.is_broken {
            Err("broken".into())
        } else {
            self.interfaces.set(slot, entry.interface)
        }
    }

    fn invalidate_flow_cache(&mut self) -> Result<(), MapError> {
        Ok(())
    }

    fn next_notice(&mut self) -> Option<PuntedPacket> {
        None
    }
}

fn source() -> Address {
    Ipv4Addr::new(10, 0, 0, 1).into()
}

fn group() -> Address {
    Ipv4Addr::new(239, 1, 1, 1).into()
}

fn stream_key(port: usize) -> StreamKey {
    StreamKey::new(source(), group(), port as u16)
}

fn tsi(port: usize) -> Tsi {
    Tsi { id: *b"source", port: port as u16 }
}

/// A controller with three interfaces, its maps, and a clock.
struct Rig {
    controller: Controller,
    maps: MemoryMaps,
    now: Time,
}

impl Rig {
    fn new() -> Self {
        Self::taking_over(MemoryMaps::default())
    }

    fn taking_over(mut maps: MemoryMaps) -> Self {
        maps.rules = Rules::new(&[Rule { port: PGM_PORT, reliable: 1, ..Rule::zeroed() }]);
        let config = ControllerConfig {
            links: vec![LinkConfig::default(); SLOTS.len()],
            memberships: Links { upstream: UPSTREAM.into(), ..Links::default() },
            ..ControllerConfig::default()
        };
        let mut controller = Controller::new(START, config, &mut maps);
        for slot in SLOTS {
            controller.handle_interface(START, slot, Port::default(), Interface::zeroed());
        }
        Self { controller, maps, now: START }
    }

    /// Runs one tick when `delay` has passed. Returns the time to the next tick, and the effects.
    fn tick_after(&mut self, delay: Duration) -> (Duration, Vec<Effect>) {
        self.now += delay;
        let wait = self.controller.handle_tick(self.now, &mut self.maps, Some(&BTreeMap::new()));
        (wait, std::iter::from_fn(|| self.controller.poll_effect(&mut self.maps)).collect())
    }

    /// Runs one tick, late enough that every map is read.
    fn read_all(&mut self) {
        self.tick_after(Duration::from_millis(500));
    }

    /// Adds a stream as the data plane would, with a gate at the upstream interface.
    fn add_stream(&mut self, port: usize, arrival: Slot) {
        let mut stream = Stream::zeroed();
        (stream.arrival, stream.last_seen) = (arrival, self.now);
        self.maps.streams.insert(stream_key(port), stream);
        self.maps.gates.insert(GateKey::new(stream_key(port), UPSTREAM), Gate::zeroed());
    }

    /// Adds a file transfer with entries in every map that a session can be in.
    fn add_session(&mut self, port: usize, arrival: Slot) {
        let (tsi, mut session) = (tsi(port), Session::zeroed());
        (session.source, session.group, session.udp_port) = (source(), group(), PGM_PORT);
        (session.arrival, session.last_seen) = (arrival, self.now);
        (session.mark.table, session.mark.bytes_per_second) = (1024, 1 << 20);
        self.maps.sessions.insert(tsi, session);
        self.maps.up_rtts.insert(tsi, Rtt(1000));
        for branch in SLOTS.map(|slot| BranchKey::new(tsi, slot)) {
            self.maps.branches.insert(branch, Branch::zeroed());
            self.maps.allowances.insert(branch, Allowance::OPEN);
            self.maps.needs.insert(NeedKey { branch, chunk: 7 }, Need::zeroed());
        }
    }

    /// The names of the maps that hold anything of one session.
    fn maps_with(&self, tsi: Tsi) -> Vec<&'static str> {
        let maps = [
            ("sessions", self.maps.sessions.contains_key(&tsi)),
            ("up_rtts", self.maps.up_rtts.contains_key(&tsi)),
            ("branches", self.maps.branches.keys().any(|key| key.tsi == tsi)),
            ("allowances", self.maps.allowances.keys().any(|key| key.tsi == tsi)),
            ("needs", self.maps.needs.keys().any(|key| key.branch.tsi == tsi)),
        ];
        maps.into_iter().filter_map(|(name, holds)| holds.then_some(name)).collect()
    }

    /// The interfaces for which the data plane has been told to make no new state.
    fn at_quota(&self) -> Vec<Slot> {
        SLOTS.into_iter().filter(|slot| self.maps.interfaces[slot].is_crowded != 0).collect()
    }
}

const EVERY_MAP: [&str; 5] = ["sessions", "up_rtts", "branches", "allowances", "needs"];
const NO_MAP: [&str; 0] = [];

#[test]
fn a_silent_session_leaves_nothing_behind_and_a_live_one_keeps_everything() {
    let mut rig = Rig::new();
    rig.add_session(1, UPSTREAM);
    rig.tick_after(Duration::from_secs(60));
    rig.add_session(2, UPSTREAM);
    assert_eq!(rig.maps_with(tsi(1)), EVERY_MAP);
    rig.tick_after(Duration::from_secs(60));
    assert_eq!(rig.maps_with(tsi(1)), NO_MAP);
    assert_eq!(rig.maps_with(tsi(2)), EVERY_MAP);
    let status = rig.controller.status();
    assert!(status.repair.sessions().keys().eq([&tsi(2)]));
    assert!(status.priority.transfers().keys().eq([&tsi(2)]));
}

#[test]
fn a_session_that_no_rule_covers_is_removed() {
    let mut rig = Rig::new();
    rig.add_session(1, UPSTREAM);
    rig.maps.rules = None;
    rig.read_all();
    assert_eq!(rig.maps_with(tsi(1)), NO_MAP);
}

#[test]
fn a_flood_of_streams_stops_at_its_own_quota_and_displaces_no_known_stream() {
    let mut rig = Rig::new();
    // Its key sorts first, so only being known keeps it from eviction.
    rig.add_stream(0, NEAR);
    rig.read_all();
    (1..2000).for_each(|port| rig.add_stream(port, NEAR));
    (2000..4000).for_each(|port| rig.add_stream(port, UPSTREAM));
    rig.add_stream(4000, FAR);
    rig.read_all();
    let count = |slot| rig.maps.streams.values().filter(|it| it.arrival == slot).count();
    assert_eq!(SLOTS.map(count), [2000, STREAM_QUOTA, 1]);
    assert!(rig.maps.streams.contains_key(&stream_key(0)));
    assert!(rig.maps.gates.keys().all(|key| rig.maps.streams.contains_key(&key.stream)));
    assert_eq!(rig.at_quota(), [NEAR]);

    rig.tick_after(Duration::from_secs(11));
    rig.read_all();
    assert_eq!((rig.maps.streams.len(), rig.maps.limits.len(), rig.at_quota()), (0, 0, vec![]));
}

#[test]
fn sessions_over_the_quota_are_removed_from_every_map() {
    let mut rig = Rig::new();
    (0..=SESSION_QUOTA).for_each(|port| rig.add_session(port, FAR));
    rig.read_all();
    assert_eq!(rig.maps_with(tsi(0)), NO_MAP);
    assert_eq!((rig.maps.sessions.len(), rig.at_quota()), (SESSION_QUOTA, vec![FAR]));
}

#[test]
fn a_new_controller_keeps_old_routes_for_a_while_and_drops_orphaned_limits_at_once() {
    let mut maps = MemoryMaps::default();
    maps.routes.insert(RouteKey { group: group(), source: Address::ANY }, NEAR.into());
    maps.limits.insert(GateKey::new(stream_key(1), NEAR), Limit::OPEN);
    let mut rig = Rig::taking_over(maps);
    rig.tick_after(INHERITANCE - TICK);
    assert_eq!((rig.maps.routes.len(), rig.maps.limits.len()), (1, 0));
    rig.tick_after(TICK);
    assert_eq!(rig.maps.routes.len(), 0);
}

#[test]
fn ticks_are_slow_until_there_is_traffic_and_keep_the_heartbeat_alive() {
    let mut rig = Rig::new();
    assert_eq!(rig.tick_after(Duration::ZERO).0, IDLE_TICK);
    assert!(rig.maps.interfaces[&NEAR].link.is_fresh(rig.now + 2 * IDLE_TICK));
    rig.add_stream(1, UPSTREAM);
    assert_eq!(rig.tick_after(IDLE_TICK).0, TICK);
}

#[test]
fn a_failed_write_is_reported_and_the_rest_of_the_tick_is_done() {
    let mut rig = Rig::new();
    rig.add_stream(1, UPSTREAM);
    rig.maps.is_broken = true;
    let (_, effects) = rig.tick_after(TICK);
    let is_failure = |it: &&Effect| matches!(it, Effect::Failure(MapFailure::Interface(_)));
    assert_eq!(effects.iter().filter(is_failure).count(), SLOTS.len());
    assert!(rig.maps.limits.contains_key(&GateKey::new(stream_key(1), Slot::NONE)));
}

#[test]
#[expect(deprecated, reason = "the released API has to keep working")]
fn the_released_router_runs_on_its_public_fields() {
    use router_common::units::Rate;

    use crate::repair::{Element, ElementConfig};
    use crate::router::{Action, Listeners, Router};

    let element = Element::new(ElementConfig::default(), 1);
    let mut router = Router::new(crate::Policy::Direct, &[LinkConfig::default()], None, element);
    let layered: &mut crate::layered::Controller = &mut router.layered;
    layered.set_rate(UPSTREAM, Some(Rate::kbit(800)));
    layered.handle_load(START, UPSTREAM, Load::default(), None);
    router.handle_streams(START, [(stream_key(1), Stream::zeroed())], |_, _| Listeners::Members);
    let action = router.poll_action();
    assert!(
        matches!(action, Some(Action::SetLink(UPSTREAM, link)) if link.rate == Rate::kbit(800))
    );
    assert!(router.layered.flows().contains_key(&stream_key(1)));
    assert_eq!(router.layered.monitor(UPSTREAM).unwrap().capacity(), Some(Rate::kbit(800)));
}

#[test]
fn a_leave_ends_an_inherited_route_at_once() {
    let (mut maps, key) =
        (MemoryMaps::default(), RouteKey { group: group(), source: Address::ANY });
    maps.routes.insert(key, [NEAR, FAR].into_iter().collect());
    let mut routes = Routes::inherit(START, &mut maps);
    routes.set(&mut maps, group(), [(Address::ANY, NEAR.into())].into()).unwrap();
    routes.set(&mut maps, group(), BTreeMap::new()).unwrap();
    assert_eq!(maps.routes[&key], FAR.into());
}
