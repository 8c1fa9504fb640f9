//! Keeps the data plane in step with the config and with the machine's devices.
//!
//! Whatever is new is put in place before what is old is taken away, so forwarding has no gap.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytemuck::Zeroable;
use router_common::maps::{Interface, Outputs, Slot};
use tokio::time::Instant;
use tracing::{info, warn};

use super::mode;
use super::topology::{self, Devices};
use crate::config::{Config, Forwarding};
use crate::dataplane::migration::{self, OLD_LAYOUT};
use crate::dataplane::{AttachRecord, Hooks, Maps, Pins, Programs, Touched};
use crate::netlink::{self, Device, Netlink};
use crate::{machine, terminal};

/// After an upgrade that changes the layout of the maps, the old programs go on forwarding for this
/// long. Meanwhile the members answer the first queries, which fills the new route map.
const RELEARNING: Duration = Duration::from_millis(2500);

/// Why the attachment is brought up to date.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// A config is to be put in force. Any trouble is an error.
    Config,
    /// The machine has changed. A device that gives trouble is left out.
    Change,
}

/// The programs and maps of one router, and their attachment to the machine's devices.
pub struct Attachment {
    pub maps: Maps,
    /// The devices of the configured interfaces that exist and that weir could attach to.
    pub devices: Devices,
    /// Until when the programs of an earlier layout of the maps go on forwarding, during an upgrade.
    pub relearning: Option<Instant>,
    programs: Programs,
    pins: Pins,
    record: AttachRecord,
    /// The forwarding mode whose programs this process has put on each device, by the device's index.
    attached: BTreeMap<u32, Forwarding>,
    /// What has been logged about interfaces that are not in use.
    troubles: BTreeSet<String>,
}

impl Attachment {
    /// Attaches to every configured interface that exists or, after an error, to none. If an earlier run
    /// has left programs and maps behind, they are taken over.
    pub async fn open(config: &Config, netlink: &Netlink, pins: Pins) -> Result<Self> {
        let earlier = pins.read_record().filter(|_| pins.is_mounted());
        ensure!(
            earlier.as_ref().is_none_or(AttachRecord::is_of_this_namespace),
            "this state directory belongs to a router in another network namespace; \
             run `weir detach` on it, or use another --state-dir"
        );
        let is_foreign = earlier.as_ref().is_some_and(|record| !record.has_our_layout());
        match &earlier {
            None => detach(netlink, &pins).await.and_then(|()| pins.mount())?,
            Some(_) if is_foreign => pins.remove_maps(true)?,
            Some(_) => {}
        }
        if earlier.as_ref().is_some_and(|record| record.has_layout(OLD_LAYOUT)) {
            migration::share(&pins.maps_of(OLD_LAYOUT), &pins.maps())?;
        }
        let (programs, maps) = match Programs::load(Some(&pins.maps())) {
            Err(error) if earlier.is_none() => return pins.remove().and(Err(error)),
            result => result?,
        };
        let mut attachment = Self {
            record: earlier.clone().unwrap_or(AttachRecord::new(Forwarding::Xdp)),
            relearning: is_foreign.then(|| Instant::now() + RELEARNING),
            devices: Devices::new(),
            attached: BTreeMap::new(),
            troubles: BTreeSet::new(),
            maps,
            programs,
            pins,
        };
        let result = attachment.update(config, netlink, Occasion::Config).await;
        match (result.and_then(|()| attachment.programs.forward_log()), earlier) {
            (Err(error), None) => return attachment.detach(netlink).await.and(Err(error)),
            (Err(error), Some(_)) => return Err(error),
            (Ok(()), None) => {}
            (Ok(()), Some(_)) if is_foreign => {
                info!("an earlier weir's programs forward until the members are known");
            }
            (Ok(()), Some(_)) => info!("taken over from an earlier run"),
        }
        Ok(attachment)
    }

    pub fn forwarding(&self) -> Forwarding {
        self.record.forwarding
    }

