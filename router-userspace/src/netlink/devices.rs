//! Network devices and their addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use router_protocols::controller::Port;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::address::AddressAttribute;
use rtnetlink::packet_route::link::{
    BondPortState, InfoBondPort, InfoKind, InfoPortData, InfoPortKind, LinkAttribute, LinkFlags,
    LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};

use super::connection::Netlink;

/// A network device, as the kernel describes it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    pub index: u32,
    pub name: String,
    /// What comes before the IP header in the device's frames; none if weir cannot read them.
    pub framing: Option<Framing>,
    /// Whether the device accepts the frames of every group.
    pub has_allmulticast: bool,
    pub is_veth: bool,
    /// Whether the device has an XDP program, weir's or another.
    pub has_xdp: bool,
    pub mtu: u32,
    /// The index of the bridge that the device is a port of. A bridge port speaks with the bridge's
    /// MAC and IP addresses.
    pub bridge: Option<u32>,
    /// Whether the device is a port of a bridge, a bond, a VRF or the like, which may take its frames.
    pub has_master: bool,
    /// For a VLAN device, the index of the device that carries the VLAN.
    pub trunk: Option<u32>,
    /// For a macvlan or an ipvlan, the index of the device whose link it shares.
    pub parent: Option<u32>,
    pub is_bond: bool,
    /// For a port of a bond, the bond's index, unless the port is on standby.
    pub active_in: Option<u32>,
    /// How often the device has gained or lost its carrier.
    pub carrier_changes: u32,
    /// The subnets of the device's addresses.
    pub subnets: Vec<IpNet>,
    /// The device's addresses, and whether it is up.
    pub port: Port,
}

/// What comes before the IP header on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// An Ethernet header.
    Ethernet,
    /// No header at all, as on tun, PPP and WireGuard devices.
    Bare,
}

impl Device {
    pub fn is_bare(&self) -> bool {
        self.framing == Some(Framing::Bare)
    }
}

impl Netlink {
    /// All devices of this network namespace, each with its first address of every kind.
    pub async fn devices(&self) -> Result<Vec<Device>> {
        let links: Vec<_> = self
            .handle
            .link()
            .get()
            .execute()
            .try_collect()
            .await
            .context("cannot list devices")?;
        let mut devices: BTreeMap<u32, Device> =
            links.into_iter().map(|link| (link.header.index, device(link))).collect();
        let mut addresses = self.handle.address().get().execute();
        while let Some(message) = addresses.try_next().await.context("cannot list addresses")? {
            let Some(Device { port, subnets, .. }) = devices.get_mut(&message.header.index) else {
                continue;
            };
            // On a point-to-point link, `Address` is the peer's address, so `Local` is preferred.
            let own = message.attributes.iter().filter_map(|attribute| match attribute {
                AddressAttribute::Local(address) => Some((true, *address)),
                AddressAttribute::Address(address) => Some((false, *address)),
                _ => None,
            });
            let subnet =
                own.clone().min().map(|(_, peer)| IpNet::new(peer, message.header.prefix_len));
            subnets.extend(subnet.and_then(Result::ok).map(|it| it.trunc()));
            match own.max().map(|(_, address)| address) {
                Some(IpAddr::V4(it)) => port.ipv4 = port.ipv4.or(Some(it)),
                Some(IpAddr::V6(it)) if it.is_unicast_link_local() => {
                    port.link_local = port.link_local.or(Some(it));
                }
                Some(IpAddr::V6(it)) => port.ipv6 = port.ipv6.or(Some(it)),
                None => {}
            }
        }
        let as_seen = |device: &Device| match device.bridge.and_then(|index| devices.get(&index)) {
            Some(bridge) => {
                Device { port: Port { is_up: device.port.is_up, ..bridge.port }, ..device.clone() }
            }
            None => device.clone(),
        };
        Ok(devices.values().map(as_seen).collect())
    }

    /// Makes a device accept every group, or only those that the machine itself has joined.
    pub async fn set_allmulticast(&self, device: &Device, on: bool) -> Result<()> {
        let change = LinkUnspec::new_with_index(device.index).allmulticast(on).build();
        let result = self.handle.link().set(change).execute().await;
        result.with_context(|| format!("cannot set allmulticast on {}", device.name))
    }
}

fn device(link: LinkMessage) -> Device {
    let flags = link.header.flags;
    let mut device = Device {
        index: link.header.index,
        framing: framing(link.header.link_layer_type),
        port: Port { is_up: flags.contains(LinkFlags::Up | LinkFlags::LowerUp), ..Port::default() },
        has_allmulticast: flags.contains(LinkFlags::Allmulti),
        ..Device::default()
    };
    let (mut master, mut lower, mut infos) = (None, None, Vec::new());
    let mut is_lower_elsewhere = false;
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => device.name = name,
            LinkAttribute::Xdp(states) => {
                device.has_xdp = states.iter().any(|it| matches!(it, LinkXdp::ProgId(_)));
            }
            LinkAttribute::Mtu(mtu) => device.mtu = mtu,
            LinkAttribute::Address(mac) => device.port.mac = mac.try_into().unwrap_or_default(),
            LinkAttribute::Controller(index) => master = Some(index),
            LinkAttribute::Link(index) => lower = Some(index),
            LinkAttribute::LinkNetNsId(_) => is_lower_elsewhere = true,
            LinkAttribute::CarrierChanges(count) => device.carrier_changes = count,
            LinkAttribute::LinkInfo(all) => infos = all,
            _ => {}
        }
    }
    device.has_master = master.is_some();
    let is = |kind: InfoKind| infos.contains(&LinkInfo::Kind(kind));
    let is_active_port = |info: &LinkInfo| match info {
        LinkInfo::PortData(InfoPortData::BondPort(states)) => {
            states.contains(&InfoBondPort::BondPortState(BondPortState::Active))
        }
        _ => false,
    };
    let shares_link = [InfoKind::MacVlan, InfoKind::MacVtap, InfoKind::IpVlan].into_iter().any(is);
    Device {
        is_veth: is(InfoKind::Veth),
        is_bond: is(InfoKind::Bond),
        bridge: master.filter(|_| infos.contains(&LinkInfo::PortKind(InfoPortKind::Bridge))),
        active_in: master.filter(|_| infos.iter().any(is_active_port)),
        trunk: lower.filter(|_| is(InfoKind::Vlan)),
        parent: lower.filter(|_| shares_link && !is_lower_elsewhere),
        ..device
    }
}

fn framing(kind: LinkLayerType) -> Option<Framing> {
    match kind {
        LinkLayerType::Ether => Some(Framing::Ethernet),
        LinkLayerType::None | LinkLayerType::Ppp | LinkLayerType::Rawip => Some(Framing::Bare),
        _ => None,
    }
}
