//! The control loop: read the maps, let the mechanisms decide, and write the maps.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use router_common::layered::{GateKey, StreamKey};
use router_common::maps::{InterfaceSettings, Outputs, RouteKey, Slot};
use router_common::repair::{BranchKey, Rtt, Session, Tsi};
use router_common::units::{Rate, Time};

use super::channel_context::ChannelContext;
use super::config::ControllerConfig;
use super::effect::{Effect, MapFailure};
use super::maps::{KeyedMap, MapAccess};
use super::mechanisms::{Listeners, Mechanisms};
use super::quota::{self, AtQuota, CHANNEL_QUOTA, SESSION_QUOTA, STREAM_QUOTA};
use super::routes::Routes;
use super::schedule::{IDLE_TICK, METERING, ReadingTimer};
use super::status::Status;
use super::tables;
use super::writer::{self, Writer};
use crate::channel::Update;
use crate::layered::{self, Override, SAMPLE_INTERVAL, Selector, TooManyOverrides};
use crate::link::{Qdisc, TICK};
use crate::membership::{Links, Proxies};
use crate::port::Port;
use crate::repair::Element;
use crate::{ParseError, Policy};

/// The control plane of one router. The [module's documentation](super) says how to drive it.
#[derive(Debug)]
pub struct Controller {
    config: ControllerConfig,
    mechanisms: Mechanisms,
    writer: Writer,
    /// When the layered streams are next read.
    stream_timer: ReadingTimer,
    /// When the PGM sessions and the accounts of `quality` flows are next read.
    session_timer: ReadingTimer,
    /// When the channels are next read.
    channel_timer: ReadingTimer,
    /// The effects that have arisen and that [`Self::poll_effect`] has yet to return.
    effects: VecDeque<Effect>,
}

impl Controller {
    /// A controller with no interface present yet.
    ///
    /// The routes that an earlier controller has left in `maps` stay in force for a few seconds, so
    /// that a restart interrupts no stream.
    pub fn new(now: Time, config: ControllerConfig, maps: &mut impl MapAccess) -> Self {
        let mut mechanisms = start_mechanisms(now, &config, None);
        mechanisms.channels.configure(config.admitting);
        mechanisms.channels.inherit(now, maps.admissions().entries());
        Self {
            mechanisms,
            config,
            writer: Writer {
                interfaces: BTreeMap::new(),
                at_quota: AtQuota::default(),
                routes: Routes::inherit(now, maps),
            },
            stream_timer: ReadingTimer::default(),
            session_timer: ReadingTimer::default(),
            channel_timer: ReadingTimer::default(),
            effects: VecDeque::new(),
        }
    }

    /// Starts anew with `config`, but keeps the memberships, their routes, and what it knows of channels
    /// and programs. Every interface has to be described again with [`Self::handle_interface`].
    pub fn reconfigure(&mut self, now: Time, config: ControllerConfig) {
        let fresh = start_mechanisms(now, &config, self.mechanisms.proxies.take());
        let earlier = std::mem::replace(&mut self.mechanisms, fresh);
        (self.mechanisms.channels, self.mechanisms.programs) = (earlier.channels, earlier.programs);
        self.mechanisms.channels.configure(config.admitting);
        self.config = config;
        self.writer.interfaces.clear();
        self.stream_timer = ReadingTimer::default();
    }

