//! Following what the kernel does not announce, a few times a second.

use anyhow::Result;
use router_common::maps::Outputs;
use router_common::units::Time;

use super::Attachment;
use crate::config::{Config, Forwarding};
use crate::daemon::local_members::unheard_interfaces;
use crate::dataplane::Hooks;
use crate::netlink::Device;

impl Attachment {
    /// Gives the replication groups to the busiest sets of outputs.
    pub fn assign_replication_groups(&mut self) -> Result<()> {
        if self.forwarding() != Forwarding::Xdp || self.attached.is_empty() {
            return Ok(());
        }
        let index = |slot| self.devices.get(&slot).map(|device| device.index);
        self.maps.assign_replication_groups(index, self.programs.xdp_egress()?)
    }

    /// Tells the data plane which groups the router itself has joined. Returns whether that has changed.
    pub fn follow_local_groups(&mut self, config: &Config) -> Result<bool> {
        let is_tc = self.forwarding() == Forwarding::Tc;
        self.maps.shared.set_unheard(if is_tc {
            unheard_interfaces(&self.devices, &self.shared_devices)
        } else {
            Outputs::NONE
        });
        if self.forwarding() == Forwarding::Kernel {
            return Ok(false);
        }
        let changed = self.local_groups.read(&self.devices);
        if !changed.is_empty() {
            self.serve_local_groups(self.forwarding())?;
            self.local_groups.write(config, &mut self.maps, &changed)?;
        }
        Ok(!changed.is_empty())
    }

    /// Makes TC ready for the groups that the router itself has joined, if XDP is to leave any to it.
    pub(super) fn serve_local_groups(&mut self, forwarding: Forwarding) -> Result<()> {
        if forwarding != Forwarding::Xdp
            || self.local_groups.is_empty()
            || !self.programs.serve_local_groups()?
        {
            return Ok(());
        }
        let has_xdp = |device: &&Device| self.attached.get(&device.index) == Some(&Forwarding::Xdp);
        let mut devices = self.devices.values().filter(has_xdp);
        devices.try_for_each(|device| {
            Hooks { pins: &self.pins, device }.attach_behind_xdp(&mut self.programs)
        })
    }

    /// Counts the XDP frames that drivers have not sent. Returns whether an update is needed, in which TC
    /// takes over.
    pub fn check_drivers(&mut self, now: Time, config: &Config) -> Result<bool> {
        if self.forwarding() == Forwarding::Xdp && !self.attached.is_empty() {
            let failing = self.drivers.check(now, &self.devices, &mut self.maps)?;
            let name =
                failing.and_then(|slot| config.name(slot)).filter(|_| config.forwarding.is_none());
            self.retreat = name.map(|name| format!("the driver of {name} refuses XDP frames"));
        }
        Ok(self.retreat.is_some())
    }

    /// Frees what only the loading of programs needs.
    pub fn shed(&mut self) -> Result<()> {
        self.programs.shed()
    }
}