    /// Gives the replication groups to the busiest sets of outputs. Call it a few times a second.
    pub fn assign_replication_groups(&mut self) -> Result<()> {
        if self.forwarding() != Forwarding::Xdp || self.attached.is_empty() {
            return Ok(());
        }
        let index = |slot| self.devices.get(&slot).map(|device| device.index);
        self.maps.assign_replication_groups(index, self.programs.xdp("weir_xdp_out")?.fd()?)
    }

    /// Notes devices that have been deleted, and whose indexes may since have been given to others.
    pub fn handle_deleted(&mut self, deleted: &BTreeSet<u32>) {
        self.attached.retain(|index, _| !deleted.contains(index));
    }

    /// Brings the maps and the programs in line with `config` and with the machine's present devices.
    pub async fn update(
        &mut self,
        config: &Config,
        netlink: &Netlink,
        occasion: Occasion,
    ) -> Result<()> {
        let all = netlink.devices().await?;
        let (mut devices, mut troubles) = (Devices::new(), BTreeSet::new());
        for (slot, interface) in config.slots() {
            match machine::find_device(&interface.name, &all) {
                Ok(device) => drop(devices.insert(slot, device)),
                Err(error) => {
                    troubles.insert(format!(
                        "{}: {error}; weir does without it meanwhile",
                        interface.place
                    ));
                }
            }
        }
        let is_due = self.relearning.is_none_or(|until| Instant::now() >= until);
        let outcome = self.install(config, netlink, &mut devices, &all, is_due, occasion).await;
        troubles.extend(outcome?);
        troubles
            .difference(&self.troubles)
            .for_each(|trouble| warn!("{}", terminal::harmless(trouble)));
        self.troubles = troubles;
        self.devices = devices;
        self.maps.rules.replace(&config.rules)?;
        self.maps.publish()?;
        if is_due {
            self.clear_up(netlink, &all).await?;
        }
        Ok(())
    }

    /// Chooses the forwarding mode, fills the maps, and then attaches the programs if `is_due`. A device
    /// that gives trouble is taken out of `devices`, and the troubles are returned as messages.
    async fn install(
        &mut self,
        config: &Config,
        netlink: &Netlink,
        devices: &mut Devices,
        all: &[Device],
        is_due: bool,
        occasion: Occasion,
    ) -> Result<Vec<String>> {
        let (mut forwarding, mut why) = (self.forwarding(), None);
        let roles = |it: &Devices| it.values().map(|it| (it.index, it.bridge)).collect::<Vec<_>>();
        let is_new = |(_, bridge): &(u32, Option<u32>)| {
            bridge.is_some() || self.forwarding() != Forwarding::Kernel
        };
        let has_arrivals =
            roles(devices).iter().any(|it| is_new(it) && !roles(&self.devices).contains(it));
        let mut troubles = Vec::new();
        if occasion == Occasion::Config || has_arrivals {
            match mode::choose(config.forwarding, devices, all, netlink).await {
                // Trying XDP again would reset some NICs.
                Ok((Forwarding::Xdp, _))
                    if config.forwarding.is_none() && forwarding == Forwarding::Tc => {}
                Ok((mode, reason)) => (forwarding, why) = (mode, Some(reason)),
                Err(error) if occasion == Occasion::Config => return Err(error),
                Err(error) => troubles.push(error.to_string()),
            }
        }
        self.fill(config, netlink, devices).await?;
        let mut failures = Vec::new();
        if is_due {
            self.migrate(forwarding)?;
            failures = self.attach(config, netlink, devices, forwarding).await?;
            if let (Some((_, error)), None, Forwarding::Xdp) =
                (failures.first(), config.forwarding, forwarding)
            {
                (forwarding, why) = (Forwarding::Tc, Some(error.to_string()));
                failures = self.attach(config, netlink, devices, forwarding).await?;
            }
        }
        for (slot, error) in failures {
            if occasion == Occasion::Config {
                return Err(error);
            }
            troubles.push(format!("{error:#}"));
            devices.remove(&slot);
        }
        let has_changed = std::mem::replace(&mut self.record.forwarding, forwarding) != forwarding;
        if let Some(why) = why.filter(|_| has_changed || occasion == Occasion::Config) {
            info!("forwarding {}: {why}", forwarding.name());
        }
        Ok(troubles)
    }