    /// Everything that the controller knows.
    pub fn status(&self) -> Status<'_> {
        self.mechanisms.status()
    }

    /// Takes the present state of an interface. From the next tick on, the controller writes `entry`
    /// to the data plane together with what it measures of the interface's link.
    pub fn handle_interface(
        &mut self,
        now: Time,
        slot: Slot,
        port: Port,
        entry: impl Into<InterfaceSettings>,
    ) {
        self.mechanisms.handle_port(now, slot, port);
        self.writer.interfaces.insert(slot, entry.into());
    }

    /// Changes the settings of IGMP and MLD, and leaves everything else as it is.
    pub fn set_memberships(&mut self, now: Time, links: Links) {
        if links != self.config.memberships {
            self.mechanisms.proxies.iter_mut().for_each(|it| it.configure_links(now, &links));
            self.config.memberships = links;
        }
    }

    /// Takes the interfaces on which sockets on the router itself have joined each group.
    pub fn handle_local_members(&mut self, now: Time, members: &BTreeMap<IpAddr, Outputs>) {
        for proxy in self.mechanisms.proxies.iter_mut().flat_map(|it| &mut it.0) {
            proxy.handle_local_members(now, members);
        }
    }

    /// Notes that the interface in `slot` has no device.
    pub fn handle_interface_gone(&mut self, now: Time, slot: Slot) {
        self.mechanisms.handle_port(now, slot, Port::default());
        self.writer.interfaces.remove(&slot);
    }

    /// Does one round of control, and returns how soon the next round is due.
    ///
    /// `qdiscs` holds a fresh reading for each interface whose queue is its qdisc's. If the qdiscs
    /// could not be read, pass `None`: the links then keep their last readings.
    pub fn handle_tick(
        &mut self,
        now: Time,
        maps: &mut impl MapAccess,
        qdiscs: Option<&BTreeMap<Slot, Qdisc>>,
    ) -> Duration {
        if let Some(qdiscs) = qdiscs {
            let result = self.read_links(now, maps, qdiscs);
            self.report(result);
        }
        if self.stream_timer.is_due(now) {
            self.read_streams(now, maps);
        }
        if self.session_timer.is_due(now) {
            self.session_timer.restart(now, SAMPLE_INTERVAL);
            self.read_sessions(now, maps);
            self.mechanisms.handle_accounts(now, maps.accounts().entries());
        }
        if self.channel_timer.is_due(now) {
            self.read_channels(now, maps);
        }
        self.mechanisms.handle_timeout(now);
        let result = self.writer.routes.handle_timeout(now, maps);
        self.report(result);
        if self.mechanisms.is_idle() && !self.config.never_idles { IDLE_TICK } else { TICK }
    }

    /// Takes the `count` of packets that the qdisc of `slot` has dropped, ahead of a tick.
    pub fn handle_qdisc_drops(&mut self, slot: Slot, count: u32) {
        if let Some(link) = self.mechanisms.links.get_mut(slot.index()) {
            link.handle_qdisc_drops(count);
        }
    }

    /// Takes a frame that has arrived on `slot`. A frame without a control message is ignored.
    pub fn handle_frame(&mut self, now: Time, slot: Slot, frame: &[u8]) -> Result<(), ParseError> {
        self.mechanisms.handle_frame(now, slot, frame)
    }

    /// Takes one notice, which is a packet of PGM, RIST or MPEG-TS that the data plane has copied to the
    /// controller.
    /// Returns false if no notice was waiting.
    pub fn handle_next_notice(&mut self, now: Time, maps: &mut impl MapAccess) -> bool {
        let Some(record) = maps.next_notice() else { return false };
        if record.notice.table_packets != 0 {
            self.effects.extend(tables::handle_notice(
                now,
                &record,
                &mut self.mechanisms.programs,
                maps,
            ));
            return true;
        }
        let key = BranchKey::new(record.notice.tsi, record.notice.slot);
        let Some(session) = maps.sessions().get(key.tsi) else { return true };
        let below = maps.branches().get(key).map_or(Rtt::UNKNOWN, |it| it.longest_rtt.get());
        if let Err(error) = self.mechanisms.handle_notice(now, &record, &session, below) {
            self.effects.push_back(Effect::IgnoredNotice(key.tsi, error));
        }
        true
    }

    /// Changes the rate of the link beyond `slot`. Without a rate, the link's queue is its qdisc's.
    pub fn set_rate(&mut self, slot: Slot, rate: Option<Rate>) {
        if let Some(link) = self.mechanisms.links.get_mut(slot.index()) {
            link.set_rate(rate);
        }
    }

    /// Pins or caps the layers of some streams, or with `None` leaves them to the policy again. The
    /// change applies from the next reading of the streams.
    pub fn set_override(
        &mut self,
        selector: Selector,
        setting: Option<Override>,
    ) -> Result<(), TooManyOverrides> {
        self.mechanisms.layered.set_override(selector, setting)
    }

    /// Reads the layered streams and decides their limits. Ticks do this on their own schedule; call
    /// it to put a change by the operator in force at once.
    pub fn read_streams(&mut self, now: Time, maps: &mut impl MapAccess) {
        let is_known = |key: &StreamKey| self.mechanisms.layered.flows().contains_key(key);
        let (entries, upstream) = (maps.streams().entries(), self.config.memberships.upstream);
        let streams = quota::admit(entries, STREAM_QUOTA, upstream, |it| it.arrival, is_known);
        streams.evicted.iter().for_each(|&key| writer::remove_stream(maps, key));
        self.writer.at_quota.streams = streams.at_quota;
        let is_static_output = |slot: Slot, stream: &StreamKey| {
            maps.rules(stream.group).is_some_and(|it| it.outputs(&stream.source).contains(slot))
        };
        let listeners = |slot: Slot, stream: &StreamKey| {
            if self.config.signalled.contains(slot) {
                Listeners::Signalled
            } else if is_static_output(slot, stream)
                || self.writer.routes.is_inherited(stream.group)
            {
                Listeners::Unknown
            } else {
                Listeners::Members
            }
        };
        self.mechanisms.handle_streams(now, streams.admitted, listeners);
        let Mechanisms { layered, programs, .. } = &mut self.mechanisms;
        for stream in programs.expire(|stream| layered.flows().contains_key(stream)) {
            maps.video_pids().remove(stream);
        }
        if !self.stream_timer.has_run() || !streams.evicted.is_empty() {
            self.remove_orphaned_gates(maps);
        }
        self.stream_timer.restart(now, self.mechanisms.layered.sample_interval());
    }

    /// Tells the neighbours that this router is going away.
    pub fn leave(&mut self, now: Time) {
        self.mechanisms.leave(now);
    }

    /// Writes the mechanisms' decisions to `maps` until one of them takes I/O, and returns that one.
    ///
    /// Writes and effects keep their order, so the data plane is ready for the answer to a message
    /// before the message is sent. The maps are up to date once this returns `None`.
    pub fn poll_effect(&mut self, maps: &mut impl MapAccess) -> Option<Effect> {
        while self.effects.is_empty() {
            let action = self.mechanisms.poll_action()?;
            let emit = |effect| self.effects.push_back(effect);
            let result = self.writer.apply(maps, self.mechanisms.status(), action, emit);
            self.report(result);
        }
        self.effects.pop_front()
    }

    fn report(&mut self, result: Result<(), MapFailure>) {
        if let Err(failure) = result {
            self.effects.push_back(Effect::Failure(failure));
        }
    }

    fn read_links(
        &mut self,
        now: Time,
        maps: &impl MapAccess,
        qdiscs: &BTreeMap<Slot, Qdisc>,
    ) -> Result<(), MapFailure> {
        for &slot in self.writer.interfaces.keys() {
            let load = maps.load(slot).map_err(MapFailure::Load)?;
            if let Some(monitor) = self.mechanisms.links.get_mut(slot.index()) {
                let mut link = monitor.handle_load(now, load, qdiscs.get(&slot).copied());
                self.mechanisms.channels.handle_link(now, slot, monitor, &mut link.cutting);
                self.mechanisms.layered.handle_link(now, slot, monitor, link);
            }
        }
        Ok(())
    }

    /// Removes the gates and limits that belong to no known stream. Evicted streams leave such
    /// entries behind, and so may an earlier controller.
    fn remove_orphaned_gates(&self, maps: &mut impl MapAccess) {
        let is_known = |key: &GateKey| {
            let flow = self.mechanisms.layered.flows().get(&key.stream);
            flow.is_some_and(|flow| key.slot == Slot::NONE || flow.branches.contains_key(&key.slot))
        };
        maps.gates().retain(is_known);
        maps.multiplex_gates().retain(is_known);
        maps.limits().retain(is_known);
    }

    /// Reads the channels, and writes what admission control decides about them.
    fn read_channels(&mut self, now: Time, maps: &mut impl MapAccess) {
        let Mechanisms { channels, layered, proxies, links, .. } = &mut self.mechanisms;
        let (entries, upstream) = (maps.channels().entries(), self.config.memberships.upstream);
        let is_known = |key: &RouteKey| channels.all().contains_key(key);
        let read = quota::admit(entries, CHANNEL_QUOTA, upstream, |it| it.arrival, is_known);
        self.writer.at_quota.channels = read.at_quota;
        let interval = layered::sample_interval(read.admitted.len());
        let is_urgent = !self.config.admitting.is_empty();
        self.channel_timer
            .restart(now, if is_urgent { interval } else { (2 * interval).max(METERING) });
        let cuts = self.config.policy == Policy::Direct;
        let context = ChannelContext { now, layered, memberships: proxies.as_ref(), maps, cuts };
        let updates = channels.handle_readings(now, read.admitted, links, &context);
        for update in read.evicted.into_iter().map(Update::Remove).chain(updates) {
            match update {
                Update::Remove(key) => maps.channels().remove(key),
                Update::Admit(key, None) => maps.admissions().remove(key),
                Update::Admit(key, Some(admission)) => {
                    self.report(
                        maps.admissions().set(key, admission).map_err(MapFailure::Admissions),
                    );
                }
                Update::Report(change) => self.effects.push_back(Effect::AdmissionChanged(change)),
            }
        }
    }

    fn read_sessions(&mut self, now: Time, maps: &mut impl MapAccess) {
        let started = maps.sessions().entries().into_iter().filter(|(_, it)| it.is_started());
        // A session that only an earlier config covered has to go. The data plane would go on
        // steering its repairs, but would no longer follow its window.
        let is_covered = |session: &Session| {
            let rules = maps.rules(session.group);
            rules.is_some_and(|it| {
                it.reliable_for(session.protocol(), &session.source, session.udp_port).is_some()
            })
        };
        let (covered, uncovered): (Vec<_>, Vec<_>) = started.partition(|(_, it)| is_covered(it));
        let is_known = |tsi: &Tsi| self.mechanisms.repair.sessions().contains_key(tsi);
        let sessions = quota::admit(
            covered,
            SESSION_QUOTA,
            self.config.memberships.upstream,
            |it| it.arrival,
            is_known,
        );
        for tsi in uncovered.into_iter().map(|(tsi, _)| tsi).chain(sessions.evicted) {
            writer::remove_session(maps, self.mechanisms.status(), tsi);
        }
        self.writer.at_quota.sessions = sessions.at_quota;
        self.mechanisms.handle_sessions(now, sessions.admitted);
    }
}

/// The mechanisms for `config`. They start with the memberships that are `known`.
fn start_mechanisms(now: Time, config: &ControllerConfig, known: Option<Proxies>) -> Mechanisms {
    let mut proxies = config.is_proxy.then(|| known.unwrap_or_default());
    if let Some(proxies) = &mut proxies {
        proxies.configure_links(now, &config.memberships);
    }
    let element = Element::new(config.repair, config.id);
    let mut mechanisms = Mechanisms::new(config.policy, &config.links, proxies, element);
    mechanisms.quality.steps = config.steps;
    mechanisms
}
