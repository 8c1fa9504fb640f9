//! The state of the daemon: the controller, and the maps and sockets that do its I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use router_common::maps::Slot;
use router_common::units::Time;
use router_protocols::controller::{Controller, ControllerConfig, Effect};
use router_protocols::link::Qdisc;
use tracing::{debug, info, warn};

use super::attachment::{Attachment, Occasion};
use super::clock::now;
use super::decision_log::{DecisionLog, LimitChange};
use super::kernel_maps::KernelMaps;
use super::memory::{self, Tidying};
use super::sockets::{Frames, Sockets};
use super::{alarms, setting, topology};
use crate::config::{Config, Forwarding, Origin, Subnets};
use crate::control::explanation::Explanation;
use crate::control::{Setting, Traffic};
use crate::dataplane::Pins;
use crate::netlink::{Device, Netlink};
use crate::status::RouterStatus;
use crate::{diagnose, metrics};

/// After a warning, further warnings are left out for this long, so that a lasting trouble does not
/// flood the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// How often the replication groups are given anew to the busiest sets of outputs, the router's own
/// memberships are read, and the drivers are checked.
const UPKEEP_INTERVAL: Duration = Duration::from_millis(200);
/// The most notices that are read in one go. Reading more would hold up the next tick.
const NOTICES_AT_ONCE: usize = 64;

/// One running router.
pub struct Daemon {
    pub config: Config,
    pub attachment: Attachment,
    pub decisions: DecisionLog,
    /// The server for Prometheus, if the config asks for one.
    pub metrics: Option<metrics::Server>,
    controller: Controller,
    netlink: Netlink,
    sockets: Sockets,
    /// The subnets of each interface when the controller was last told of them.
    subnets: Subnets,
    /// When [`Self::upkeep`] is next due.
    next_upkeep: Time,
    /// Until when warnings are left out of the log.
    quiet_until: Time,
    tidying: Tidying,
}

impl Daemon {
    /// Attaches to the interfaces of the config of `origin`, or takes over from an earlier run. Returns
    /// the daemon, and the control messages that arrive for it.
    pub async fn start(origin: &Origin, pins: Pins) -> Result<(Self, Frames)> {
        let config =
            Config::of(origin, &pins.read_record().map(|it| it.slots).unwrap_or_default())?;
        let (netlink, (sockets, frames)) = (Netlink::connect()?, Sockets::open()?);
        let metrics = serve_metrics(&config).await?;
        let mut attachment = Attachment::open(&config, &netlink, pins).await?;
        let settings = controller_config(&config, &attachment);
        let maps = &mut KernelMaps::new(&mut attachment.maps, &config);
        let mut daemon = Self {
            controller: Controller::new(now(), settings, maps),
            subnets: topology::subnets(&attachment.devices),
            next_upkeep: Time::ZERO,
            quiet_until: Time::ZERO,
            tidying: Tidying::default(),
            decisions: DecisionLog::default(),
            metrics,
            config,
            netlink,
            attachment,
            sockets,
        };
        daemon.follow_devices(&BTreeSet::new())?;
        Ok((daemon, frames))
    }