    /// Writes the interfaces and the reverse paths to the maps.
    async fn fill(&mut self, config: &Config, netlink: &Netlink, devices: &Devices) -> Result<()> {
        for (slot, interface) in config.slots() {
            if self.record.slots.get(&interface.name) != Some(&slot.0) {
                self.maps.clear_counts(slot)?;
            }
        }
        self.record.slots = config.placement();
        for (slot, entry) in topology::interface_entries(config, devices) {
            // What an earlier controller has measured of the link holds until the next tick.
            let mut known = self.maps.interfaces.get(slot)?;
            known.interface = Interface { link: known.interface.link, ..entry };
            self.maps.interfaces.set(slot, known)?;
        }
        let slots: BTreeMap<u32, Slot> =
            devices.iter().map(|(&slot, it)| (it.index, slot)).collect();
        if self.maps.slots.entries().len() + slots.len() > Slot::COUNT {
            self.maps.slots.retain(|index| slots.contains_key(index));
        }
        slots.into_iter().try_for_each(|(index, slot)| self.maps.slots.set(index, slot))?;
        let paths = topology::reverse_paths(config.upstream(), devices, netlink.routes().await?);
        self.maps.reverse_paths.replace(&paths).context("too many routes lead downstream")?;
        Ok(self.maps.publish()?)
    }

    /// Converts the counters and sequence numbers in maps of the old layout, if the programs that use
    /// those maps are about to be replaced.
    fn migrate(&mut self, forwarding: Forwarding) -> Result<()> {
        if !self.record.has_layout(OLD_LAYOUT) || !self.attached.is_empty() {
            return Ok(());
        }
        // The programs are loaded first, because converted state would go stale while the verifier runs.
        self.programs.tc("weir_tc_out")?;
        if forwarding == Forwarding::Xdp {
            self.programs.xdp("weir_xdp_out")?;
            self.programs.xdp("weir_xdp_in")?;
        }
        if let Err(error) = migration::convert(&self.pins.maps_of(OLD_LAYOUT), &mut self.maps) {
            warn!("{error:#}; counts start anew, and thinned streams show one gap");
        }
        Ok(())
    }

    /// Puts the programs of `forwarding` on the `devices` that lack them. Returns the interfaces on
    /// which attaching has failed.
    async fn attach(
        &mut self,
        config: &Config,
        netlink: &Netlink,
        devices: &Devices,
        forwarding: Forwarding,
    ) -> Result<Vec<(Slot, anyhow::Error)>> {
        let is_fresh =
            |(_, device): &(&Slot, &Device)| self.attached.get(&device.index) != Some(&forwarding);
        let fresh: Vec<_> = devices.iter().filter(is_fresh).collect();
        let needs_flag =
            |device: &Device| forwarding != Forwarding::Kernel && !device.has_allmulticast;
        for (_, device) in &fresh {
            let touched = self.record.devices.entry(device.index).or_default();
            touched.name.clone_from(&device.name);
            touched.set_allmulticast |= needs_flag(device);
            touched.added_clsact |= Hooks { pins: &self.pins, device }.add_clsact();
        }
        if !fresh.is_empty() {
            self.pins.write_record(&self.record)?;
            self.maps.forget_replication_groups();
        }
        let mut failures = Vec::new();
        // Every output has to be ready before the first input copies to it.
        for &(&slot, device) in fresh.iter().filter(|_| forwarding == Forwarding::Xdp) {
            let program = self.programs.xdp("weir_xdp_out")?.fd()?;
            let result = self.maps.devices.set(slot.0.into(), device.index, Some(program), 0);
            failures.extend(result.err().map(|error| (slot, error.into())));
        }
        for &(&slot, device) in &fresh {
            let flagged = if needs_flag(device) {
                netlink.set_allmulticast(device, true).await
            } else {
                Ok(())
            };
            self.attached.remove(&device.index);
            match flagged.and_then(|()| {
                Hooks { pins: &self.pins, device }.attach(&mut self.programs, forwarding)
            }) {
                Ok(()) => drop(self.attached.insert(device.index, forwarding)),
                Err(error) => failures.push((slot, error)),
            }
        }
        // Many drivers can send XDP frames only once they have a program.
        for (&slot, device) in fresh.into_iter().filter(|_| forwarding == Forwarding::Xdp) {
            failures.extend(check_transmission(config, device).err().map(|error| (slot, error)));
        }
        Ok(failures)
    }

