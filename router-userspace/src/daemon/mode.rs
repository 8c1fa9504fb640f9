//! Choosing the forwarding mode: whether XDP, TC or the kernel copies packets to their outputs.

use anyhow::{Result, bail};
use tracing::warn;

use super::topology::Devices;
use crate::config::Forwarding;
use crate::machine::has_routing_daemon;
use crate::netlink::{Device, Netlink};

/// The forwarding mode to try first, and the reason for the log. `wish` is what the config says,
/// `devices` are the devices that weir is to use, and `all` are all devices of the machine.
pub async fn choose(
    wish: Option<Forwarding>,
    devices: &Devices,
    all: &[Device],
    netlink: &Netlink,
) -> Result<(Forwarding, String)> {
    let qdiscs = netlink.qdiscs().await?;
    let find =
        |test: &dyn Fn(&Device) -> bool| devices.values().find(|it| test(it)).map(|it| &it.name);
    let port = find(&|device| device.bridge.is_some());
    let shaped = find(&|device| qdiscs.get(&device.index).is_some_and(|it| it.shapes()));
    let trunk = find(&|device| all.iter().any(|it| it.trunk == Some(device.index)));
    let obstacle = (shaped.map(|name| format!("XDP would go past the qdisc on {name}")))
        .or(trunk.map(|name| format!("XDP may not see the VLAN tags on {name}")));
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
            if let (Forwarding::Xdp, Some(obstacle)) = (mode, obstacle) {
                warn!("{obstacle}; if that matters, set forwarding = \"tc\"");
            }
            (mode, "as configured".into())
        }
        (None, Some(port), _) => (Forwarding::Kernel, format!("{port} is a bridge port")),
        _ if has_routing_daemon() => (Forwarding::Kernel, "a multicast routing daemon runs".into()),
        (None, _, Some(name)) => {
            (Forwarding::Tc, format!("{name} is a VLAN or has no Ethernet header"))
        }
        _ => obstacle.map_or((Forwarding::Xdp, "every interface has it".into()), |why| {
            (Forwarding::Tc, why)
        }),
    })
}
