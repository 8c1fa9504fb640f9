//! One running router: its state machines, and the maps and sockets that they act on.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use router_common::interface::{Interface, Outputs, Slot};
use router_common::layered::{GateKey, StreamKey};
use router_common::repair::{BranchKey, Rtt, Tsi};
use router_common::units::Time;
use router_protocols::layered::SAMPLE_INTERVAL;
use router_protocols::link::TICK;
use router_protocols::membership::{Proxies, Querier};
use router_protocols::repair::Element;
use router_protocols::router::{self, Listeners, Port};
use tracing::{debug, warn};

use super::plane::{Occasion, Plane};
use super::routes::Routes;
use super::sockets::Sockets;
use super::{now, quota, topology};
use crate::config::{Config, Forwarding};
use crate::control::Setting;
use crate::decisions::Journal;
use crate::diagnose::Traffic;
use crate::metrics;
use crate::netlink::{Device, Netlink};

/// A trouble that lasts is logged this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// Well within the life of a heartbeat.
const IDLE_TICK: Duration = Duration::from_millis(100);
/// How often the busiest sets of outputs are looked for.
const FANNING_INTERVAL: Duration = Duration::from_millis(200);
/// More would hold up the next tick.
const NOTICES_AT_ONCE: usize = 64;

pub struct Router {
    pub config: Config,
    pub netlink: Netlink,
    pub plane: Plane,
    pub control: router::Router,
    pub journal: Journal,
    pub(super) metrics: Option<metrics::Server>,
    pub(super) entries: BTreeMap<Slot, Interface>,
    pub(super) routes: Routes,
    pub(super) sockets: Sockets,
    /// The indexes of the devices that have a queue of their own.
    queued_devices: Vec<u32>,
    /// The interfaces that have all the streams, or all the sessions, that they may.
    pub(super) crowded: [Outputs; 2],
    /// Of the streams; none before the first.
    next_sample: Option<Time>,
    /// Of the sessions and the flows.
    next_reading: Time,
    next_fanning: Time,
    quiet_until: Time,
}

impl Router {
    pub async fn new(
        config: Config,
        netlink: Netlink,
        plane: Plane,
        sockets: Sockets,
        metrics: Option<metrics::Server>,
    ) -> Result<Self> {
        let mut router = Self {
            control: machines(&config, plane.forwarding(), None),
            entries: BTreeMap::new(),
            routes: Routes::new(now(), &plane.maps),
            queued_devices: Vec::new(),
            crowded: [Outputs::NONE; 2],
            next_sample: None,
            next_reading: Time::ZERO,
            next_fanning: Time::ZERO,
            quiet_until: Time::ZERO,
            journal: Journal::default(),
            metrics,
            config,
            netlink,
            plane,
            sockets,
        };
        router.follow_plane(&BTreeSet::new()).await?;
        Ok(router)
    }

    /// Reads devices, routes and qdiscs anew.
    pub async fn refresh(&mut self, deleted: &BTreeSet<u32>) -> Result<()> {
        self.plane.handle_deleted(deleted);
        let result = self.plane.update(&self.config, &self.netlink, Occasion::Change).await;
        if self.control.proxies.is_none() != (self.plane.forwarding() == Forwarding::Kernel) {
            self.start_anew();
        }
        self.follow_plane(deleted).await.and(result)
    }

    /// Puts the config at `path` in force, or else keeps the present one.
    pub async fn reload(&mut self, path: &Path) -> Result<()> {
        let config = Config::load(path, &self.config.placement())?;
        let has_moved = config.metrics != self.config.metrics;
        let metrics = if has_moved { serve_metrics(&config).await? } else { None };
        if let Err(error) = self.plane.update(&config, &self.netlink, Occasion::Config).await {
            let result = self.refresh(&BTreeSet::new()).await;
            self.warn_of(result);
            return Err(error);
        }
        if has_moved {
            self.metrics = metrics;
        }
        self.config = config;
        self.start_anew();
        self.follow_plane(&BTreeSet::new()).await
    }

    /// Replaces the state machines as a restart would, but keeps the memberships.
    fn start_anew(&mut self) {
        self.control = machines(&self.config, self.plane.forwarding(), self.control.proxies.take());
        self.next_sample = None;
    }

