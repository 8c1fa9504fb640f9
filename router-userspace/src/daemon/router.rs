//! One running router: its state machines, and the maps and sockets that they act on.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use router_common::interface::Slot;
use router_common::layered::GateKey;
use router_common::units::Time;
use router_protocols::controller::{Controller, ControllerConfig, Effect, RateChange};
use router_protocols::layered::{Cause, Decision};
use router_protocols::link::Qdisc;
use tracing::{debug, warn};

use super::kernel_maps::KernelMaps;
use super::plane::{Occasion, Plane};
use super::sockets::Sockets;
use super::{now, topology};
use crate::config::{Config, Forwarding};
use crate::control::Setting;
use crate::decisions::{self, Journal};
use crate::diagnose::Traffic;
use crate::metrics;
use crate::netlink::{Device, Netlink};

/// A trouble that lasts is logged this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// How often the busiest sets of outputs are looked for.
const FANNING_INTERVAL: Duration = Duration::from_millis(200);
/// More would hold up the next tick.
const NOTICES_AT_ONCE: usize = 64;

pub struct Router {
    pub config: Config,
    pub netlink: Netlink,
    pub plane: Plane,
    pub controller: Controller,
    pub journal: Journal,
    pub(super) metrics: Option<metrics::Server>,
    pub(super) sockets: Sockets,
    /// The indexes of the devices that have a queue of their own.
    queued_devices: Vec<u32>,
    next_fanning: Time,
    quiet_until: Time,
}