    /// Releases the devices, map entries and old maps that are no longer used.
    async fn clear_up(&mut self, netlink: &Netlink, all: &[Device]) -> Result<()> {
        let is_used = |index: &u32| self.devices.values().any(|device| device.index == *index);
        for (index, touched) in self.record.devices.extract_if(.., |index, _| !is_used(index)) {
            release(netlink, &self.pins, index, &touched, all).await?;
        }
        self.attached.retain(|index, _| is_used(index));
        self.maps.slots.retain(is_used);
        for slot in Outputs::ALL.iter() {
            if !self.devices.contains_key(&slot) {
                self.maps.interfaces.set(slot, Zeroable::zeroed())?;
            }
            if !self.devices.contains_key(&slot) || self.forwarding() != Forwarding::Xdp {
                self.maps.remove_device(slot);
            }
        }
        self.record.take_our_layout();
        if self.pins.read_record().as_ref() != Some(&self.record) {
            self.pins.write_record(&self.record)?;
        }
        if self.relearning.take().is_some() {
            info!("the earlier weir's programs have been replaced");
        }
        self.pins.remove_maps(false)
    }

    /// Leaves the interfaces as they were before weir came.
    pub async fn detach(self, netlink: &Netlink) -> Result<()> {
        detach(netlink, &self.pins).await
    }
}

/// Fails, or only warns if the config insists on XDP, where a device cannot send XDP frames.
fn check_transmission(config: &Config, Device { name, index, .. }: &Device) -> Result<()> {
    if netlink::xdp_features(*index).is_some_and(|it| !it.transmits) {
        let problem = format!(
            "{name} cannot send XDP frames (if it is a veth, run `ethtool -K PEER gro on` at its other end)"
        );
        // An operator who has asked for XDP may be about to set up the other end of the veth.
        if config.forwarding.is_none() {
            bail!(problem);
        }
        warn!("{problem}; until it can, nothing is forwarded there");
    }
    Ok(())
}

/// Leaves one device as it was before weir came, if it is still among `all`.
async fn release(
    netlink: &Netlink,
    pins: &Pins,
    index: u32,
    touched: &Touched,
    all: &[Device],
) -> Result<()> {
    let Some(device) = all.iter().find(|device| device.index == index) else {
        Hooks { pins, device: &Device { index, ..Device::default() } }.detach();
        return Ok(());
    };
    Hooks { pins, device }.detach();
    if touched.set_allmulticast {
        netlink.set_allmulticast(device, false).await?;
    }
    if touched.added_clsact {
        // An error is ignored, because somebody may have removed the qdisc already.
        let _ = netlink.remove_idle_clsact(index).await;
    }
    Ok(())
}

/// Undoes all that the record in `pins` lists, so that the interfaces are as they were before weir came.
pub async fn detach(netlink: &Netlink, pins: &Pins) -> Result<()> {
    if let Some(record) = pins.read_record() {
        let all = netlink.devices().await?;
        for (&index, touched @ Touched { name, .. }) in &record.devices {
            if record.is_of_this_namespace() {
                release(netlink, pins, index, touched, &all).await?;
            } else if touched.set_allmulticast {
                warn!(
                    "{name} is in another network namespace; there, run `ip link set {name} allmulticast off`"
                );
            }
        }
    }
    pins.remove()
}
