//! Choosing the forwarding mode: whether XDP, TC or the kernel copies packets to their outputs.

use std::collections::BTreeSet;

use anyhow::{Result, bail};

use super::topology::Devices;
use crate::config::Forwarding;
use crate::machine::has_routing_daemon;
use crate::netlink::{self, Device};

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

/// The mode that `auto` is in, and what speaks for or against leaving it.
pub struct Incumbent<'a> {
    pub forwarding: Forwarding,
    /// The devices that have been in use; none if a config is being put in force.
    pub devices: Option<&'a Devices>,
    /// Why TC has to take over from XDP, if it has to.
    pub retreat: Option<String>,
    /// Whether XDP has never failed here, and every device still has a program that can be swapped. To attach
    /// one anew would reset some NICs.
    pub can_resume_xdp: bool,
}

impl Incumbent<'_> {
    /// The mode to use, if `choice` is what a fresh start on `devices` would take; none if this one stays.
    pub fn review(self, choice: Choice, devices: &Devices) -> Option<Choice> {
        let role = |device: &Device| (device.index, device.bridge);
        let is_new = |known: &Devices, device: &Device| {
            (device.bridge.is_some() || self.forwarding != Forwarding::Kernel)
                && known.values().all(|it| role(it) != role(device))
        };
        // A routing daemon may only be restarting, and a port may only be out of its bridge for a moment. So
        // it takes a config or a new interface to change who forwards.
        let may_change_hands =
            self.devices.is_none_or(|known| devices.values().any(|it| is_new(known, it)));
        let retreat = self.retreat.map(|reason| Choice::new(Forwarding::Tc, reason));
        match (self.forwarding, choice.forwarding) {
            (Forwarding::Kernel, _) | (_, Forwarding::Kernel) if !may_change_hands => retreat,
            (Forwarding::Tc, Forwarding::Xdp) => self.can_resume_xdp.then_some(choice),
            (_, Forwarding::Xdp) => retreat.or(Some(choice)),
            _ => Some(choice),
        }
    }
}

/// The forwarding mode to try first. `wish` is what the config says, `devices` are the devices that weir is
/// to use, `all` are all devices of the machine, and `shaped` holds the indexes of those that have a shaper.
pub fn choose(
    wish: Option<Forwarding>,
    devices: &Devices,
    all: &[Device],
    shaped: &BTreeSet<u32>,
) -> Result<Choice> {
    let find =
        |test: &dyn Fn(&Device) -> bool| devices.values().find(|it| test(it)).map(|it| &it.name);
    let port = find(&|device| device.bridge.is_some());
    let obstacle = devices.values().find_map(|device| obstacle(device, all, shaped));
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

/// What XDP would get wrong on `device`, if anything.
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
