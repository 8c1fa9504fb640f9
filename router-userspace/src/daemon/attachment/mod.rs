//! Keeps the data plane in step with the config and with the machine's devices.
//!
//! Whatever is new is put in place before what is old is taken away, so forwarding has no gap.

mod filling;
mod swapping;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, ensure};
use router_common::maps::Outputs;
use tokio::time::Instant;
use tracing::{info, warn};

use super::drivers::Drivers;
use super::local_members::{LocalGroups, shared_devices};
use super::mode::{self, Choice, Incumbent};
use super::release::detach;
use super::reverse_paths::ReversePaths;
use super::topology::{self, Devices};
use crate::config::{Config, Forwarding};
use crate::dataplane::migration::{self, OLD_LAYOUT};
use crate::dataplane::{AttachRecord, Hooks, Maps, Outgrown, Pins, Programs};
use crate::netlink::{Device, Netlink, QdiscSurvey};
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
    pub qdiscs: QdiscSurvey,
    /// Until when the programs of an earlier layout of the maps go on forwarding, during an upgrade.
    pub relearning: Option<Instant>,
    pub reverse_paths: ReversePaths,
    pub local_groups: LocalGroups,
    /// The indexes of the devices that hand their frames to others.
    shared_devices: BTreeSet<u32>,
    drivers: Drivers,
    /// The interfaces whose links have been interrupted since [`Self::take_interrupted`] was last called.
    interrupted: Outputs,
    /// Why TC has to take over from XDP at the next update, if it has to.
    retreat: Option<String>,
    programs: Programs,
    /// The maps that this run has replaced, until the programs that use them are replaced too.
    outgrown: Outgrown,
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
        // The maps that are shared with the programs of the old layout keep their sizes.
        let outgrown = if is_foreign {
            Outgrown::default()
        } else {
            Outgrown::unpin(&pins.maps(), &config.tables)?
        };
        let loaded = Programs::load(Some(&pins.maps()), &config.tables)
            .and_then(|(programs, maps)| Ok((ReversePaths::follow(&maps)?, programs, maps)));
        let (reverse_paths, programs, maps) = match loaded {
            Err(error) if earlier.is_none() => return pins.remove().and(Err(error)),
            result => result?,
        };
        let mut attachment = Self {
            record: earlier.clone().unwrap_or(AttachRecord::new(Forwarding::Xdp)),
            relearning: is_foreign.then(|| Instant::now() + RELEARNING),
            devices: Devices::new(),
            qdiscs: QdiscSurvey::default(),
            interrupted: Outputs::NONE,
            attached: BTreeMap::new(),
            troubles: BTreeSet::new(),
            local_groups: LocalGroups::default(),
            shared_devices: BTreeSet::new(),
            drivers: Drivers::default(),
            retreat: None,
            reverse_paths,
            maps,
            programs,
            outgrown,
            pins,
        };
        // The entries are copied once more just before the programs are swapped. This copy is for the next run,
        // in case this one fails.
        let _ = attachment.outgrown.copy_to(&mut attachment.maps);
        let result = attachment.update(config, netlink, Occasion::Config).await;
        // The first queries go out only now, however long the verifier has taken.
        attachment.relearning = attachment.relearning.map(|_| Instant::now() + RELEARNING);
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

    /// Notes devices that have been deleted, and whose indexes may since have been given to others.
    pub fn handle_deleted(&mut self, deleted: &BTreeSet<u32>) {
        self.attached.retain(|index, _| !deleted.contains(index));
        let gone = self.devices.iter().filter(|(_, device)| deleted.contains(&device.index));
        self.interrupt(gone.map(|(&slot, _)| slot).collect());
    }

    fn interrupt(&mut self, interfaces: Outputs) {
        self.interrupted |= interfaces;
        self.drivers.reset(interfaces);
    }

    /// The interfaces whose links have been interrupted since the last call.
    pub fn take_interrupted(&mut self) -> Outputs {
        std::mem::take(&mut self.interrupted)
    }

    /// Brings the maps and the programs in line with `config` and with the machine's present devices.
    pub async fn update(
        &mut self,
        config: &Config,
        netlink: &Netlink,
        occasion: Occasion,
    ) -> Result<()> {
        let all = netlink.devices().await?;
        self.shared_devices = shared_devices(&all);
        self.qdiscs = netlink.survey_qdiscs().await?;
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
        self.interrupt(topology::interrupted(&self.devices, &devices));
        self.devices = devices;
        if is_due {
            self.clear_up(netlink, &all).await?;
        }
        Ok(())
    }

    /// Chooses the forwarding mode, attaches the programs if `is_due`, and fills the maps. A device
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
        let (mut troubles, mut choice) = (Vec::new(), None);
        match self.choose_mode(config, devices, all, occasion) {
            Ok(chosen) => choice = chosen,
            Err(error) if occasion == Occasion::Config => return Err(error),
            Err(error) => troubles.push(error.to_string()),
        }
        troubles.extend(choice.as_mut().and_then(|it| it.warning.take()));
        let mut forwarding = choice.as_ref().map_or(self.forwarding(), |it| it.forwarding);
        if self.attached.is_empty() {
            self.local_groups.read(devices);
        }
        self.serve_local_groups(forwarding)?;
        self.programs.prepare(forwarding)?;
        // Only a router that is forwarding already has anything to lose by the reset of a NIC.
        let keeps_xdp = config.forwarding.is_none() && !self.record.devices.is_empty();
        let mut failures = Vec::new();
        if is_due {
            failures = self.attach(config, netlink, devices, forwarding, keeps_xdp).await?;
            if let (Some((_, error)), None, Forwarding::Xdp) =
                (failures.first(), config.forwarding, forwarding)
            {
                (forwarding, self.record.has_xdp_failed) = (Forwarding::Tc, true);
                choice = Some(Choice::new(forwarding, error.to_string()));
                failures = self.attach(config, netlink, devices, forwarding, keeps_xdp).await?;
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
        // The programs ignore a device until the maps name it, so a config that fails above never takes effect.
        self.fill(config, devices, all, occasion).await?;
        if let Some(choice) = choice.filter(|_| has_changed || occasion == Occasion::Config) {
            info!("forwarding {}: {}", forwarding.name(), terminal::harmless(&choice.reason));
        }
        Ok(troubles)
    }

    /// The forwarding mode for `devices`; none if the present one is to stay, whatever they could do.
    fn choose_mode(
        &mut self,
        config: &Config,
        devices: &Devices,
        all: &[Device],
        occasion: Occasion,
    ) -> Result<Option<Choice>> {
        let retreat = self.retreat.take();
        let choice = mode::choose(config.forwarding, devices, all, &self.qdiscs.shaped)?;
        let is_auto = config.forwarding.is_none();
        self.record.has_xdp_failed = is_auto && (self.record.has_xdp_failed || retreat.is_some());
        let has_xdp = |device: &Device| Hooks { pins: &self.pins, device }.has_xdp();
        let incumbent = Incumbent {
            forwarding: self.forwarding(),
            devices: (occasion == Occasion::Change).then_some(&self.devices),
            retreat,
            can_resume_xdp: !self.record.has_xdp_failed && devices.values().all(has_xdp),
        };
        Ok(if is_auto { incumbent.review(choice, devices) } else { Some(choice) })
    }

    /// Leaves the interfaces as they were before weir came.
    pub async fn detach(self, netlink: &Netlink) -> Result<()> {
        detach(netlink, &self.pins).await
    }
}
