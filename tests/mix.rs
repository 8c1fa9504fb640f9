//! All five mechanisms on one link, on each kind of network.

use anyhow::Result;
use testbed::mix::{Addressing, IPV4, IPV6, Mix};
use testbed::star::Star;
use testbed::{Bench, Tunnel, TunnelEnd, Urgency};

use crate::support::{binary, measure, start};

/// Runs all five mechanisms at once on `bench`, whose router's `down0` has to lead to `leaf0` and
/// carry 3 Mbit/s.
fn every_mechanism_works(bench: &Bench, addressing: &Addressing, forwarding: &str) -> Result<()> {
    Urgency::Timely.adopt()?;
    let interfaces = r#"{ name = "up0", upstream = true }, { name = "down0", rate = "3mbit" }, { name = "down1" }"#;
    let weir = start(bench, "router", &format!("interface = [{interfaces}]{}", addressing.tables))?;
    assert_eq!(weir.interface("up0")?["forwarding"], forwarding);
    bench.filter(
        "leaf0",
        "input",
        "udp dport 5556 udp length > 1000 numgen inc mod 10 == 9 drop",
    )?;
    let mut mix =
        Mix::start(bench, binary(), addressing, 500_000, || Ok(weir.show("groups")?.len() == 7))?;
    mix.finish()?;
    assert!(weir.drops("down0", "thinned")? + weir.drops("up0", "unwanted_layer")? > 0);
    assert!(weir.drops("down0", "low_priority")? > 0 && weir.drops("down1", "spared_repair")? > 0);
    // The layered stream is given three seconds to take up the room that the transfers have left.
    let rate = measure(&mix.layers, 3.0..6.0)?.rate();
    assert!(rate.0 > 1_400_000, "{rate}");
    assert_eq!(mix.layers.trace().base_losses(), 0.0);
    assert!(mix.video.stdout().contains(r#""advised":true"#));
    let sessions = weir.show("repair")?;
    let naks =
        sessions.iter().filter_map(|session| session["outputs"][0]["naks_forwarded"].as_u64());
    assert!(naks.sum::<u64>() > 10, "{sessions:?}");
    Ok(())
}

#[test]
fn in_ipv6_under_xdp() -> Result<()> {
    let star = Star::new(binary(), "routed", &[3000, 20_000])?;
    star.bench.script("bench.sh", "ipv6")?;
    every_mechanism_works(&star.bench, &IPV6, "xdp")
}

/// Runs all five mechanisms with tun devices, which have no Ethernet header, as the source's link and
/// the narrow one. The third link is Ethernet.
fn across_tunnels(addressing: &Addressing, script: Option<&str>) -> Result<()> {
    let bench = Bench::with(
        "link router:down1=10.0.2.1/24 leaf1:eth0=10.0.2.2/24\nlink source:idle leaf0:idle",
    )?;
    let _above = Tunnel::new(
        &bench,
        [
            TunnelEnd { node: "router", device: "up0", address: "10.0.0.1/24" },
            TunnelEnd { node: "source", device: "eth0", address: "10.0.0.2/24" },
        ],
    )?;
    let _below = Tunnel::new(
        &bench,
        [
            TunnelEnd { node: "router", device: "down0", address: "10.0.1.1/24" },
            TunnelEnd { node: "leaf0", device: "eth0", address: "10.0.1.2/24" },
        ],
    )?;
    bench.script("bench.sh", "shape router:down0 3000 200")?;
    bench.run("router", "sysctl --quiet net.ipv4.ip_forward=1")?;
    for (net, node) in ["source", "leaf0", "leaf1"].into_iter().enumerate() {
        bench.run(node, &format!("ip route replace default via 10.0.{net}.1"))?;
    }
    script.into_iter().try_for_each(|words| bench.script("bench.sh", words))?;
    every_mechanism_works(&bench, addressing, "tc")
}

#[test]
fn in_ipv4_across_tun_devices() -> Result<()> {
    across_tunnels(&IPV4, None)
}

#[test]
fn in_ipv6_across_tun_devices() -> Result<()> {
    across_tunnels(&IPV6, Some("ipv6"))
}
