//! Two routers that feed one LAN.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use anyhow::Result;
use router_protocols::membership::{Message, Query};
use testbed::{Bench, wait_until};

use crate::reach::{Listener, join, sender};
use crate::support::{announce, deliver, loses_nothing, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 4000);
const CONFIG: &str = "interface = [{ name = 'up0', upstream = true }, { name = 'down0' }]";
const TWINS: &str = "
    link above:eth0=10.0.0.9/24 wan:above
    link first:up0=10.0.0.2/24 wan:first
    link second:up0=10.0.0.3/24 wan:second
    link first:down0=10.0.1.2/24 lan:first
    link second:down0=10.0.1.3/24 lan:second
    link left:eth0=10.0.1.9/24 lan:left
    bridge wan above first second
    bridge lan first second left
    ipv6";

#[test]
fn a_lan_gets_each_packet_once_and_the_other_router_takes_over_when_the_querier_stops() -> Result<()>
{
    let bench = Bench::with(TWINS)?;
    for (node, host) in [("first", 2), ("second", 3)] {
        // MLD elects by the link-local address.
        bench.run(node, "ip -6 address flush dev down0 scope link")?;
        bench.run(node, &format!("ip address add fe80::{host}/64 dev down0 nodad"))?;
    }
    let first = start(&bench, "first", CONFIG)?;
    let (above, left) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    let _member = join(&bench, "left", "ff3e:40::5")?;
    deliver(&above, GROUP, &left, "one router")?;
    let second = start(&bench, "second", &format!("forwarding = 'tc'\n{CONFIG}"))?;
    let (above6, home) = (sender(&bench, "above", "fd00::9", 8)?, Listener::on(&bench, "left")?);
    let yields = |send: &dyn Fn() -> std::io::Result<usize>| {
        let before = second.drops("down0", "yielded")?;
        wait_until("the second router to yield", || {
            Ok(send()? > 0 && second.drops("down0", "yielded")? > before + 3)
        })
    };
    yields(&|| above6.send_to(b"early", ("ff3e:40::5", 4000)))?;
    (0..20).try_for_each(|_| above6.send_to(b"six", ("ff3e:40::5", 4000)).map(drop))?;
    yields(&|| above.send_to(b"early", GROUP))?;
    assert_eq!(home.payloads().iter().filter(|it| *it == b"six").count(), 20);
    loses_nothing(&above, GROUP, &left, || {
        let before = second.drops("down0", "yielded")?;
        wait_until(
            "a second of the stream",
            || Ok(second.drops("down0", "yielded")? > before + 400),
        )
    })?;
    assert_eq!(first.drops("down0", "yielded")?, 0);
    // The first router goes on querying, but has nothing to forward.
    bench.run("wan", "ip link set first nomaster")?;
    let stopped = Instant::now();
    deliver(&above, GROUP, &left, "taken over")?;
    assert!(stopped.elapsed() < Duration::from_secs(2), "{:?}", stopped.elapsed());
    bench.run("wan", "ip link set first master br0")?;
    yields(&|| above.send_to(b"again", GROUP))
}

#[test]
fn a_switch_that_wins_the_election_and_forwards_nothing_costs_no_packet() -> Result<()> {
    let bench = Bench::with(TWINS)?;
    let weir = start(&bench, "second", CONFIG)?;
    let (above, left) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    loses_nothing(&above, GROUP, &left, || {
        let query = Query { group: None, max_response: Duration::from_secs(1), legacy: false };
        announce(&bench, "first", "down0", [10, 0, 1, 1], &Message::Query(query))?;
        wait_until("the election", || Ok(weir.interface("down0")?["other_querier"] == "10.0.1.1"))?;
        let before = weir.interface("down0")?["packets"].as_u64().unwrap_or(0);
        wait_until("a second of the stream", || {
            Ok(weir.interface("down0")?["packets"].as_u64() > Some(before + 400))
        })
    })
}