impl Router {
    pub async fn new(
        config: Config,
        netlink: Netlink,
        mut plane: Plane,
        sockets: Sockets,
        metrics: Option<metrics::Server>,
    ) -> Result<Self> {
        let settings = controller_config(&config, plane.forwarding());
        let maps = &mut KernelMaps::new(&mut plane.maps, &config);
        let mut router = Self {
            controller: Controller::new(now(), settings, maps),
            queued_devices: Vec::new(),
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
        if self.controller.status().memberships.is_none()
            != (self.plane.forwarding() == Forwarding::Kernel)
        {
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
        self.controller
            .reconfigure(now(), controller_config(&self.config, self.plane.forwarding()));
    }

    async fn follow_plane(&mut self, deleted: &BTreeSet<u32>) -> Result<()> {
        let entries = topology::interface_entries(&self.config, &self.plane.devices);
        for (slot, _) in self.config.slots() {
            let device = self.plane.devices.get(&slot);
            if device.is_none_or(|device| deleted.contains(&device.index)) {
                self.controller.handle_interface_gone(now(), slot);
            }
            if let Some((device, &entry)) = device.zip(entries.get(&slot)) {
                self.controller.handle_interface(now(), slot, device.port, entry);
            }
        }
        self.queued_devices = self.netlink.qdiscs().await?.into_keys().collect();
        self.sockets.follow(&self.plane.devices, deleted)
    }

    /// How many joins on `slot` have found the table full.
    pub fn refused_joins(&self, slot: Slot) -> u64 {
        self.controller.status().refused_joins(slot)
    }

    pub(super) fn name(&self, slot: Slot) -> &str {
        self.config.name(slot).unwrap_or("a former interface")
    }

    /// Does one round of control, and returns how soon the next is due.
    pub async fn tick(&mut self) -> Duration {
        let qdiscs = self.read_qdiscs().await.map_err(|error| self.warn_of(Err(error))).ok();
        let (now, maps) = (now(), &mut KernelMaps::new(&mut self.plane.maps, &self.config));
        let wait = self.controller.handle_tick(now, maps, qdiscs.as_ref());
        self.flush();
        if now >= self.next_fanning {
            self.next_fanning = now + FANNING_INTERVAL;
            let result = self.plane.assign_fans();
            self.warn_of(result);
        }
        wait
    }

    /// Reads the qdiscs, unless no link takes its queue from one.
    async fn read_qdiscs(&self) -> Result<BTreeMap<Slot, Qdisc>> {
        let (status, devices) = (self.controller.status(), &self.plane.devices);
        let needs_qdisc = |(&slot, device): (&Slot, &Device)| {
            status.link(slot).is_none_or(|link| link.config().rate.is_none())
                && self.queued_devices.contains(&device.index)
        };
        // Where XDP forwards, streams never pass a qdisc.
        if self.plane.forwarding() == Forwarding::Xdp || !devices.iter().any(needs_qdisc) {
            return Ok(BTreeMap::new());
        }
        let qdiscs = self.netlink.qdiscs().await?;
        let reading =
            |(&slot, device): (&Slot, &Device)| Some((slot, qdiscs.get(&device.index)?.reading));
        Ok(devices.iter().filter_map(reading).collect())
    }

    /// Hands the controller some of the packets that the data plane has copied to it, and returns
    /// whether none are left.
    pub fn read_notices(&mut self) -> bool {
        for _ in 0..NOTICES_AT_ONCE {
            let maps = &mut KernelMaps::new(&mut self.plane.maps, &self.config);
            if !self.controller.handle_next_notice(now(), maps) {
                return true;
            }
            self.flush();
        }
        false
    }

    pub fn handle_frame(&mut self, slot: Slot, frame: &[u8]) {
        if let Err(error) = self.controller.handle_frame(now(), slot, frame) {
            debug!("ignored a message on {}: {error}", self.name(slot));
        }
        self.flush();
    }

    pub fn set(&mut self, setting: &Setting) -> Result<()> {
        setting.apply(&self.config, &mut self.controller)?;
        let maps = &mut KernelMaps::new(&mut self.plane.maps, &self.config);
        self.controller.read_streams(now(), maps);
        self.flush();
        Ok(())
    }

    /// Lets the controller write its decisions to the maps, and does the I/O that it asks for.
    fn flush(&mut self) {
        while let Some(effect) =
            self.controller.poll_effect(&mut KernelMaps::new(&mut self.plane.maps, &self.config))
        {
            let result = self.carry_out(effect);
            self.warn_of(result);
        }
    }

    fn carry_out(&mut self, effect: Effect) -> Result<()> {
        match effect {
            Effect::Frame(slot, frame) => {
                // Control messages are repeated, so one that a full or dead link drops is no trouble.
                if let Err(error) = self.sockets.send_frame(slot, &frame) {
                    debug!("cannot send on {}: {error}", self.name(slot));
                }
            }
            Effect::Datagram(to, payload) => {
                let sent = self.sockets.send_unicast(to, &payload);
                sent.with_context(|| format!("cannot signal to {to}; add a route to it"))?;
            }
            Effect::LayersChanged(Decision { gate, from, to, cause }) => {
                let action =
                    if to > from { decisions::Action::Add } else { decisions::Action::Drop };
                self.note(action, gate, [from.0.into(), to.0.into()], cause);
            }
            Effect::RateChanged(RateChange { gate, from, to, cause, .. }) => {
                self.note(decisions::Action::Limit, gate, [from.0, to.0], cause);
            }
            Effect::IgnoredNotice(tsi, error) => {
                debug!("ignored a packet of the PGM session {tsi}: {error}");
            }
            Effect::Failure(failure) => return Err(failure.into()),
            other => debug!("left undone: {other:?}"),
        }
        Ok(())
    }

    fn note(&mut self, action: decisions::Action, gate: GateKey, change: [u64; 2], cause: Cause) {
        let (Some(name), Some(link)) =
            (self.config.name(gate.slot), self.controller.status().link(gate.slot))
        else {
            return;
        };
        let capacity = link.capacity().map(|rate| format!(" of {rate}")).unwrap_or_default();
        let link = format!("load {}{capacity}, queue {} bytes", link.load(), link.queue());
        self.journal.record(action, (gate.stream, name), change, cause, &link);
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
        self.controller.leave(now());
        self.flush();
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

/// The part of `config` that concerns the controller.
fn controller_config(config: &Config, forwarding: Forwarding) -> ControllerConfig {
    let mut settings = ControllerConfig::default();
    settings.policy = config.policy;
    settings.links = config.links();
    settings.upstream = config.upstream();
    settings.downstream = config.downstream();
    settings.signalled =
        config.slots().filter(|(_, it)| it.signalled).map(|(slot, _)| slot).collect();
    settings.is_proxy = forwarding != Forwarding::Kernel;
    settings.static_joins = config.static_joins();
    settings.repair = config.repair;
    settings.id = fastrand::u32(..);
    if !settings.is_proxy && config.streams.iter().any(|stream| !stream.outputs.is_empty()) {
        warn!(
            "`outputs` has no effect where the kernel forwards; add static routes to the kernel instead"
        );
    }
    settings
}
