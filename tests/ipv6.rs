//! MLD with Linux hosts below, and a Linux bridge that snoops above.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Result;
use socket2::SockRef;
use testbed::{Bench, Codec, Process, wait_until};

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
    // The right host has joined before the router came, so only a query finds it.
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

/// In IPv4 the first router marks each frame with its layer. In IPv6 it leaves the header alone, and
/// announces which layers it sends.
#[test]
fn two_routers_thin_a_stream_once_and_leave_its_flow_label_alone() -> Result<()> {
    let bench = Bench::with(
        "link first:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
         link first:down0=10.0.3.1/24 second:up0=10.0.3.2/24
         link second:down0=10.0.1.1/24 leaf:eth0=10.0.1.2/24",
    )?;
    bench.script("bench.sh", "ipv6")?;
    let config = format!(
        "interface = [{{ name = 'up0', upstream = true }}, {{ name = 'down0', signalled = true }}]
        stream = [{{ group = '{GROUP}', layers = 'auto' }}]"
    );
    let (first, second) = (start(&bench, "first", &config)?, start(&bench, "second", &config)?);
    second.ask(&format!("set layer down0 {GROUP} --pin 3"))?;
    let (member, mut tap) = (member(&bench, "leaf")?, bench.tap("leaf", "eth0")?);
    wait_until("the join", || first.has_members("down0", &GROUP.to_string()))?;
    // Most of ffmpeg's packets are too long for IPv6 on Ethernet, and leave in two fragments.
    let mut ffmpeg = bench.command("source", "ffmpeg");
    ffmpeg.args("-loglevel error -re -i".split(' ')).arg(crate::video::clip(Codec::H264)?.path);
    ffmpeg.args(format!("-c copy -f rtp rtp://[{GROUP}]:{}?ttl=8", TO.1).split(' '));
    let mut sender = Process::start(&mut ffmpeg)?;
    SockRef::from(&member).set_recv_buffer_size(1 << 20)?;
    tap.set_nonblocking(true)?;
    let (mut labels, mut timestamps, mut numbers) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
    wait_until("the clip to end", || {
        let (has_ended, mut bytes) = (sender.has_finished()?, [0; 2048]);
        while member.recv(&mut bytes).is_ok() {
            numbers.push(u16::from_be_bytes([bytes[2], bytes[3]]));
            timestamps.insert(bytes[4..8].to_vec());
        }
        while let Ok(size) = tap.read(&mut bytes) {
            // Only the frames of the video are this long.
            labels.extend((size > 1000).then(|| bytes[14..18].to_vec()));
        }
        Ok(has_ended)
    })?;
    assert!(first.drops("down0", "thinned")? > 100);
    assert!(numbers.windows(2).all(|pair| pair[1] == pair[0].wrapping_add(1)), "{numbers:?}");
    // A quarter of the 250 frames are referenced, and layers 2 and 3 hold half of the rest.
    assert!(
        labels.len() == 1 && (145..175).contains(&timestamps.len()),
        "{labels:?}, {}",
        timestamps.len()
    );
    Ok(())
}
