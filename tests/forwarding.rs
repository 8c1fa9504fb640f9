//! What routed packets look like on the wire, and which are left alone.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};

use anyhow::Result;
use etherparse::{LinkSlice, NetSlice, SlicedPacket, TransportSlice};
use testbed::load::{self, Content, Generator, Pattern};
use testbed::{Bench, wait_for, wait_until};

use crate::support::{STAR, deliver, drain, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 130, 2, 3), 4000);
const PACKETS: usize = 1000;

fn routes_as_a_router_should(forwarding: &str) -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("router", "ip link set down1 address 02:00:00:00:00:42")?;
    let weir = start(&bench, "router", &star_config(&format!("forwarding = {forwarding:?}")))?;
    let (left, right) = (bench.member("left", GROUP, None)?, bench.member("right", GROUP, None)?);
    let (mut capture, sender) = (bench.capture("right")?, bench.sender("above", 8)?);
    deliver(&sender, GROUP, &left, "ready")?;
    deliver(&sender, GROUP, &right, "hello")?;

    let frame = wait_for("the frame", || {
        let mut frame = vec![0; 2000];
        let size = capture.read(&mut frame).unwrap_or(0);
        Ok(frame[..size].ends_with(b"hello").then(|| frame[..size].to_vec()))
    })?;
    let packet = SlicedPacket::from_ethernet(&frame)?;
    let (
        Some(LinkSlice::Ethernet2(ethernet)),
        Some(NetSlice::Ipv4(ip)),
        Some(TransportSlice::Udp(udp)),
    ) = (packet.link, packet.net, packet.transport)
    else {
        panic!("not UDP: {frame:?}");
    };
    let ip = ip.header().to_header();
    assert_eq!(
        [ethernet.source(), ethernet.destination()],
        [[2, 0, 0, 0, 0, 0x42], [1, 0, 0x5e, 2, 2, 3]]
    );
    assert_eq!((ip.time_to_live, ip.header_checksum), (7, ip.calc_header_checksum()));
    assert_eq!(udp.checksum(), udp.to_header().calc_checksum_ipv4(&ip, b"hello")?);

    bench.sender("above", 1)?.send_to(b"ttl", GROUP)?;
    bench.run("left", "ip address add 10.0.0.9/32 dev eth0")?;
    let forger = bench.enter("left", || Ok(UdpSocket::bind("10.0.0.9:0")?))?;
    forger.set_multicast_ttl_v4(8)?;
    forger.send_to(b"forged", GROUP)?;
    wait_until("the counters", || {
        Ok(weir.drops("up0", "ttl")? == 1 && weir.drops("down0", "reverse_path")? == 1)
    })?;
    assert!(deliver(&sender, GROUP, &right, "last")?.iter().all(|packet| packet == b"hello"));

    let fragmented = "x".repeat(4000);
    deliver(&sender, GROUP, &right, &fragmented)?;
    Ok(())
}

#[test]
fn xdp_routes_as_a_router_should() -> Result<()> {
    routes_as_a_router_should("xdp")
}

#[test]
fn tc_routes_as_a_router_should() -> Result<()> {
    routes_as_a_router_should("tc")
}

#[test]
fn a_downstream_source_reaches_upstream_and_other_members() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let _weir = start(&bench, "router", &star_config(""))?;
    let members = ["above", "right", "left"].map(|node| bench.member(node, GROUP, None));
    let [above, right, left] = members;
    let (sender, left) = (bench.sender("left", 8)?, left?);
    deliver(&sender, GROUP, &above?, "up")?;
    deliver(&sender, GROUP, &right?, "across")?;
    assert_eq!(drain(&left).len(), 0, "nothing goes back where it came from");
    Ok(())
}

#[test]
fn a_source_behind_a_new_unicast_route_is_accepted() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config(""))?;
    bench.run("left", "ip address add 10.7.0.1/32 dev eth0")?;
    let sender = bench.enter("left", || Ok(UdpSocket::bind("10.7.0.1:0")?))?;
    sender.set_multicast_ttl_v4(8)?;
    sender.send_to(b"early", GROUP)?;
    wait_until("the refusal", || Ok(weir.drops("down0", "reverse_path")? == 1))?;
    bench.run("router", "ip route add 10.7.0.0/16 via 10.0.1.2")?;
    deliver(&sender, GROUP, &bench.member("above", GROUP, None)?, "routed").map(drop)
}

#[test]
fn unicast_is_left_to_the_kernel_and_counts_as_load() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("router", "sysctl net.ipv4.ip_forward=1")?;
    bench.run("above", "ip route add 10.0.1.0/24 via 10.0.0.1")?;
    let weir = start(&bench, "router", &star_config(""))?;
    let receiver = bench.enter("left", || Ok(UdpSocket::bind("10.0.1.2:4000")?))?;
    receiver.set_nonblocking(true)?;
    deliver(&bench.sender("above", 8)?, "10.0.1.2:4000", &receiver, &"x".repeat(1400))?;
    assert!(weir.interface("down0")?["bytes"].as_u64() > Some(1400));
    Ok(())
}

