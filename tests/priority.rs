//! One file down links of unequal rates, alone and beside other traffic.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::process::Signal;
use testbed::layered::{self, Receiver};
use testbed::pgm::{GROUP, Tree};
use testbed::star::{Star, WireCounts, noise};
use testbed::{Process, TcpFlow, Urgency, Weir, video_job, wait_until};

use crate::support::binary;

fn star(kind: &str, kilobits: &[u64], size: usize) -> Result<Star> {
    let star = Star::new(binary(), kind, kilobits)?;
    fs::write(star.input(), noise(size))?;
    Ok(star)
}

/// Returns what `weir show priority` says of the output with this `index` of the first transfer.
fn output(weir: &Weir<'_>, index: usize) -> Result<serde_json::Value> {
    Ok(weir.show("priority")?.first().map(|it| it["outputs"][index].clone()).unwrap_or_default())
}

/// Checks that each link carries the file about once and drops next to nothing, and that each receiver
/// is done before the next slower one. `cargo xtask bench file` measures the times.
fn each_gets_its_own_rate(kind: &str, head: &str) -> Result<()> {
    const SIZE: u64 = 3_000_000;
    let star = star(kind, &[40_000, 10_000, 4000], SIZE as usize)?;
    let weir = star.start(head)?;
    let mut receivers = star.receive_all()?;
    let mut sender = star.send("--rate 40mbit --receivers 3")?;
    for (leaf, receiver) in receivers.iter_mut().enumerate() {
        receiver.finish()?;
        star.require_identical(&star.output(leaf))?;
        assert!(!star.output(leaf + 1).exists(), "leaf {leaf} waited for a slower one");
    }
    assert_eq!(sender.finish()?.matches("finished after").count(), 3);
    println!("{}{}", sender.stdout(), weir.ask("show priority")?);
    for leaf in 0..3 {
        let WireCounts { bytes, drops } = star.wire(leaf)?;
        assert!(
            bytes < SIZE * 115 / 100 && drops < 20,
            "leaf {leaf}: {bytes} bytes, {drops} drops"
        );
    }
    assert!(weir.drops("down2", "low_priority")? > 1000);
    Ok(())
}