    /// The router's present state, for reports.
    pub fn status(&self) -> RouterStatus<'_> {
        RouterStatus {
            now: now(),
            controller: self.controller.status(),
            config: &self.config,
            forwarding: self.attachment.forwarding(),
            devices: &self.attachment.devices,
            maps: &self.attachment.maps,
        }
    }

    /// Reads devices and qdiscs anew. `deleted` holds the indexes of the devices that have been
    /// deleted since the last call.
    pub async fn refresh(&mut self, deleted: &BTreeSet<u32>) -> Result<()> {
        self.attachment.handle_deleted(deleted);
        let result = self.attachment.update(&self.config, &self.netlink, Occasion::Change).await;
        if self.controller.status().memberships.is_none()
            != (self.attachment.forwarding() == Forwarding::Kernel)
        {
            self.start_anew();
        }
        self.follow_devices(deleted).and(result)
    }

    /// Puts the config of `origin` in force, or else keeps the present one.
    pub async fn reload(&mut self, origin: &Origin) -> Result<()> {
        let config = Config::of(origin, &self.config.placement())?;
        let has_moved = config.metrics != self.config.metrics;
        let metrics = if has_moved { serve_metrics(&config).await? } else { None };
        if let Err(error) = self.attachment.update(&config, &self.netlink, Occasion::Config).await {
            let result = self.refresh(&BTreeSet::new()).await;
            self.warn_of(result);
            return Err(error);
        }
        if has_moved {
            self.metrics = metrics;
        }
        if config.tables != self.config.tables {
            info!("the tables keep their sizes until weir is restarted, which loses no packet");
        }
        self.config = config;
        self.start_anew();
        self.follow_devices(&BTreeSet::new())
    }

    /// Resets the controller as a restart would, except that it keeps the memberships.
    fn start_anew(&mut self) {
        self.controller.reconfigure(now(), controller_config(&self.config, &self.attachment));
    }

    /// Brings the controller and the sockets up to date with the attached devices.
    fn follow_devices(&mut self, deleted: &BTreeSet<u32>) -> Result<()> {
        self.tidying.handle_work(now());
        let entries = topology::interface_entries(&self.config, &self.attachment.devices);
        let interrupted = self.attachment.take_interrupted();
        for (slot, _) in self.config.slots() {
            let device = self.attachment.devices.get(&slot);
            if device.is_none() || interrupted.contains(slot) {
                self.controller.handle_interface_gone(now(), slot);
            }
            if let Some((device, &entry)) = device.zip(entries.get(&slot)) {
                self.controller.handle_interface(now(), slot, device.port, entry);
            }
        }
        let subnets = topology::subnets(&self.attachment.devices);
        if subnets != self.subnets {
            self.controller.set_memberships(now(), self.config.memberships(&subnets));
            self.subnets = subnets;
        }
        self.controller.handle_local_members(now(), &self.attachment.local_groups.interfaces());
        self.sockets.follow(&self.attachment.devices, deleted, self.attachment.forwarding())
    }

    fn name(&self, slot: Slot) -> &str {
        self.config.name(slot).unwrap_or("a former interface")
    }

    /// Does one round of control, and returns how soon the next is due.
    pub async fn tick(&mut self) -> Duration {
        let qdiscs = self.read_qdiscs().await.map_err(|error| self.warn_of(Err(error))).ok();
        let (now, maps) = (now(), &mut KernelMaps::new(&mut self.attachment.maps, &self.config));
        let wait = self.controller.handle_tick(now, maps, qdiscs.as_ref());
        self.flush();
        if now >= self.next_upkeep {
            self.next_upkeep = now + UPKEEP_INTERVAL;
            let result = self.upkeep(now).await;
            self.warn_of(result);
        }
        wait
    }

    /// Follows what the kernel does not announce.
    async fn upkeep(&mut self, now: Time) -> Result<()> {
        let regrouped = self.attachment.assign_replication_groups();
        if self.attachment.check_drivers(now, &self.config)? {
            self.refresh(&BTreeSet::new()).await?;
        }
        if self.attachment.follow_local_groups(&self.config)? {
            self.tidying.handle_work(now);
            self.controller.handle_local_members(now, &self.attachment.local_groups.interfaces());
        }
        if self.tidying.take_due(now) {
            self.attachment.shed()?;
            memory::release_unused();
        }
        regrouped
    }

    /// Reads the qdiscs, unless no link takes its queue from one.
    async fn read_qdiscs(&mut self) -> Result<BTreeMap<Slot, Qdisc>> {
        let (status, devices) = (self.controller.status(), &self.attachment.devices);
        let needs_qdisc = |(&slot, device): (&Slot, &Device)| {
            status.link(slot).is_none_or(|link| link.config().rate.is_none())
                && self.attachment.qdiscs.queued.contains(&device.index)
        };
        // Where XDP forwards, streams never pass a qdisc.
        if self.attachment.forwarding() == Forwarding::Xdp || !devices.iter().any(needs_qdisc) {
            return Ok(BTreeMap::new());
        }
        let qdiscs = self.netlink.qdiscs().await?;
        let mut readings = BTreeMap::new();
        for (&slot, device) in devices {
            if let Some(qdisc) = qdiscs.get(&device.index) {
                self.controller.handle_qdisc_drops(slot, qdisc.drops);
                readings.insert(slot, qdisc.reading);
            }
        }
        Ok(readings)
    }

    /// Hands the controller some of the packets that the data plane has copied to it, and returns
    /// whether none are left.
    pub fn read_notices(&mut self) -> bool {
        for _ in 0..NOTICES_AT_ONCE {
            let maps = &mut KernelMaps::new(&mut self.attachment.maps, &self.config);
            if !self.controller.handle_next_notice(now(), maps) {
                return true;
            }
            self.flush();
        }
        false
    }

    /// Hands the controller a control message that has arrived on `slot`.
    pub fn handle_frame(&mut self, slot: Slot, frame: &[u8]) {
        if let Err(error) = self.controller.handle_frame(now(), slot, frame) {
            debug!("ignored a message on {}: {error}", self.name(slot));
        }
        self.flush();
    }

    /// Puts a change by `weir set` in force at once.
    pub fn set(&mut self, setting: &Setting) -> Result<()> {
        setting::apply(setting, &self.config, &mut self.controller)?;
        let maps = &mut KernelMaps::new(&mut self.attachment.maps, &self.config);
        self.controller.read_streams(now(), maps);
        self.flush();
        Ok(())
    }

    /// Lets the controller write its decisions to the maps, and does the I/O that it asks for.
    fn flush(&mut self) {
        while let Some(effect) = self
            .controller
            .poll_effect(&mut KernelMaps::new(&mut self.attachment.maps, &self.config))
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
            Effect::LayersChanged(decision) => self.record(decision.into()),
            Effect::RateChanged(change) => self.record(change.into()),
            Effect::IgnoredNotice(tsi, error) => {
                debug!("ignored a packet of the PGM session {tsi}: {error}");
            }
            Effect::IgnoredTable(stream, error) => debug!("ignored a table of {stream}: {error}"),
            Effect::AdmissionChanged(change) => alarms::log_admission(self.status(), change),
            Effect::Failure(failure) => return Err(failure.into()),
            other => debug!("left undone: {other:?}"),
        }
        Ok(())
    }

    fn record(&mut self, change: LimitChange) {
        let slot = change.gate.slot;
        if let Some((name, link)) = self.config.name(slot).zip(self.controller.status().link(slot))
        {
            self.decisions.record(change, name, link);
        }
    }

    /// Has the data plane start to record `traffic`.
    pub fn watch(&mut self, traffic: Traffic) -> Result<()> {
        Ok(self.attachment.maps.swap_watch(traffic.watch()).map(drop)?)
    }

    /// Ends the recording of `traffic`, and explains what has become of it.
    pub fn explain(&mut self, traffic: Traffic) -> Result<Explanation> {
        let watch = self.attachment.maps.swap_watch(Zeroable::zeroed())?;
        let towards_source = self.towards(traffic.source);
        diagnose::explain(self.status(), traffic, watch, towards_source)
    }

    /// The interface that the unicast route to `address` leaves by.
    fn towards(&self, address: IpAddr) -> Option<Slot> {
        let indexes = self.attachment.reverse_paths.towards(address);
        let mut devices = self.attachment.devices.iter();
        devices.find(|(_, device)| indexes.contains(&device.index)).map(|(&slot, _)| slot)
    }

    /// Tells the neighbours that this router is going away, and takes its programs off the interfaces.
    pub async fn detach(mut self) -> Result<()> {
        self.controller.leave(now());
        self.flush();
        self.attachment.detach(&self.netlink).await
    }

    /// Logs the error in `result`, if there is one and no other has been logged lately.
    pub fn warn_of(&mut self, result: Result<()>) {
        if let Err(error) = result
            && now() >= self.quiet_until
        {
            warn!("{error:#}");
            self.quiet_until = now() + WARNING_INTERVAL;
        }
    }
}

async fn serve_metrics(config: &Config) -> Result<Option<metrics::Server>> {
    match config.metrics {
        Some(address) => metrics::Server::bind(address).await.map(Some),
        None => Ok(None),
    }
}

/// The part of `config` that concerns the controller.
fn controller_config(config: &Config, attachment: &Attachment) -> ControllerConfig {
    let mut settings = ControllerConfig::default();
    settings.policy = config.policy;
    settings.links = config.links();
    settings.memberships = config.memberships(&topology::subnets(&attachment.devices));
    settings.signalled = config.those(|it| it.signalled);
    settings.admitting = config.those(|it| it.admission);
    settings.is_proxy = attachment.forwarding() != Forwarding::Kernel;
    settings.repair = config.repair;
    settings.id = fastrand::u32(..);
    if !settings.is_proxy && config.has_routing_keys() {
        warn!(
            "`outputs`, `join`, and the keys about IGMP, groups, sources and TTLs have no effect where the \
             kernel forwards; set those in the bridge or in the routing daemon"
        );
    }
    settings
}
