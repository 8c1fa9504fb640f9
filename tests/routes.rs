//! The reverse-path check beside many unicast routes, and through their changes.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use testbed::{Bench, wait_until};

use crate::reach::{assert_reach, join};
use crate::support::{STAR, star_config, start};

const NODES: [&str; 3] = ["above", "left", "right"];

/// Runs `ip` on the router with each of these lines.
fn batch(bench: &Bench, lines: impl Iterator<Item = String>) -> Result<()> {
    std::fs::write(bench.file("batch"), lines.map(|line| line + "\n").collect::<String>())?;
    bench.run("router", &format!("ip -batch {}", bench.file("batch").display())).map(drop)
}

/// Starts the router beside `count` routes that all lead downstream, and changes a hundred of them.
fn starts_beside(count: u32) -> Result<()> {
    const AT_ONCE: u32 = 100_000;
    let bench = Bench::with(STAR)?;
    // Each route is a /24, from 20.0.0.0 on.
    let address =
        |route: u32, host: u32| Ipv4Addr::from_bits((20 << 24) + (route << 8) + host).to_string();
    let add = |route: u32| format!("route add {}/24 via 10.0.1.2", address(route, 0));
    for first in (0..count).step_by(AT_ONCE as usize) {
        batch(&bench, (first..count.min(first + AT_ONCE)).map(add))?;
    }
    let _member = join(&bench, "right", "239.5.5.5")?;
    let weir = start(&bench, "router", &star_config(""))?;
    let [first, last, beyond] = [0, count - 1, count].map(|route| address(route, 1));
    let flow = |node, source, reached| (node, source, "239.5.5.5", 8, reached);
    assert_reach(
        &bench,
        &NODES,
        &[
            flow("left", &*first, "above right"),
            flow("left", &last, "above right"),
            flow("left", &beyond, ""),
        ],
    )?;
    let before = weir.process()?.total_cpu_time()?;
    batch(
        &bench,
        (0..100).map(|it| format!("route delete {}/24", address(it, 0))).chain([add(count)]),
    )?;
    assert_reach(
        &bench,
        &NODES,
        &[flow("left", &beyond, "above right"), flow("above", &first, "right")],
    )?;
    // To read 50,000 routes just once takes a debug build longer.
    let spent = weir.process()?.total_cpu_time()? - before;
    assert!(spent < Duration::from_millis(500), "{spent:?}");
    Ok(())
}

#[test]
fn it_starts_beside_50_000_routes_and_a_change_costs_about_one_routes_work() -> Result<()> {
    starts_beside(50_000)
}

#[test]
#[ignore = "takes a minute of CPU time"]
fn it_starts_beside_a_million_routes_and_a_change_costs_about_one_routes_work() -> Result<()> {
    starts_beside(1_000_000)
}

#[test]
fn every_way_in_which_a_route_comes_and_goes_is_followed() -> Result<()> {
    let bench = Bench::with(&format!("{STAR}\nipv6"))?;
    let weir = start(&bench, "router", &star_config(""))?;
    for (command, net, inputs) in [
        ("route add 10.7.0.0/16 via 10.0.1.2", "10.7.0.0/16", "down0"),
        ("route add 10.7.0.0/16 via 10.0.2.2 metric 9", "10.7.0.0/16", "down0"),
        ("route replace 10.7.0.0/16 via 10.0.0.2", "10.7.0.0/16", ""),
        (
            "route replace 10.7.0.0/16 nexthop via 10.0.1.2 nexthop via 10.0.2.2",
            "10.7.0.0/16",
            "down0,down1",
        ),
        ("route delete 10.7.0.0/16 metric 0", "10.7.0.0/16", "down1"),
        ("route add 10.7.7.0/24 via 10.0.0.2", "10.7.7.0/24", "up0"),
        ("link set down1 down", "10.7.0.0/16", ""),
        ("route add fd07::/32 via fd00:1::2", "fd07::/32", "down0"),
        ("route append fd07::/32 via fd00:1::3", "fd07::/32", "down0"),
        ("route delete fd07::/32 via fd00:1::2", "fd07::/32", "down0"),
        ("route replace blackhole fd07::/32", "fd07::/32", ""),
        ("nexthop add id 7 via 10.0.1.2 dev down0", "10.8.0.0/16", ""),
        ("route add 10.8.0.0/16 nhid 7", "10.8.0.0/16", "down0"),
        ("nexthop delete id 7", "10.8.0.0/16", ""),
        ("route add 10.9.0.0/16 via 10.0.1.2", "10.9.0.0/16", "down0"),
        ("address delete 10.0.1.1/24 dev down0", "10.9.0.0/16", ""),
    ] {
        bench.run("router", &format!("ip {command}"))?;
        wait_until(command, || {
            let entry = weir
                .show("maps")?
                .into_iter()
                .find(|it| it["map"] == "REVERSE_PATHS" && it["key"] == net);
            let found: Vec<String> = entry.map_or(Ok(Vec::new()), |it| {
                serde_json::from_value(it["value"]["inputs"].clone())
            })?;
            Ok(found.join(",") == inputs)
        })?;
    }
    Ok(())
}
