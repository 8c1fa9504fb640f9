//! Facts about this machine that both the daemon and the diagnosing commands need.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Result, bail};
use router_common::pipeline::local::is_control_mac;
use router_common::wire::is_routed_group;

use crate::config::values;
use crate::netlink::Device;

/// The device called `name` among `devices`. The error says why weir cannot use it, and the cure.
pub fn find_device(name: &str, devices: &[Device]) -> Result<Device> {
    match devices.iter().find(|device| device.name == name) {
        Some(device) if device.framing.is_some() => Ok(device.clone()),
        Some(_) => bail!(
            "{name} has frames that weir cannot read; name an Ethernet, tun, PPP or WireGuard device"
        ),
        None => {
            let usable = devices.iter().filter(|device| device.framing.is_some());
            let cure = match usable.clone().next() {
                Some(_) => values::choices(name, usable.map(|device| device.name.as_str())),
                None => "create it first".into(),
            };
            bail!("there is no interface {name} in this network namespace; {cure}")
        }
    }
}

/// Whether a multicast routing daemon, such as pimd or smcroute, runs in this network namespace.
pub fn has_routing_daemon() -> bool {
    // Each of the kernel's tables has a heading, and a line for each interface that a daemon routes on.
    ["ip_mr_vif", "ip6_mr_vif"].into_iter().any(|table| network_table(table).lines().count() > 1)
}

/// The routed groups that sockets on this machine have joined, each with the index of a device on which
/// it is joined. Before Linux 6.14, only /proc tells.
pub fn joined_groups() -> Vec<(u32, IpAddr)> {
    let (mut joined, mut device) = (Vec::new(), None);
    // A line for each device is followed by an indented line for each of its groups.
    for line in network_table("igmp").lines() {
        let first = line.split_whitespace().next().unwrap_or_default();
        if line.starts_with('\t') {
            let group =
                u32::from_str_radix(first, 16).ok().map(|it| IpAddr::from(it.to_ne_bytes()));
            joined.extend(device.zip(group));
        } else {
            device = first.parse().ok();
        }
    }
    for line in network_table("igmp6").lines() {
        if let [index, _, group, ..] = line.split_whitespace().collect::<Vec<_>>()[..] {
            let group =
                u128::from_str_radix(group, 16).ok().map(|it| IpAddr::from(it.to_be_bytes()));
            joined.extend(index.parse().ok().zip(group));
        }
    }
    joined.retain(|&(_, group)| is_routed_group(group));
    joined
}

/// The indexes of the devices that have been told to accept a routed group. That covers the sockets of this
/// machine, packet sockets too, and those of containers behind a macvlan or an ipvlan.
pub fn listened_devices() -> BTreeSet<u32> {
    let listened = |line: &str| {
        let [index, .., address] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let [_, _, mac @ ..] = u64::from_str_radix(address, 16).ok()?.to_be_bytes();
        let is_routed =
            matches!(mac, [0x01, 0x00, 0x5e, ..] | [0x33, 0x33, ..]) && !is_control_mac(mac);
        index.parse().ok().filter(|_| is_routed)
    };
    network_table("dev_mcast").lines().filter_map(listened).collect()
}

/// One of the kernel's tables about this network namespace; empty if the kernel has no such table.
fn network_table(name: &str) -> String {
    let bytes = std::fs::read(format!("/proc/thread-self/net/{name}")).unwrap_or_default();
    String::from_utf8_lossy(&bytes).into()
}