#[test]
fn a_sender_that_leaves_checksums_to_hardware_is_still_heard() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("above", "ethtool --features eth0 tx on")?;
    let weir = start(&bench, "router", &star_config(r#"forwarding = "xdp""#))?;
    deliver(&bench.sender("above", 8)?, GROUP, &bench.member("left", GROUP, None)?, "hello")?;
    assert!(weir.drops("up0", "unfinished_checksum")? > 0);
    Ok(())
}

#[test]
fn auto_turns_to_tc_for_a_veth_that_takes_no_xdp_frames() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("left", "ethtool --features eth0 gro off")?;
    let weir = start(&bench, "router", &star_config(""))?;
    assert!(weir.log().contains("forwarding tc: down0 cannot send XDP frames"), "{}", weir.log());
    deliver(&bench.sender("above", 8)?, GROUP, &bench.member("left", GROUP, None)?, "hello")
        .map(drop)
}

#[test]
fn a_busy_group_is_soon_copied_to_its_members_alone_even_after_a_restart() -> Result<()> {
    let bench = Bench::with(&format!("{STAR}\nlink router:down2 idle:eth0"))?;
    let config = star_config("").replace("}]", "}, { name = 'down2' }]");
    let mut weir = start(&bench, "router", &config)?;
    let members = [bench.member("left", GROUP, None)?, bench.member("right", GROUP, None)?];
    let sender = bench.sender("above", 8)?;
    for _ in 0..2 {
        wait_until("no more spare copies", || {
            let before = weir.drops("down2", "spare_copy")?;
            members
                .iter()
                .try_for_each(|member| deliver(&sender, GROUP, member, "both").map(drop))?;
            Ok(before > 0
                && weir.drops("down2", "spare_copy")? == before
                && weir.show("groups")?.len() == 2)
        })?;
        assert!(
            weir.ask("show maps")?
                .lines()
                .any(|it| it.contains("down0,down1") && it.contains("fan=1"))
        );
        weir.stop(rustix::process::Signal::KILL).and_then(|_| weir.run())?;
    }
    Ok(())
}

/// A sender on a veth hands its datagrams over in one piece, which is longer than any MTU.
#[test]
fn datagrams_that_offload_has_bundled_are_forwarded_under_tc() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("above", "ethtool --features eth0 tx on")?;
    let _weir = start(&bench, "router", &star_config("forwarding = 'tc'"))?;
    let member = bench.member("left", SocketAddrV4::new(*GROUP.ip(), load::PORT), None)?;
    let pattern =
        Pattern { group: *GROUP.ip(), streams: 1, size: 1400, burst: 8, content: Content::Layered };
    let mut generator = Generator::new(&bench, "above")?;
    wait_until("a whole burst", || {
        generator.send(pattern, 1, || Ok(()))?;
        Ok(drain(&member).iter().filter(|it| it.len() == 1400 - 42).count() >= 8)
    })
}

/// How many of `PACKETS` a sender on a veth gets through to the member on the fast output, while the queue of the
/// output `slow` holds on to its copies. Together those are more than the sender's socket has room for.
fn sent_past_a_slow_output(forwarding: Option<&str>, slow: &str) -> Result<usize> {
    let bridge = if forwarding.is_none_or(|it| it == "kernel") {
        "bridge router up0 down0 down1"
    } else {
        ""
    };
    let bench = Bench::with(format!("{STAR}\n{bridge}").trim())?;
    let config = |mode| star_config(&format!("forwarding = '{mode}'"));
    let _weir = forwarding.map(|mode| start(&bench, "router", &config(mode))).transpose()?;
    let members = [bench.member("left", GROUP, None)?, bench.member("right", GROUP, None)?];
    let sender = bench.sender("above", 8)?;
    members.iter().try_for_each(|member| deliver(&sender, GROUP, member, "ready").map(drop))?;
    bench.run(
        "router",
        &format!("tc qdisc add dev {slow} root tbf rate 8kbit burst 2000 limit 10000000"),
    )?;
    sender.set_nonblocking(true)?;
    let (fast, mut arrived) = (&members[usize::from(slow == "down0")], 0);
    let mut has_arrived = |count| {
        arrived += drain(fast).iter().filter(|it| it.len() == 1000).count();
        Ok(arrived == count)
    };
    for sent in 0..PACKETS {
        if sender.send_to(&[0; 1000], GROUP).is_err() {
            return Ok(sent);
        }
        if (sent + 1) % 50 == 0 {
            wait_until("the fast output's copies", || has_arrived(sent + 1))?;
        }
    }
    Ok(PACKETS)
}

#[test]
fn a_slow_output_holds_up_a_sender_on_a_veth_no_more_than_on_a_bridge() -> Result<()> {
    for slow in ["down0", "down1"] {
        let [bridge, tc, kernel] =
            [None, Some("tc"), Some("kernel")].map(|it| sent_past_a_slow_output(it, slow));
        let (bridge, tc, kernel) = (bridge?, tc?, kernel?);
        assert!(
            tc == PACKETS && kernel >= bridge,
            "{slow}: bridge {bridge}, tc {tc}, kernel {kernel}"
        );
    }
    Ok(())
}
