//! How the configured interfaces relate to the machine's devices and routes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use router_common::maps::{self, Link, Outputs, Slot};
use router_common::wire::Address;

use crate::config::Config;
use crate::netlink::{Device, Route};

/// The device of each configured interface that has one, by the interface's slot.
pub type Devices = BTreeMap<Slot, Device>;

/// What the data plane is told about each interface, before anything is known of its link.
pub fn interface_entries(config: &Config, devices: &Devices) -> BTreeMap<Slot, maps::Interface> {
    let mtu = |device: &Device| u16::try_from(device.mtu).unwrap_or(u16::MAX);
    let smallest_mtu = devices.values().map(mtu).min().unwrap_or(0);
    let entry = |slot: Slot, device: &Device| maps::Interface {
        link: Link::default(),
        always: config.upstream().map_or(Outputs::NONE, Outputs::from),
        ifindex: device.index,
        mtu: mtu(device),
        smallest_mtu,
        mac: device.port.mac,
        upstream: (config.upstream() == Some(slot)).into(),
        padding: 0,
        is_crowded: 0,
        addresses: [
            device.port.ipv4.map(Address::from),
            device.port.ipv6.map(|it| IpAddr::V6(it).into()),
        ]
        .map(|it| it.unwrap_or(Address::ANY)),
        bridge: device.bridge.unwrap_or(0),
    };
    devices.iter().map(|(&slot, device)| (slot, entry(slot, device))).collect()
}

/// The interfaces on which each prefix of sources is accepted.
///
/// Whatever no route places downstream lies upstream, so only downstream routes and the holes in
/// them are listed. A default route says nothing about sources where there is an upstream.
pub fn reverse_paths(
    upstream: Option<Slot>,
    devices: &Devices,
    mut routes: Vec<Route>,
) -> BTreeMap<IpNet, Outputs> {
    let above = upstream.map_or(Outputs::NONE, Outputs::from);
    let slot_of =
        |index: &u32| devices.iter().find(|(_, it)| it.index == *index).map(|(&slot, _)| slot);
    routes.retain(|route| upstream.is_none() || route.destination.prefix_len() > 0);
    routes.sort_by_key(|route| (route.destination.prefix_len(), route.destination, route.metric));
    routes.dedup_by_key(|route| route.destination);
    let mut paths = BTreeMap::new();
    for route in routes {
        let sides: Outputs = route.devices.iter().filter_map(slot_of).collect();
        let sides = if sides.is_empty() { above } else { sides };
        let mut around = std::iter::successors(route.destination.supernet(), IpNet::supernet);
        if sides != around.find_map(|net| paths.get(&net).copied()).unwrap_or(above) {
            paths.insert(route.destination, sides);
        }
    }
    paths
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_downstream_prefixes_and_the_holes_in_them_are_listed() {
        let devices = [10, 11]
            .map(|index| (Slot(index as u8 - 10), Device { index, ..Device::default() }))
            .into();
        let route = |(net, metric, device): (&str, u32, u32)| Route {
            destination: net.parse().unwrap(),
            metric,
            devices: vec![device],
        };
        let routes = [
            ("0.0.0.0/0", 0, 11),
            ("10.1.2.0/24", 0, 99),
            ("10.1.0.0/16", 5, 10),
            ("10.1.0.0/16", 1, 11),
            ("10.2.0.0/16", 0, 10),
        ];
        let paths = reverse_paths(Some(Slot(0)), &devices, routes.map(route).into());
        let paths: Vec<_> = paths.iter().map(|(net, sides)| (net.to_string(), sides.0)).collect();
        assert_eq!(paths, [("10.1.0.0/16".into(), 0b10), ("10.1.2.0/24".into(), 0b01)]);
    }
}
