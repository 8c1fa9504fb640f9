//! Writing what the config and the devices say into the maps.

use anyhow::Result;
use router_common::maps::Interface;
use router_common::maps::sizes::MAX_DEVICES;

use super::{Attachment, Occasion};
use crate::config::Config;
use crate::daemon::reverse_paths::Sides;
use crate::daemon::topology::{self, Devices};
use crate::netlink::Device;

impl Attachment {
    /// Writes the rules, the reverse paths and the interfaces to the maps. The interfaces come last, so that one
    /// that the config adds has its boundaries and its sources from its first packet on.
    pub(super) async fn fill(
        &mut self,
        config: &Config,
        devices: &Devices,
        all: &[Device],
        occasion: Occasion,
    ) -> Result<()> {
        for (slot, interface) in config.slots() {
            if self.record.slots.get(&interface.name) != Some(&slot.0) {
                self.maps.clear_counts(slot)?;
            }
        }
        self.record.slots = config.placement();
        self.local_groups.write_all(config, &mut self.maps)?;
        let rewriting = self.reverse_paths.set_sides(Sides::of(config, devices));
        // After a change of the machine, the control loop does not wait for what may be a million routes.
        if let Some(rewriting) = rewriting.filter(|_| occasion == Occasion::Config) {
            rewriting.await?;
        }
        for (slot, entry) in topology::interface_entries(config, devices) {
            // What an earlier controller has measured of the link holds until the next tick.
            let mut known = self.maps.interfaces.get(slot)?;
            known.interface = Interface { link: known.interface.link, ..entry.interface };
            known.routing.ttl_threshold = entry.routing.ttl_threshold;
            known.routing.highest_ttl_threshold = entry.routing.highest_ttl_threshold;
            self.maps.interfaces.set(slot, known)?;
        }
        let slots = topology::slots(devices, all);
        if self.maps.slots.entries().len() + slots.len() > MAX_DEVICES as usize {
            self.maps.slots.retain(|index| slots.contains_key(index));
        }
        slots.into_iter().try_for_each(|(index, slot)| self.maps.slots.set(index, slot))?;
        self.maps.shared.advance_epoch();
        Ok(())
    }
}
