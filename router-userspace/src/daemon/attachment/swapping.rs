//! Putting programs on devices in the place of earlier ones, and clearing up after those.

use anyhow::Result;
use bytemuck::Zeroable;
use router_common::maps::{Outputs, Slot};
use tracing::{info, warn};

use super::Attachment;
use crate::config::{Config, Forwarding};
use crate::daemon::drivers::check_transmission;
use crate::daemon::release::release;
use crate::daemon::topology::{self, Devices};
use crate::dataplane::Hooks;
use crate::dataplane::migration::{self, OLD_LAYOUT};
use crate::netlink::{Device, Netlink};

impl Attachment {
    /// Takes over the entries of maps that are too small or have the old layout, if the programs that use
    /// those maps are about to be replaced.
    fn migrate(&mut self) {
        if let Err(error) = std::mem::take(&mut self.outgrown).copy_to(&mut self.maps) {
            warn!("{error:#}");
        }
        if !self.record.has_layout(OLD_LAYOUT) || !self.attached.is_empty() {
            return;
        }
        if let Err(error) = migration::convert(&self.pins.maps_of(OLD_LAYOUT), &mut self.maps) {
            warn!("{error:#}; counts start anew, and thinned streams show one gap");
        }
    }

    /// Puts the programs of `forwarding` on the `devices` that lack them. Returns the interfaces on
    /// which attaching has failed.
    pub(super) async fn attach(
        &mut self,
        config: &Config,
        netlink: &Netlink,
        devices: &Devices,
        forwarding: Forwarding,
        keeps_xdp: bool,
    ) -> Result<Vec<(Slot, anyhow::Error)>> {
        let is_fresh =
            |(_, device): &(&Slot, &Device)| self.attached.get(&device.index) != Some(&forwarding);
        let fresh: Vec<_> = devices.iter().filter(is_fresh).collect();
        if fresh.is_empty() {
            return Ok(Vec::new());
        }
        let needs_flag =
            |device: &Device| forwarding != Forwarding::Kernel && !device.has_allmulticast;
        for (_, device) in &fresh {
            let touched = self.record.devices.entry(device.index).or_default();
            touched.name.clone_from(&device.name);
            touched.set_allmulticast |= needs_flag(device);
            touched.added_clsact |= Hooks { pins: &self.pins, device }.add_clsact();
        }
        self.pins.write_record(&self.record)?;
        self.maps.forget_replication_groups();
        self.drivers.reset(Outputs::ALL);
        let mut failures = Vec::new();
        if forwarding == Forwarding::Xdp
            && let Err(error) = self.programs.watch_drivers()
        {
            warn!("frames that a driver refuses will go uncounted: {error:#}");
        }
        // Every output has to be ready before the first input copies to it.
        for &(&slot, device) in fresh.iter().filter(|_| forwarding == Forwarding::Xdp) {
            let program = self.programs.xdp_egress()?;
            let result = self.maps.devices.set(slot.0.into(), device.index, Some(program), 0);
            failures.extend(result.err().map(|error| (slot, error.into())));
        }
        let mut flagged = Vec::new();
        for (_, device) in &fresh {
            let is_needed = needs_flag(device);
            flagged.push(if is_needed {
                netlink.set_allmulticast(device, true).await
            } else {
                Ok(())
            });
        }
        // Each frame that the earlier programs thin between this and the swap shows as a gap in the
        // sequence numbers. So all that takes time has to come before.
        self.migrate();
        for (&(&slot, device), flagged) in fresh.iter().zip(flagged) {
            self.attached.remove(&device.index);
            match flagged.and_then(|()| {
                Hooks { pins: &self.pins, device }.attach(&mut self.programs, forwarding, keeps_xdp)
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
    pub(super) async fn clear_up(&mut self, netlink: &Netlink, all: &[Device]) -> Result<()> {
        let is_used = |index: &u32| self.devices.values().any(|device| device.index == *index);
        for (index, touched) in self.record.devices.extract_if(.., |index, _| !is_used(index)) {
            release(netlink, &self.pins, index, &touched, all).await?;
        }
        self.attached.retain(|index, _| is_used(index));
        let slots = topology::slots(&self.devices, all);
        self.maps.slots.retain(|index| slots.contains_key(index));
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
}
