//! How the configured interfaces relate to the machine's devices.

use std::collections::BTreeMap;
use std::net::IpAddr;

use router_common::maps::{self, InterfaceSettings, Link, Outputs, Slot};
use router_common::wire::Address;

use crate::config::{Config, Subnets};
use crate::netlink::Device;

/// The device of each configured interface that has one, by the interface's slot.
pub type Devices = BTreeMap<Slot, Device>;

/// What the data plane is told about each interface, before anything is known of its link.
pub fn interface_entries(config: &Config, devices: &Devices) -> BTreeMap<Slot, InterfaceSettings> {
    let mtu = |device: &Device| u16::try_from(device.mtu).unwrap_or(u16::MAX);
    let smallest_mtu = devices.values().map(mtu).min().unwrap_or(0);
    let upstream = config.upstream();
    let entry = |slot: Slot, device: &Device| maps::Interface {
        link: Link::default(),
        always: if upstream.contains(slot) { Outputs::NONE } else { upstream },
        ifindex: device.index,
        mtu: mtu(device),
        smallest_mtu,
        mac: device.port.mac,
        upstream: upstream.contains(slot).into(),
        padding: 0,
        is_crowded: 0,
        addresses: [
            device.port.ipv4.map(Address::from),
            device.port.ipv6.map(|it| IpAddr::V6(it).into()),
        ]
        .map(|it| it.unwrap_or(Address::ANY)),
        bridge: device.bridge.unwrap_or(0),
    };
    let highest = config.interfaces.iter().map(|it| it.ttl_threshold).max().unwrap_or(0);
    let settings = |(&slot, device): (&Slot, &Device)| {
        let mut settings = InterfaceSettings::from(entry(slot, device));
        settings.routing.ttl_threshold = config.interface(slot).map_or(0, |it| it.ttl_threshold);
        settings.routing.highest_ttl_threshold = highest;
        (slot, settings)
    };
    devices.iter().map(settings).collect()
}

/// The slot of each device on which packets of a configured interface arrive, by the device's index.
///
/// XDP runs on a bond's ports, and reports their indexes. Those on standby are left out, because the kernel
/// discards the copies that they receive.
pub fn slots(devices: &Devices, all: &[Device]) -> BTreeMap<u32, Slot> {
    let own: BTreeMap<u32, Slot> = devices.iter().map(|(&slot, it)| (it.index, slot)).collect();
    let ports = all.iter().filter_map(|port| Some((port.index, *own.get(&port.active_in?)?)));
    ports.chain(own.clone()).collect()
}

pub fn subnets(devices: &Devices) -> Subnets {
    devices.iter().map(|(&slot, device)| (slot, device.subnets.clone())).collect()
}

/// The interfaces whose links have not been the same all the way from `before` to `now`: they have another
/// device or none, or they have gone up or down. A link may have been down too briefly to be seen so.
pub fn interrupted(before: &Devices, now: &Devices) -> Outputs {
    let link = |device: &Device| (device.index, device.port.is_up, device.carrier_changes);
    let has_changed =
        |(slot, device): &(&Slot, &Device)| now.get(slot).map(link) != Some(link(device));
    before.iter().filter(has_changed).map(|(&slot, _)| slot).collect()
}
