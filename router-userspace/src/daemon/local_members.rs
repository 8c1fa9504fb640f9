//! The groups that sockets on the router itself have joined, which the data plane learns with the rules.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use router_common::maps::sizes::{MAX_LOCAL_GROUPS, MAX_PREFIXES};
use router_common::maps::{LocalMembers, Outputs, Rules};

use super::topology::Devices;
use crate::config::Config;
use crate::dataplane::Maps;
use crate::machine;
use crate::netlink::Device;

/// Where the router has joined each group, now and at the reading before.
#[derive(Default)]
pub struct LocalGroups(BTreeMap<IpAddr, LocalMembers>);

/// The interfaces on which nothing but weir wants routed groups. `shared` are the indexes of the devices that hand
/// their frames to others, which may want any group.
pub fn unheard_interfaces(devices: &Devices, shared: &BTreeSet<u32>) -> Outputs {
    let listened = machine::listened_devices();
    let is_unheard = |index| !shared.contains(index) && !listened.contains(index);
    devices.iter().filter(|(_, it)| is_unheard(&it.index)).map(|(&slot, _)| slot).collect()
}

/// The indexes of the ports of bridges, and of the devices that carry a macvlan or an ipvlan.
pub fn shared_devices(all: &[Device]) -> BTreeSet<u32> {
    all.iter().flat_map(|it| [it.parent, it.bridge.map(|_| it.index)]).flatten().collect()
}

impl LocalGroups {
    /// The interfaces on which each group is joined.
    pub fn interfaces(&self) -> BTreeMap<IpAddr, Outputs> {
        self.0.iter().map(|(&group, members)| (group, members.interfaces)).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Reads the groups that are joined on `devices`, and returns those for which anything has changed.
    pub fn read(&mut self, devices: &Devices) -> Vec<IpAddr> {
        let before = std::mem::take(&mut self.0);
        for (&group, members) in before.iter().filter(|(_, it)| !it.interfaces.is_empty()) {
            self.0.entry(group).or_default().earlier_interfaces = members.interfaces;
        }
        for (index, group) in machine::joined_groups() {
            if let Some((&slot, _)) = devices.iter().find(|(_, device)| device.index == index) {
                self.0.entry(group).or_default().interfaces |= slot.into();
            }
        }
        let new = self.0.keys().filter(|group| !before.contains_key(group));
        before.keys().filter(|it| before.get(it) != self.0.get(it)).chain(new).copied().collect()
    }

    /// Makes the map of rules hold those of `config`, and the joined groups.
    pub fn write_all(&self, config: &Config, maps: &mut Maps) -> Result<()> {
        let mut rules = config.rules.clone();
        let room = (MAX_PREFIXES + MAX_LOCAL_GROUPS) as usize - rules.len();
        let joined = self.0.keys().take(room);
        rules.extend(joined.filter_map(|&group| Some((group.into(), self.rules(config, group)?))));
        Ok(maps.rules.replace(&rules)?)
    }

    /// Writes the entries of the `changed` groups.
    pub fn write(&self, config: &Config, maps: &mut Maps, changed: &[IpAddr]) -> Result<()> {
        let mut result = Ok(());
        for &group in changed {
            match self.rules(config, group) {
                Some(rules) => result = result.and(maps.rules.set(group.into(), rules)),
                None => maps.rules.remove(group.into()),
            }
        }
        maps.shared.advance_epoch();
        result.context(
            "this machine has joined too many groups for XDP to serve; set forwarding = \"tc\"",
        )
    }

    /// The entry for exactly `group` in the map of rules; none if it needs no entry.
    fn rules(&self, config: &Config, group: IpAddr) -> Option<Rules> {
        let Some(&local) = self.0.get(&group) else {
            return config.rules.get(&group.into()).copied();
        };
        let mut rules = config.rules_of(group.into()).copied().unwrap_or_else(Rules::zeroed);
        rules.local = local;
        Some(rules)
    }
}