    async fn follow_plane(&mut self, deleted: &BTreeSet<u32>) -> Result<()> {
        for (slot, _) in self.config.slots() {
            let device = self.plane.devices.get(&slot);
            if device.is_some_and(|device| deleted.contains(&device.index)) {
                self.control.handle_port(now(), slot, Port::default());
            }
            self.control.handle_port(now(), slot, device.map(|it| it.port).unwrap_or_default());
        }
        // The next tick writes them.
        self.entries = topology::interface_entries(&self.config, &self.plane.devices);
        self.queued_devices = self.netlink.qdiscs().await?.into_keys().collect();
        self.sockets.follow(&self.plane.devices, deleted)
    }

    /// How many joins on `slot` have found the table full.
    pub fn refused_joins(&self, slot: Slot) -> u64 {
        self.control.proxies.iter().flat_map(|it| it.queriers(slot)).map(Querier::refused).sum()
    }

    pub(super) fn name(&self, slot: Slot) -> &str {
        self.config.name(slot).unwrap_or("a former interface")
    }

    /// Does one round of control, and returns how soon the next is due.
    pub async fn tick(&mut self) -> Duration {
        let result = self.read_links().await;
        self.warn_of(result);
        let now = now();
        if self.next_sample.is_none_or(|due| now >= due) {
            self.read_streams(now);
        }
        if now >= self.next_reading {
            self.next_reading = now + (SAMPLE_INTERVAL - TICK / 2);
            self.read_sessions(now);
            self.control.handle_accounts(now, self.plane.maps.accounts.entries());
        }
        if now >= self.next_fanning {
            self.next_fanning = now + FANNING_INTERVAL;
            let result = self.plane.assign_fans();
            self.warn_of(result);
        }
        self.control.handle_timeout(now);
        let result = self.routes.handle_timeout(now, &mut self.plane.maps);
        self.warn_of(result);
        self.act();
        let is_idle = self.control.layered.flows().is_empty()
            && self.control.repair.sessions().is_empty()
            && self.control.quality.flows().next().is_none();
        if is_idle { IDLE_TICK } else { TICK }
    }

    async fn read_links(&mut self) -> Result<()> {
        let slots = || self.plane.devices.iter().map(|(&slot, device)| (slot, device));
        // Where XDP forwards, streams never see the qdisc.
        let reads_qdisc = |(slot, device): (Slot, &Device)| {
            let has_rate =
                self.control.layered.monitor(slot).is_some_and(|link| link.config().rate.is_some());
            !has_rate
                && self.plane.forwarding() != Forwarding::Xdp
                && self.queued_devices.contains(&device.index)
        };
        let qdiscs =
            if slots().any(reads_qdisc) { self.netlink.qdiscs().await? } else { BTreeMap::new() };
        for (slot, device) in slots() {
            let qdisc = qdiscs.get(&device.index).map(|qdisc| qdisc.reading);
            self.control.layered.handle_load(now(), slot, self.plane.maps.load(slot)?, qdisc);
        }
        Ok(())
    }

    fn read_streams(&mut self, now: Time) {
        let is_known = |key: &StreamKey| self.control.layered.flows().contains_key(key);
        let (entries, upstream) = (self.plane.maps.streams.entries(), self.config.upstream());
        let streams = quota::admit(entries, quota::STREAMS, upstream, |it| it.arrival, is_known);
        streams.evicted.iter().for_each(|&key| self.plane.maps.streams.remove(key));
        self.crowded[0] = streams.crowded;
        let listeners = |slot: Slot, stream: &StreamKey| {
            if self.config.interface(slot).is_some_and(|interface| interface.signalled) {
                Listeners::Signalled
            } else if self.config.is_static(slot, stream) || self.routes.is_inherited(stream.group)
            {
                Listeners::Unknown
            } else {
                Listeners::Members
            }
        };
        self.control.handle_streams(now, streams.admitted, listeners);
        // Half a tick early, so that jitter does not put a sample off by a whole one.
        if self
            .next_sample
            .replace(now + (self.control.layered.sample_interval() - TICK / 2))
            .is_none()
            || !streams.evicted.is_empty()
        {
            // Evicted streams, or an earlier controller, may have left gates that no flow accounts for.
            let is_known = |key: &GateKey| {
                let flow = self.control.layered.flows().get(&key.stream);
                flow.is_some_and(|flow| {
                    key.slot == Slot::NONE || flow.branches.contains_key(&key.slot)
                })
            };
            self.plane.maps.gates.retain(is_known);
            self.plane.maps.limits.retain(is_known);
        }
    }

