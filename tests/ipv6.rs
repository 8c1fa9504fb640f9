//! MLD with Linux hosts below, and a Linux bridge that snoops above.

use std::net::{Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Result;
use socket2::SockRef;
use testbed::{Bench, Process, wait_until};

use crate::support::{STAR, binary, deliver, star_config, start};

const GROUP: Ipv6Addr = Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0, 0, 5);
const TO: (Ipv6Addr, u16) = (GROUP, 4000);

fn member(bench: &Bench, node: &str) -> Result<UdpSocket> {
    let socket = bench.enter(node, || Ok(UdpSocket::bind(SocketAddr::from(TO))?))?;
    socket.join_multicast_v6(&GROUP, 0)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

#[test]
fn hosts_of_both_mld_versions_join_and_leave_and_get_fragments_and_unfinished_checksums()
-> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.script("bench.sh", "ipv6")?;
    bench.run("above", "ethtool --features eth0 tx on")?;
    bench.run("left", "sysctl net.ipv6.conf.eth0.force_mld_version=1")?;
    // This one joined before the router came, so only a query finds it.
    let right = member(&bench, "right")?;
    let weir = start(&bench, "router", &star_config(""))?;
    let (sender, left) =
        (bench.enter("above", || Ok(UdpSocket::bind("[::]:0")?))?, member(&bench, "left")?);
    SockRef::from(&sender).set_multicast_hops_v6(8)?;
    deliver(&sender, TO, &left, "joined")?;
    deliver(&sender, TO, &right, &"in fragments ".repeat(400))?;
    let learned: Vec<_> =
        weir.show("groups")?.into_iter().map(|it| it["learned"].clone()).collect();
    assert_eq!(learned, ["mldv1", "mldv2"]);
    assert!(weir.drops("up0", "unfinished_checksum")? > 0);
    drop((left, right));
    wait_until("the leaves", || Ok(weir.show("groups")?.is_empty()))
}

#[test]
fn a_source_list_is_reported_upstream_and_the_lower_address_queries() -> Result<()> {
    let bench = Bench::with(
        "link router:up0=10.0.0.1/24 switch:port
         link router:down0=10.0.1.1/24 left:eth0=10.0.1.2/24",
    )?;
    bench.script("bench.sh", "ipv6")?;
    bench.run("switch", "ip link add br0 up type bridge mcast_snooping 1 mcast_mld_version 2")?;
    bench.run("switch", "ip link set port master br0")?;
    let weir = start(
        &bench,
        "router",
        r#"interface = [{ name = "up0", upstream = true }, { name = "down0" }]"#,
    )?;
    let mut join = bench.command("left", binary());
    let _member = Process::start(
        join.args("layered recv [ff3e::5]:4000 --source fd00::2 --duration 2min".split(' ')),
    )?;
    wait_until("the report", || {
        Ok(bench.run("switch", "bridge mdb")?.contains("ff3e::5 src fd00::2"))
    })?;
    bench.run("left", "ip address flush dev eth0 scope link")?;
    bench.run("left", "ip address add fe80::1/64 dev eth0")?;
    let _other = start(&bench, "left", "forwarding = 'tc'\ninterface = [{ name = 'eth0' }]")?;
    wait_until("the election", || Ok(weir.interface("down0")?["other_mld_querier"] == "fe80::1"))
}
