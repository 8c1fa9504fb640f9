//! The video job on the drivers of real NICs, which QEMU emulates.

use anyhow::Result;
use testbed::video_job::{self, GROUP, send_with_ffmpeg};
use testbed::{Bench, Codec, Nic, wait_until};

use crate::support::{deliver, loses_nothing, run_all, start};
use crate::video::{assert_plays_clean, clip};

/// Gives the router's outputs on the bench of `video.sh` NICs, builds that bench, and waits for the links.
/// The router's input has to be wired already.
fn build(bench: &Bench, nic: Nic, kilobits: u64) -> Result<()> {
    bench.plug(nic, 0, ["router:down0", "wire:in"])?;
    bench.plug(nic, 1, ["router:down1", "wide:eth0"])?;
    bench.script("video.sh", &format!("routed {kilobits}"))?;
    for node in ["router", "source", "wire", "wide"] {
        wait_until("the links", || Ok(!bench.run(node, "ip link")?.contains("NO-CARRIER")))?;
    }
    wait_until("the wire", || {
        Ok(bench.run("wire", "bridge link")?.matches("forwarding").count() == 2)
    })?;
    assert!(bench.run("router", "ethtool -i down0")?.contains(nic.driver()));
    Ok(())
}

/// Plays the clip under `auto` on a bench that `wire_input` has given its first link. The log has to have
/// `choice`, which names the mode.
fn assert_video_job(
    nic: Nic,
    choice: &str,
    wire_input: impl FnOnce(&Bench) -> Result<()>,
) -> Result<Bench> {
    let (clip, bench) = (clip(Codec::H264)?, Bench::new()?);
    let kilobits = video_job::narrow_kilobits(&clip);
    wire_input(&bench)?;
    build(&bench, nic, kilobits)?;
    let weir = start(&bench, "router", &video_job::config("h264", kilobits))?;
    assert!(weir.log().contains(choice), "{}", weir.log());
    assert_plays_clean(&bench, &clip, &weir, send_with_ffmpeg)?;
    assert_eq!(weir.log().matches("forwarding ").count(), 1, "{}", weir.log());
    drop(weir);
    Ok(bench)
}

#[test]
#[ignore = "needs the guest's NICs"]
fn virtio_net_with_several_queues_forwards_in_native_xdp() -> Result<()> {
    let input = |bench: &Bench| bench.plug(Nic::Virtio, 2, ["router:up0", "source:eth0"]);
    let bench = assert_video_job(Nic::Virtio, "forwarding xdp", input)?;
    assert!(bench.run("router", "ip -details link show up0")?.contains("numrxqueues 4"));
    Ok(())
}

#[test]
#[ignore = "needs the guest's NICs"]
fn e1000e_has_no_xdp_and_forwards_in_tc() -> Result<()> {
    let input = |bench: &Bench| bench.plug(Nic::E1000e, 2, ["router:up0", "source:eth0"]);
    assert_video_job(Nic::E1000e, "forwarding tc: cannot attach XDP", input).map(drop)
}

/// The source's side floods to both ports, as a switch does, so the port on standby hears everything too.
#[test]
#[ignore = "needs the guest's NICs"]
fn a_bond_is_an_input_under_auto_and_under_xdp() -> Result<()> {
    let input = |bench: &Bench| {
        bench.plug(Nic::Virtio, 2, ["router:a", "source:a"])?;
        bench.plug(Nic::Virtio, 3, ["router:b", "source:b"])?;
        run_all(
            bench,
            "router",
            "ip link add up0 type bond mode active-backup miimon 100; ip link set dev a master up0; ip link set dev b master up0",
        )?;
        run_all(
            bench,
            "source",
            "ip link add eth0 type bridge mcast_snooping 0; ip link set dev a up master eth0; ip link set dev b up master eth0",
        )
    };
    let bench = assert_video_job(
        Nic::Virtio,
        "forwarding tc: XDP would lose packets when the bond up0",
        input,
    )?;
    let weir = start(
        &bench,
        "router",
        "forwarding = 'xdp'\ninterface = [{ name = 'up0', upstream = true }, { name = 'down1' }]",
    )?;
    let (sender, member) = (bench.sender("source", 8)?, bench.member("wide", GROUP, None)?);
    for port in ["a", "b"] {
        bench.run("router", &format!("ip link set up0 type bond active_slave {port}"))?;
        let index = bench
            .run("router", &format!("ip link show dev {port}"))?
            .split(':')
            .next()
            .map(String::from);
        wait_until("the port", || {
            Ok(weir
                .show("maps")?
                .iter()
                .any(|it| it["map"] == "SLOTS" && it["key"].as_str() == index.as_deref()))
        })?;
        deliver(&sender, GROUP, &member, port)?;
        let before = weir.interface("down1")?["packets"].as_u64().unwrap_or(0);
        loses_nothing(&sender, GROUP, &member, || {
            wait_until("some packets", || {
                Ok(weir.interface("down1")?["packets"].as_u64() > Some(before + 100))
            })
        })?;
    }
    Ok(())
}