    fn read_sessions(&mut self, now: Time) {
        // A session that an earlier controller's config covered would have its repairs steered, and
        // its window no longer followed.
        let sessions =
            self.plane.maps.sessions.entries().into_iter().filter(|(_, it)| it.is_started());
        let (covered, stray): (Vec<_>, Vec<_>) =
            sessions.partition(|(_, it)| self.config.is_reliable(it));
        let is_known = |tsi: &Tsi| self.control.repair.sessions().contains_key(tsi);
        let sessions = quota::admit(
            covered,
            quota::SESSIONS,
            self.config.upstream(),
            |it| it.arrival,
            is_known,
        );
        stray
            .into_iter()
            .map(|(tsi, _)| tsi)
            .chain(sessions.evicted)
            .for_each(|tsi| self.remove_session(tsi));
        self.crowded[1] = sessions.crowded;
        self.control.handle_sessions(now, sessions.admitted);
    }

    /// Takes some of what the data plane has copied, and returns whether that was all.
    pub fn read_notices(&mut self) -> bool {
        for _ in 0..NOTICES_AT_ONCE {
            let Some(record) = self.plane.maps.notices.next() else { return true };
            let key = BranchKey::new(record.notice.tsi, record.notice.slot);
            let Some(session) = self.plane.maps.sessions.get(key.tsi) else { continue };
            let below =
                self.plane.maps.branches.get(key).map_or(Rtt::UNKNOWN, |it| it.longest_rtt.get());
            if let Err(error) = self.control.handle_notice(now(), &record, &session, below) {
                debug!("ignored a {error} of the PGM session {}", key.tsi);
            }
            self.act();
        }
        false
    }

    pub fn handle_frame(&mut self, slot: Slot, frame: &[u8]) {
        if let Err(error) = self.control.handle_frame(now(), slot, frame) {
            debug!("ignored a {error} on {}", self.name(slot));
        }
        self.act();
    }

    pub fn set(&mut self, setting: &Setting) -> Result<()> {
        setting.apply(&self.config, &mut self.control.layered)?;
        self.read_streams(now());
        self.act();
        Ok(())
    }

    pub fn watch(&mut self, traffic: Traffic) -> Result<()> {
        Ok(self.plane.maps.swap_watch(traffic.watch()).map(drop)?)
    }

    /// The interface that the unicast route to `address` leaves by.
    pub async fn towards(&self, address: IpAddr) -> Result<Option<Slot>> {
        let routes =
            self.netlink.routes().await?.into_iter().filter(|it| it.destination.contains(&address));
        let best =
            routes.max_by_key(|it| (it.destination.prefix_len(), std::cmp::Reverse(it.metric)));
        let leads_there =
            |device: &Device| best.as_ref().is_some_and(|it| it.devices.contains(&device.index));
        Ok(self.plane.devices.iter().find(|(_, device)| leads_there(device)).map(|(&slot, _)| slot))
    }

    /// Tells the neighbours that this router is no more.
    pub fn leave(&mut self) {
        self.control.leave(now());
        self.act();
    }

    pub(super) fn warn_of(&mut self, result: Result<()>) {
        if let Err(error) = result
            && now() >= self.quiet_until
        {
            warn!("{error:#}");
            self.quiet_until = now() + WARNING_INTERVAL;
        }
    }
}

pub async fn serve_metrics(config: &Config) -> Result<Option<metrics::Server>> {
    match config.metrics {
        Some(address) => metrics::Server::bind(address).await.map(Some),
        None => Ok(None),
    }
}

/// The state machines for `config`, with the memberships that are `known`.
fn machines(config: &Config, forwarding: Forwarding, known: Option<Proxies>) -> router::Router {
    let mut proxies = (forwarding != Forwarding::Kernel).then(|| known.unwrap_or_default());
    if let Some(proxies) = &mut proxies {
        proxies.configure(now(), config.upstream(), config.downstream(), config.static_joins());
    } else if config.streams.iter().any(|stream| !stream.outputs.is_empty()) {
        warn!(
            "`outputs` has no effect where the kernel forwards; add static routes to the kernel instead"
        );
    }
    let element = Element::new(config.repair, fastrand::u32(..));
    router::Router::new(config.policy, &config.links(), proxies, element)
}
