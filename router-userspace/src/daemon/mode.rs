//! Choosing the forwarding mode: whether XDP, TC or the kernel copies packets to their outputs.

use std::collections::BTreeSet;

use anyhow::{Result, bail};

use super::topology::Devices;
use crate::config::Forwarding;
use crate::machine::has_routing_daemon;
use crate::netlink::{self, Device, Netlink};

/// A forwarding mode, and why it is chosen.
pub struct Choice {
    pub forwarding: Forwarding,
    pub reason: String,
    /// What goes wrong in this mode, which the config insists on.
    pub warning: Option<String>,
}

impl Choice {
    pub fn new(forwarding: Forwarding, reason: impl Into<String>) -> Self {
        Self { forwarding, reason: reason.into(), warning: None }
    }
}

/// The forwarding mode to try first. `wish` is what the config says, `devices` are the devices that weir is
/// to use, and `all` are all devices of the machine.
pub async fn choose(
    wish: Option<Forwarding>,
    devices: &Devices,
    all: &[Device],
    netlink: &Netlink,
) -> Result<Choice> {
    let shaped = netlink.shaped_devices().await?;
    let find =
        |test: &dyn Fn(&Device) -> bool| devices.values().find(|it| test(it)).map(|it| &it.name);
    let port = find(&|device| device.bridge.is_some());
    let obstacle = devices.values().find_map(|device| obstacle(device, all, &shaped));
    let without_xdp = find(&|device| device.is_bare() || device.trunk.is_some());
    Ok(match (wish, port, without_xdp) {
        (Some(Forwarding::Xdp | Forwarding::Tc), Some(port), _) => {
            bail!(
                "{port} is a bridge port, so the bridge forwards already; set forwarding = \"kernel\""
            )
        }
        (Some(Forwarding::Xdp), _, Some(name)) => {
            bail!(
                "{name} is a VLAN or has no Ethernet header, and so no XDP; set forwarding = \"tc\""
            )
        }
        (Some(mode), ..) => {
            let obstacle = obstacle.filter(|_| mode == Forwarding::Xdp);
            let warning =
                obstacle.map(|it| format!("{it}; if that matters, set forwarding = \"tc\""));
            Choice { warning, ..Choice::new(mode, "as configured") }
        }
        (None, Some(port), _) => {
            Choice::new(Forwarding::Kernel, format!("{port} is a bridge port"))
        }
        _ if has_routing_daemon() => {
            Choice::new(Forwarding::Kernel, "a multicast routing daemon runs")
        }
        (None, _, Some(name)) => {
            Choice::new(Forwarding::Tc, format!("{name} is a VLAN or has no Ethernet header"))
        }
        _ => match obstacle {
            Some(obstacle) => Choice::new(Forwarding::Tc, obstacle),
            None => Choice::new(Forwarding::Xdp, "every interface has it"),
        },
    })
}

/// What XDP would get wrong on `device`, if anything. `shaped` holds the indexes of the devices that have a
/// shaper.
fn obstacle(device: &Device, all: &[Device], shaped: &BTreeSet<u32>) -> Option<String> {
    let Device { index, name, .. } = device;
    // To find that out by trying would reset the other NICs twice.
    if netlink::xdp_features(*index).is_some_and(|it| !it.receives) {
        return Some(format!("the driver of {name} has no XDP"));
    }
    if shaped.contains(index) {
        return Some(format!("XDP would go past the qdisc on {name}"));
    }
    if all.iter().any(|it| it.trunk == Some(*index)) {
        return Some(format!("XDP may not see the VLAN tags on {name}"));
    }
    if let Some(child) = all.iter().find(|it| it.parent == Some(*index)) {
        return Some(format!("XDP on {name} would keep the forwarded groups from {}", child.name));
    }
    device.is_bond.then(|| format!("XDP would lose packets when the bond {name} changes ports"))
}
