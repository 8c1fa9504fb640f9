//! Interfaces that come and go, that differ, that are many, and that have other programs.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use aya::programs::{SchedClassifier, TcAttachType};
use testbed::{Bench, Weir, wait_until};

use crate::support::{STAR, announce, binary, deliver, joins, loses_nothing, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 4000);

#[test]
fn an_interface_that_is_absent_flaps_and_is_made_again_is_followed_unnoticed() -> Result<()> {
    let bench = Bench::with(STAR)?;
    bench.run("router", "ip link delete down0")?;
    let weir = start(&bench, "router", &star_config("forwarding = 'xdp'"))?;
    assert!(weir.log().contains("router.toml:2: there is no interface down0"), "{}", weir.log());
    assert!(weir.ask("show interfaces")?.contains("absent"));
    let (sender, right) = (bench.sender("above", 8)?, bench.member("right", GROUP, None)?);
    loses_nothing(&sender, GROUP, &right, || {
        let sender = bench.sender("above", 8)?;
        let other = SocketAddrV4::new([239, 6, 6, 6].into(), 4000);
        for index in [90, 90, 91] {
            // The same index again must not pass for the same device.
            bench.run(
                "router",
                &format!(
                    "ip link add down0 index {index} up type veth peer eth0 netns {}",
                    bench.name_of("left")
                ),
            )?;
            for line in [
                "ip link set eth0 up",
                "ethtool -K eth0 gro on",
                "ip address add 10.0.1.2/24 dev eth0",
                "ip route add default dev eth0",
            ] {
                bench.run("left", line)?;
            }
            let left = bench.member("left", other, None)?;
            deliver(&sender, other, &left, "made")?;
            bench.run("router", "ip link set down0 down")?;
            wait_until("it to be down", || Ok(weir.interface("down0")?["up"] == false))?;
            bench.run("router", "ip link set down0 up")?;
            deliver(&sender, other, &left, "up again")?;
            bench.run("router", "ip link delete down0")?;
        }
        Ok(())
    })
}

#[test]
fn jumbo_frames_go_where_they_fit_and_every_refusal_is_logged_once_with_its_cure() -> Result<()> {
    let bench = Bench::with(STAR)?;
    for (node, device) in
        [("above", "eth0"), ("router", "up0"), ("router", "down0"), ("left", "eth0")]
    {
        bench.run(node, &format!("ip link set {device} mtu 9000"))?;
    }
    let weir = start(&bench, "router", &star_config(""))?;
    assert!(weir.log().contains("forwarding tc: cannot attach XDP to up0"), "{}", weir.log());
    let (left, right) = (bench.member("left", GROUP, None)?, bench.member("right", GROUP, None)?);
    let (sender, timid) = (bench.sender("above", 8)?, bench.sender("above", 1)?);
    deliver(&sender, GROUP, &right, "small")?;
    bench.run("left", "ip address add 10.0.0.99/32 dev eth0")?;
    let forger = bench.enter("left", || Ok(std::net::UdpSocket::bind("10.0.0.99:0")?))?;
    forger.set_multicast_ttl_v4(8)?;
    let cures = [
        "down1: * too_big: larger than this output's MTU; send smaller",
        "up0: * ttl: arrived with TTL 1; raise",
        "up0: * no_members: nobody on another interface has joined the group; start",
        "down0: * reverse_path: the route to its source leaves by another interface; add a route",
    ];
    let count = |cure: &str| {
        weir.log().lines().filter(|line| cure.split('*').all(|part| line.contains(part))).count()
    };
    let mut rounds = 0;
    wait_until("the log lines, and some more checks", || {
        deliver(&sender, GROUP, &left, &"x".repeat(8000))?;
        timid.send_to(b"x", GROUP)?;
        sender.send_to(b"x", "239.9.9.9:4000")?;
        forger.send_to(b"x", GROUP)?;
        rounds += 1;
        Ok(rounds > 50 && cures.iter().all(|cure| count(cure) > 0))
    })?;
    assert_eq!(cures.map(count), [1; 4]);
    Ok(())
}

/// A second weir stands in for the foreign XDP and TC programs.
#[test]
fn other_programs_on_a_device_are_never_displaced() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let mut other = Weir::new(&bench, "router", binary(), "interface = [{ name = 'down1' }]")?
        .with_state("other");
    other.run()?;
    let programs = || {
        let ids = || {
            Ok(SchedClassifier::query_tcx("down1", TcAttachType::Egress)?
                .1
                .iter()
                .map(|it| it.id())
                .collect::<Vec<_>>())
        };
        Ok::<_, anyhow::Error>((
            bench.run("router", "ip link show down1")?,
            bench.enter("router", ids)?,
        ))
    };
    let before = programs()?;
    let weir = start(&bench, "router", &star_config(""))?;
    assert!(weir.log().contains("forwarding tc: cannot attach XDP to down1"), "{}", weir.log());
    deliver(
        &bench.sender("above", 8)?,
        GROUP,
        &bench.member("right", GROUP, None)?,
        "through both",
    )?;
    let (link, ids) = programs()?;
    assert!(link == before.0 && ids.len() == 2 && ids[0] == before.1[0]);
    drop(weir);
    assert_eq!(programs()?, before);
    Ok(())
}

#[test]
fn sixty_four_interfaces_carry_ten_thousand_groups() -> Result<()> {
    let bench = Bench::with(
        "link router:up0=10.0.0.1/24 above:eth0=10.0.0.2/24\nlink router:idle below:idle",
    )?;
    let batch = |node: &str, line: &dyn Fn(u32) -> String| {
        std::fs::write(bench.file("batch"), (0..63).map(line).collect::<String>())?;
        bench.run(node, &format!("ip -batch {}", bench.file("batch").display()))
    };
    batch("router", &|it| {
        format!("link add down{it} up type veth peer eth{it} netns {}\n", bench.name_of("below"))
    })?;
    batch("below", &|it| format!("link set eth{it} up\n"))?;
    let interfaces: String = (0..63).map(|it| format!(", {{ name = 'down{it}' }}")).collect();
    let config =
        format!("forwarding = 'tc'\ninterface = [{{ name = 'up0', upstream = true }}{interfaces}]");
    let weir = start(&bench, "router", &config)?;
    for port in 0..63 {
        announce(
            &bench,
            "below",
            &format!("eth{port}"),
            [10, 0, 1, 2],
            &joins(160 * port..160 * (port + 1)),
        )?;
    }
    wait_until("the joins", || Ok(weir.show("groups")?.len() == 63 * 160))?;
    let (sender, mut capture, mut frame, mut groups) =
        (bench.sender("above", 8)?, bench.capture("below")?, [0; 2048], Vec::new());
    let mut collect = || {
        while std::io::Read::read(&mut capture, &mut frame).is_ok() {
            groups.extend((frame[23] == 17).then_some(u16::from_be_bytes([frame[32], frame[33]])));
        }
        groups.len()
    };
    for number in 0..63 * 160 {
        sender.send_to(b"x", (Ipv4Addr::from_bits(0xef10_0000 + number), 4000))?;
        collect();
    }
    wait_until("every group", || Ok(collect() >= 63 * 160))?;
    groups.sort_unstable();
    assert!(groups.into_iter().eq(0..63 * 160));
    assert!((160..180).contains(&bench.device_counter("below", "eth62", "rx", "packets")?));
    Ok(())
}
