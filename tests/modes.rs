//! How `auto` follows the machine after the start.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::process::Command;

use anyhow::Result;
use rustix::process::Signal;
use testbed::{Bench, Weir, output, wait_until};

use crate::support::{STAR, deliver, drain, loses_nothing, star_config, start};

const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 5, 5, 5), 4000);

pub fn wait_for_mode(weir: &Weir<'_>, forwarding: &str) -> Result<()> {
    wait_until(forwarding, || Ok(weir.interface("up0")?["forwarding"] == forwarding))
}

/// Runs each pair of `changes` on the router while it forwards. The first command has to lead to `tc` for a
/// reason with the given words, and the second back to `xdp`. No packet may be lost.
pub fn assert_follows(changes: &[(&str, &str, &str)]) -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config(""))?;
    let (sender, member) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    loses_nothing(&sender, GROUP, &member, || {
        for (change, words, undo) in changes {
            bench.run("router", change)?;
            wait_for_mode(&weir, "tc")?;
            assert!(weir.log().contains(&format!("forwarding tc: {words}")), "{}", weir.log());
            assert!(
                bench.run("router", "ip link show up0")?.contains("xdp"),
                "a NIC would have been reset"
            );
            bench.run("router", undo)?;
            wait_for_mode(&weir, "xdp")?;
        }
        Ok(())
    })
}

#[test]
fn a_shaper_or_a_macvlan_that_comes_and_goes_changes_the_mode_without_a_gap() -> Result<()> {
    assert_follows(&[
        (
            "tc qdisc add dev down1 root tbf rate 1mbit burst 4500 limit 9000",
            "XDP would go past the qdisc on down1",
            "tc qdisc delete dev down1 root",
        ),
        ("ip link add tv link up0 type macvlan", "XDP on up0 would keep", "ip link delete tv"),
    ])
}

#[test]
fn a_shaper_that_is_added_later_shapes_the_stream_or_else_is_warned_of() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config("forwarding = 'xdp'"))?;
    let (sender, member) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    bench.script("bench.sh", "shape router:down0 1000 100")?;
    wait_until("the warning", || {
        Ok(weir.log().contains("past the qdisc on down0; if that matters"))
    })?;
    bench.run("router", "tc qdisc delete dev down0 root")?;
    std::fs::write(weir.config(), star_config(""))?;
    weir.ask("reload")?;
    deliver(&sender, GROUP, &member, "unshaped")?;
    bench.script("bench.sh", "shape router:down0 1000 100")?;
    wait_for_mode(&weir, "tc")?;
    (0..100).try_for_each(|_| sender.send_to(&[0; 1400], GROUP).map(drop))?;
    wait_until("the shaper to drop", || {
        Ok(weir.interface("down0")?["lost_packets"].as_u64() > Some(50))
    })
}

/// A veth takes XDP frames only while its peer has GRO. Without that, Linux 6.1 has the driver return an
/// error, and later kernels drop the frames before the driver is asked.
#[test]
fn a_driver_that_refuses_frames_is_counted_and_named_and_auto_turns_to_tc_for_good() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let mut weir = start(&bench, "router", &star_config("forwarding = 'xdp'"))?;
    let (left, right) = (bench.member("left", GROUP, None)?, bench.member("right", GROUP, None)?);
    let sender = bench.sender("above", 8)?;
    [&left, &right]
        .into_iter()
        .try_for_each(|member| deliver(&sender, GROUP, member, "both").map(drop))?;
    // The daemon has taken its first reading of the drivers by the time that it assigns a replication group.
    wait_until("a replication group", || {
        sender.send_to(b"both", GROUP)?;
        Ok(weir.ask("show maps")?.contains("fan=1"))
    })?;
    bench.run("left", "ethtool --features eth0 gro off")?;
    let sent =
        |weir: &Weir<'_>| anyhow::Ok(weir.interface("down0")?["packets"].as_u64().unwrap_or(0));
    let before = sent(&weir)?;
    wait_until("the warning", || {
        (0..20).try_for_each(|_| sender.send_to(b"refused", GROUP).map(drop))?;
        Ok(weir
            .log()
            .lines()
            .any(|it| it.contains("down0: ") && it.contains("more for driver_refused")))
    })?;
    // A few queries may have left meanwhile.
    wait_until("none to count as sent", || Ok(sent(&weir)? < before + 10))?;
    assert!(
        weir.drops("down0", "driver_refused")? >= 20 && weir.drops("down1", "driver_refused")? == 0
    );
    bench.run("left", "ethtool --features eth0 gro on")?;
    std::fs::write(weir.config(), star_config(""))?;
    weir.ask("reload")?;
    loses_nothing(&sender, GROUP, &right, || {
        bench.run("left", "ethtool --features eth0 gro off")?;
        wait_for_mode(&weir, "tc")
    })?;
    assert!(
        weir.log().contains("forwarding tc: the driver of down0 refuses XDP frames"),
        "{}",
        weir.log()
    );
    loses_nothing(&sender, GROUP, &left, || weir.stop(Signal::TERM).and_then(|_| weir.run()))?;
    assert_eq!(weir.interface("up0")?["forwarding"], "tc");
    Ok(())
}

/// The receiving veth empties its ring of 256 frames only five times a second, as a NIC on a slow link might.
#[test]
fn frames_that_find_the_transmit_ring_full_are_counted_and_leave_the_mode_alone() -> Result<()> {
    const BURST: usize = 2000;
    let bench = Bench::with(STAR)?;
    let weir = start(&bench, "router", &star_config(""))?;
    let (sender, member) = (bench.sender("above", 8)?, bench.member("left", GROUP, None)?);
    rustix::net::sockopt::set_socket_recv_buffer_size_force(&member, 16 << 20)?;
    deliver(&sender, GROUP, &member, "ready")?;
    let deferring =
        "cd /sys/class/net/eth0; echo 200000000 >gro_flush_timeout; echo 9 >napi_defer_hard_irqs";
    output(Command::new("ip").args([
        "netns",
        "exec",
        &bench.name_of("left"),
        "sh",
        "-ec",
        deferring,
    ]))?;
    (0..BURST).try_for_each(|_| sender.send_to(b"burst", GROUP).map(drop))?;
    let mut received = 0;
    wait_until("each frame to arrive or to be counted", || {
        received += drain(&member).iter().filter(|it| *it == b"burst").count();
        Ok(received + weir.drops("down0", "ring_full")? as usize == BURST)
    })?;
    assert!(received < BURST && weir.drops("down0", "driver_refused")? == 0, "{received}");
    assert_eq!(weir.interface("down0")?["forwarding"], "xdp");
    Ok(())
}
