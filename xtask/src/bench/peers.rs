//! Rigs whose router is something else than weir.

use anyhow::Result;
use testbed::load::PORT;

use super::rig::{Form, OUTPUTS, Rig, THINNED, group, multiplex_group, outputs, plain_group};
use crate::root::Prepared;

/// No router at all: packets end as they arrive. This shows how much of each time is the generator's own.
pub fn nothing(prepared: &Prepared, input: Form) -> Result<Rig> {
    let mut rig = Rig::new(prepared, input, Form::Buffer)?;
    rig.receive_on("router", "up0", input)?;
    Ok(rig)
}

/// A Linux bridge with multicast snooping, and without the hooks of iptables.
pub fn bridge(prepared: &Prepared, input: Form) -> Result<Rig> {
    let rig = Rig::new(prepared, input, Form::Buffer)?;
    let run = |line: &str| rig.bench.run("router", line).map(drop);
    run("ip link add br0 up type bridge mcast_snooping 1 mcast_query_response_interval 10")?;
    run("sysctl --quiet --ignore net.bridge.bridge-nf-call-iptables=0")?;
    for port in outputs(OUTPUTS).chain(["up0".into()]) {
        run(&format!("ip link set {port} master br0"))?;
    }
    // Without a querier, the bridge floods every group to every port.
    run("ip link set br0 type bridge mcast_querier 1")?;
    for (count, members) in [(1, 1), (4, 4), (THINNED, OUTPUTS), (8, 8)] {
        for port in outputs(members) {
            for group in [group(count), multiplex_group(count), plain_group(count)] {
                run(&format!("bridge mdb add dev br0 port {port} grp {group} permanent"))?;
            }
        }
    }
    Ok(rig)
}

/// A bridge on which nftables keeps unreferenced frames off six outputs.
pub fn thinning_bridge(prepared: &Prepared, input: Form) -> Result<Rig> {
    let rig = bridge(prepared, input)?;
    let indexes = outputs(THINNED).map(|name| Ok(rig.index(&name)?.to_string()));
    let (indexes, group) = (indexes.collect::<Result<Vec<_>>>()?.join(", "), group(THINNED));
    let rule = format!("oif {{ {indexes} }} ip daddr {group} udp dport {PORT} @th,161,2 0 drop");
    rig.bench.filter("router", "forward", &rule)?;
    Ok(rig)
}

/// An XDP program that only redirects to a devmap, whose devices have the program `egress`.
pub fn bare_xdp(prepared: &Prepared, egress: Option<&str>) -> Result<Rig> {
    let mut rig = Rig::new(prepared, Form::Frame, Form::Frame)?;
    let devices: Vec<_> = outputs(OUTPUTS).collect();
    for name in ["ONE", "FOUR", "EIGHT"] {
        rig.fill_devmap("router", name, &devices, egress)?;
    }
    rig.attach_xdp("router", "up0", "broadcast")?;
    Ok(rig)
}
