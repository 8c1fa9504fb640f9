//! VLANs, WireGuard, and qdiscs with classes.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use rustix::process::Signal;
use testbed::layered::{self, Receiver};
use testbed::video_job;
use testbed::{Bench, wait_until};

use crate::modes::assert_follows;
use crate::support::{STAR, binary, deliver, drain, loses_nothing, run_all, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 4000);

/// The config lists the trunk beside its VLAN devices, and the trunk must take none of their packets.
#[test]
#[ignore = "needs VLAN devices"]
fn streams_are_routed_and_thinned_from_one_vlan_of_a_trunk_to_another() -> Result<()> {
    let bench =
        Bench::with("link router:trunk=10.0.9.1/24 switch:trunk\nlink source:idle leaf:idle")?;
    for (net, node) in ["source", "leaf"].into_iter().enumerate() {
        let (id, namespace) = (10 + net, bench.name_of(node));
        run_all(
            &bench,
            "router",
            &format!(
                "ip link add v{id} link trunk up type vlan id {id}; ip address add 10.0.{net}.1/24 dev v{id}"
            ),
        )?;
        run_all(
            &bench,
            "switch",
            &format!(
                "ip link add eth0 link trunk type vlan id {id}; ip link set eth0 netns {namespace}"
            ),
        )?;
        run_all(
            &bench,
            node,
            &format!(
                "ip link set eth0 up; ip address add 10.0.{net}.2/24 dev eth0; ip route add default dev eth0"
            ),
        )?;
    }
    let config = r#"interface = [{ name = "trunk" }, { name = "v10", upstream = true }, { name = "v11", rate = "500kbit" }]
        stream = [{ group = "239.1.1.1", layers = "frame-marking" }]"#;
    let mut weir = start(&bench, "router", config)?;
    assert_eq!(weir.interface("v11")?["forwarding"], "tc");
    let (sender, member) = (bench.sender("source", 8)?, bench.member("leaf", GROUP, None)?);
    loses_nothing(&sender, GROUP, &member, || weir.stop(Signal::KILL).and_then(|_| weir.run()))?;
    assert!(weir.drops("trunk", "tagged")? > 0 && !weir.has_members("trunk", "239.5.5.5")?);
    let receiver = Receiver::start(&bench, "leaf", binary(), video_job::GROUP, "")?;
    let _sender = layered::send(
        &bench,
        "source",
        binary(),
        video_job::GROUP,
        "--layers 100kbit,100kbit,800kbit",
    )?;
    wait_until("the top layer to be thinned", || {
        let layers = receiver.lately().layers;
        Ok(layers[1].received > 10 && layers[2].thinned > layers[2].received)
    })?;
    assert_eq!(receiver.trace().base_losses(), 0.0);
    weir.ask("detach")?;
    assert!(!bench.run("router", "tc qdisc")?.contains("clsact"));
    Ok(())
}

#[test]
#[ignore = "needs WireGuard"]
fn a_group_crosses_wireguard_both_ways() -> Result<()> {
    let bench = Bench::with(
        "link router:up0=10.0.0.1/24 above:eth0=10.0.0.2/24\nlink router:wan=10.0.9.1/24 far:wan=10.0.9.2/24",
    )?;
    let mut keys = Vec::new();
    for (host, node) in [(1, "router"), (2, "far")] {
        std::fs::write(bench.file(node).with_extension("key"), bench.run(node, "wg genkey")?)?;
        let key =
            format!("wg set wg0 listen-port 5000 private-key {}.key", bench.file(node).display());
        run_all(
            &bench,
            node,
            &format!(
                "ip link add wg0 type wireguard; {key}; ip address add 10.0.1.{host}/24 dev wg0; ip link set wg0 up multicast on"
            ),
        )?;
        keys.push(bench.run(node, "wg show wg0 public-key")?);
    }
    bench.run(
        "router",
        &format!(
            "wg set wg0 peer {} endpoint 10.0.9.2:5000 allowed-ips 10.0.1.2,224.0.0.0/4",
            keys[1]
        ),
    )?;
    bench.run(
        "far",
        &format!("wg set wg0 peer {} endpoint 10.0.9.1:5000 allowed-ips 0.0.0.0/0", keys[0]),
    )?;
    bench.run("far", "ip route replace default dev wg0")?;
    let _weir = start(
        &bench,
        "router",
        r#"interface = [{ name = "up0", upstream = true }, { name = "wg0" }]"#,
    )?;
    let (far, above) = (bench.member("far", GROUP, None)?, bench.member("above", GROUP, None)?);
    deliver(&bench.sender("above", 8)?, GROUP, &far, "down")?;
    drain(&above);
    deliver(&bench.sender("far", 8)?, GROUP, &above, "up").map(drop)
}

#[test]
#[ignore = "needs VLAN devices"]
fn a_vlan_that_comes_and_goes_changes_the_mode_without_a_gap() -> Result<()> {
    assert_follows(&[(
        "ip link add v7 link up0 type vlan id 7",
        "XDP may not see the VLAN tags on up0",
        "ip link delete v7",
    )])
}

#[test]
#[ignore = "needs the prio qdisc"]
fn a_shaper_below_the_root_qdisc_counts_too() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config(""))?;
    run_all(
        &bench,
        "router",
        "tc qdisc add dev down0 root handle 1: prio; tc qdisc add dev down0 parent 1:2 tbf rate 1mbit burst 4500 limit 9000",
    )?;
    wait_until("tc", || {
        Ok(weir.log().contains("forwarding tc: XDP would go past the qdisc on down0"))
    })
}
