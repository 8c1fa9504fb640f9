//! Facts about this machine that both the daemon and the diagnosing commands need.

use anyhow::{Result, bail};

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
    let lines = |table| {
        std::fs::read_to_string(format!("/proc/thread-self/net/{table}"))
            .map(|it| it.lines().count())
    };
    ["ip_mr_vif", "ip6_mr_vif"].into_iter().any(|table| lines(table).is_ok_and(|lines| lines > 1))
}