#[test]
fn under_xdp_each_receiver_gets_the_file_at_its_own_rate() -> Result<()> {
    each_gets_its_own_rate("routed", r#"forwarding = "xdp""#)
}

#[test]
fn on_a_bridge_each_receiver_gets_the_file_at_its_own_rate() -> Result<()> {
    each_gets_its_own_rate("bridged", "")
}

#[test]
fn stepwise_halves_its_way_to_each_links_rate() -> Result<()> {
    let star = star("routed", &[20_000, 4000], 2_000_000)?;
    let weir = star.start("policy = \"stepwise\"\nforwarding = \"tc\"")?;
    let receivers = star.receive_all()?;
    let _sender = star.send("--rate 16mbit --receivers 2")?;
    wait_until("the narrow link's limit to fall", || {
        Ok(output(&weir, 1)?["rate_bits"].as_u64().is_some_and(|it| (1..4_100_000).contains(&it)))
    })?;
    for (leaf, mut receiver) in receivers.into_iter().enumerate() {
        receiver.finish()?;
        star.require_identical(&star.output(leaf))?;
    }
    Ok(())
}

#[test]
fn through_a_plain_bridge_the_sender_backs_off_and_completes() -> Result<()> {
    let star = star("bridged", &[40_000, 4000], 2_000_000)?;
    let receivers = star.receive_all()?;
    let mut sender = star.send("--rate 40mbit")?;
    for (leaf, mut receiver) in receivers.into_iter().enumerate() {
        receiver.finish()?;
        star.require_identical(&star.output(leaf))?;
    }
    sender.finish()?;
    let bytes = star.wire(1)?.bytes;
    assert!(bytes < 7_000_000, "{bytes} bytes; at the full rate it would be ten times the file");
    Ok(())
}

/// No router is told of the narrow link, so its receiver's congestion reports have to find it.
#[test]
fn a_narrow_leaf_empties_the_link_between_two_routers_and_outlives_their_controllers() -> Result<()>
{
    let tree = Tree::new("xdp", 2, 1)?;
    tree.bench.script("bench.sh", "shape branch0:out 3000 100")?;
    let mut routers = tree.start(binary(), "")?;
    let (input, received) = (tree.bench.file("input"), tree.bench.file("output"));
    fs::write(&input, noise(2_500_000))?;
    let file = |node, verb| {
        let mut command = tree.bench.command(node, binary());
        command.args(["file", verb, &GROUP.to_string()]);
        command
    };
    let mut receiver = Process::start(file("leaf0", "recv").arg("-o").arg(&received))?;
    let _sender = Process::start(file("source", "send").arg(&input).args([
        "--rate",
        "20mbit",
        "--receivers",
        "1",
    ]))?;
    wait_until("the first router to hold back for the leaf", || {
        let output = output(&routers[0], 0)?;
        Ok(output["limited_by"] == "demand"
            && output["rate_bits"].as_u64().is_some_and(|it| (1..3_500_000).contains(&it)))
    })?;
    assert!(output(&routers[1], 0)?["congestion_reports"].as_u64() > Some(0));
    routers.iter_mut().try_for_each(|router| router.stop(Signal::KILL).map(drop))?;
    receiver.finish()?;
    assert!(fs::read(received)? == fs::read(input)?);
    Ok(())
}

#[test]
fn video_on_the_same_link_keeps_its_base_layer() -> Result<()> {
    let star = star("routed", &[4000], 2_000_000)?;
    let _weir = star.start(r#"stream = [{ group = "239.1.1.1", layers = "frame-marking" }]"#)?;
    let video = Receiver::start(&star.bench, "leaf0", binary(), video_job::GROUP, "")?;
    let _camera = layered::send(&star.bench, "source", binary(), video_job::GROUP, "")?;
    wait_until("the video", || Ok(video.lately().rate().0 > 1_000_000))?;
    let mut receiver = star.receive(0)?;
    let _sender = star.send("--rate 40mbit --receivers 1")?;
    let start = layered::unix_time();
    receiver.finish()?;
    let during = video.trace().over(start..layered::unix_time());
    println!("video {} beside the file", during.rate());
    assert_eq!(video.trace().base_losses(), 0.0);
    assert!(
        during.rate().0 > 1_200_000,
        "the video asks for less than half of the link, so it keeps most upper layers too"
    );
    star.require_identical(&star.output(0))
}

#[test]
fn tcp_and_the_file_each_keep_a_third_of_what_video_leaves() -> Result<()> {
    Urgency::Timely.adopt()?;
    let star = star("routed", &[10_000], 40_000_000)?;
    let weir = star.start(r#"stream = [{ group = "239.1.1.1", layers = "frame-marking" }]"#)?;
    let video = Receiver::start(&star.bench, "leaf0", binary(), video_job::GROUP, "")?;
    let _camera = layered::send(&star.bench, "source", binary(), video_job::GROUP, "")?;
    let (_receiver, _sender) = (star.receive(0)?, star.send("--rate 40mbit --receivers 1")?);
    let passed =
        || Ok::<_, anyhow::Error>(output(&weir, 0)?["passed_packets"].as_u64().unwrap_or(0));
    wait_until("the file to fill the link", || Ok(passed()? > 700))?;

    // BBR keeps the queue short. CUBIC fills it, and the link then drops packets of every kind.
    let mut flow = TcpFlow::start(&star, "bbr")?;
    // TCP's slow start overshoots the link, whatever else is on it, so it is over before the window.
    flow.receive_for(Duration::from_secs(4))?;
    let (before, start, since) = (passed()?, Instant::now(), layered::unix_time());
    let bytes = flow.receive_for(Duration::from_secs(20))?;
    let rate = |bytes: u64| bytes as f64 * 8.0 / start.elapsed().as_secs_f64();
    let (tcp, file) = (rate(bytes), rate((passed()? - before) * 1300));
    drop(flow);
    let video = video.trace().over(since..layered::unix_time());
    let (left, base) = (10e6 - video.rate().0 as f64, video.layers[0]);
    println!(
        "video {}, {} of its base lost; TCP {tcp:.0}, file {file:.0} bit/s",
        video.rate(),
        base.lost
    );
    assert!(tcp > left / 3.0 && file > left / 3.0);
    assert!(base.received > 0 && base.lost == 0, "{base:?}");
    Ok(())
}
