//! Videos that share links, encoded live by `weir video send`.

use std::fs;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use router_common::quality::DEFAULT_EXTENSION_ID;
use router_hosts::video::{Gop, Psnr, Rate, RateControl, SenderOptions, Steps, Time};
use router_protocols::quality::rtp::Header;
use serde_json::Value;
use testbed::film::original;
use testbed::quality::{HANDHELD, footage, large_footage, play, video};
use testbed::sharing::FilmSet;
use testbed::star::Star;
use testbed::{Bench, Process, Urgency, wait_for, wait_until};

use crate::support::{binary, failure, start};

const LEAF: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 2);
const TABLE: &str = r#"quality = [{ destination = "10.0.1.0/24" }, { group = "239.3.3.3" }]"#;

/// The seconds that flows are given to find their rates before they are measured.
const WARM_UP: usize = 10;
/// The seconds for which flows are measured. A live encoder misses its rate by a tenth in single
/// seconds, so a shorter window would judge chance.
const WINDOW: usize = 20;

fn at(port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(LEAF, port)
}

/// A sender that repeats one clip, and its receiver.
struct Flow {
    sender: Process,
    receiver: Process,
}

impl Flow {
    fn start(
        bench: &Bench,
        from: &str,
        to: &str,
        address: SocketAddrV4,
        clip: &Path,
        options: &str,
    ) -> Result<Self> {
        let receiver = Process::start(&mut video(bench, to, binary(), "recv", address))?;
        let mut sender = video(bench, from, binary(), "send", address);
        let sender =
            Process::start(sender.arg(clip).arg("--loop").args(options.split_whitespace()))?;
        Ok(Self { sender, receiver })
    }

    /// Returns the number of reports that the receiver has printed, which is one for each second.
    fn reports(&self) -> usize {
        lines(&self.receiver).len()
    }

    /// Sums up the [`WINDOW`] that follows the [`WARM_UP`] after the receiver's report `start`.
    /// Returns none while that window has not ended.
    fn steady_state(&self, start: usize) -> Option<SteadyState> {
        let lines = lines(&self.receiver);
        let window = lines.get(start + WARM_UP..)?.get(..WINDOW)?;
        let mean = |field: &str| {
            window.iter().map(|it| it[field].as_f64().unwrap_or(f64::NAN)).sum::<f64>()
                / WINDOW as f64
        };
        Some(SteadyState { kilobits: mean("rate_bits") / 1e3, lost: mean("lost") })
    }
}

/// What a flow's receiver has got during the [`WINDOW`].
#[derive(Debug)]
struct SteadyState {
    /// The mean rate in kbit/s.
    kilobits: f64,
    /// The mean number of packets lost in a second.
    lost: f64,
}

fn lines(process: &Process) -> Vec<Value> {
    process.stdout().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

/// Gives the flows the [`WARM_UP`] from now on. During the [`WINDOW`] after that, each has to be
/// within 10% of the rate in kbit/s that stands beside it, and lose nothing.
fn assert_rates(flows: &[(&Flow, f64)]) -> Result<()> {
    let starts: Vec<_> = flows.iter().map(|(flow, _)| flow.reports()).collect();
    for (&(flow, expected), start) in flows.iter().zip(starts) {
        let got = wait_for("the end of the measurement", || Ok(flow.steady_state(start)))?;
        println!("{got:.1?} for {expected} kbit/s");
        assert!((got.kilobits / expected - 1.0).abs() < 0.1 && got.lost == 0.0);
    }
    Ok(())
}

#[test]
fn films_that_change_scenes_lose_no_frame_and_look_equally_good() -> Result<()> {
    let comparison = FilmSet::CHANGING.compare(binary())?;
    assert!(comparison.misses().is_empty(), "{:?} in {comparison:.2?}", comparison.misses());
    assert!(comparison.equal.worst() > 30.0 && comparison.equal.spread() > 4.0, "{comparison:.2?}");
    Ok(())
}

/// Stock ffmpeg sends no reports to a unicast source, so the sender hears from nobody.
#[test]
fn a_large_film_crosses_a_bridge_whole_without_any_flag() -> Result<()> {
    const FRAMES: usize = 75;
    let star = Star::new(binary(), "bridged", &[100_000])?;
    let film = large_footage(&star.bench, FRAMES)?;
    Urgency::Timely.adopt()?;
    let played = play(&star.bench, binary(), at(5004), &[film], "")?[0];
    assert!(played.frames == FRAMES && played.psnr > 40.0, "{played:?}");
    Ok(())
}

#[test]
fn a_sender_that_leaves_out_frames_names_a_flag_that_helps() -> Result<()> {
    let bench = Bench::with("link source:eth0=10.0.1.1/24 leaf0:eth0=10.0.1.2/24")?;
    let clip = footage(&bench, 3)?;
    let send = |options: &str| {
        let mut command = video(&bench, "source", binary(), "send", at(5004));
        let mut sender = Process::start(command.arg(&clip).args(options.split(' ')))?;
        sender.finish()?;
        let skipped = lines(&sender).iter().filter_map(|gop| gop["skipped_frames"].as_u64()).sum();
        anyhow::Ok::<(u64, _)>((skipped, sender.stderr()))
    };
    for (others, flag) in [("", "--rate"), ("--min-rate 1kbit ", "--max-rate")] {
        let (skipped, log) = send(&format!("{others}{flag} 20kbit"))?;
        assert!(
            skipped > 0 && log.contains(&format!("{skipped} of 75 frames were left out")),
            "{log}"
        );
        assert_eq!(log.matches(&format!("{flag} allows 20kbit; try {flag} ")).count(), 1, "{log}");
        let cure = log.split("; try ").nth(1).and_then(|rest| rest.split(',').next());
        let (skipped, log) = send(&format!("{others}{}", cure.unwrap_or_default()))?;
        assert!(skipped == 0 && !log.contains("left out"), "{log}");
    }
    Ok(())
}

/// With one clip, equal quality is equal rates. The long flow shares the narrow second link with
/// one flow, and so leaves the third the rest of the first.
#[test]
fn across_two_bottlenecks_the_shares_are_max_min_fair() -> Result<()> {
    Urgency::Timely.adopt()?;
    let bench = Bench::with(
        "link first:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
         link first:down0=10.0.2.1/24 second:up0=10.0.2.2/24
         link second:side0=10.0.3.1/24 middle:eth0=10.0.3.2/24
         link second:down0=10.0.1.1/24 leaf0:eth0=10.0.1.2/24
         shape first:down0 1200 400
         shape second:down0 600 400",
    )?;
    for (node, gateway) in [
        ("source", "10.0.0.1"),
        ("first", "10.0.2.2"),
        ("second", "10.0.2.1"),
        ("middle", "10.0.3.1"),
        ("leaf0", "10.0.1.1"),
    ] {
        bench.run(node, &format!("ip route replace default via {gateway}"))?;
        bench.run(node, "sysctl --quiet net.ipv4.ip_forward=1")?;
    }
    let router = |node, rate: &str| {
        let config = format!(
            r#"interface = [{{ name = "up0", upstream = true }}, {{ name = "down0", rate = "{rate}" }}]
            quality = [{{ destination = "10.0.0.0/16" }}]"#
        );
        start(&bench, node, &config)
    };
    let _routers = [router("first", "1200kbit")?, router("second", "600kbit")?];
    let clip = footage(&bench, 6)?;
    let long = Flow::start(&bench, "source", "leaf0", at(5004), &clip, "")?;
    let short = Flow::start(&bench, "middle", "leaf0", at(5006), &clip, "")?;
    let wide = Flow::start(&bench, "source", "middle", "10.0.3.2:5004".parse()?, &clip, "")?;
    assert_rates(&[(&long, 300.0), (&short, 300.0), (&wide, 900.0)])?;
    drop(short);
    assert_rates(&[(&long, 600.0), (&wide, 600.0)])
}

/// A router can measure the rate of its qdisc only once traffic has filled that, so the flow starts
/// too fast.
#[test]
fn without_a_rate_the_router_advises_by_its_own_qdisc() -> Result<()> {
    let star = Star::new(binary(), "routed", &[100_000])?;
    star.bench.script("bench.sh", "shape router:down0 600 400")?;
    let interfaces = r#"interface = [{ name = "up0", upstream = true }, { name = "down0" }]"#;
    let weir = start(&star.bench, "router", &format!("{interfaces}\n{TABLE}"))?;
    let clip = footage(&star.bench, 6)?;
    let flow = Flow::start(&star.bench, "source", "leaf0", at(5004), &clip, "--start-rate 1mbit")?;
    wait_until("the server to be advised", || {
        Ok(lines(&flow.sender).iter().any(|gop| gop["advised"] == true))
    })?;
    assert_eq!(weir.interface("down0")?["queue_kind"], "qdisc");
    Ok(())
}

/// Sends a group through a router on a bench of this `kind`, whose config starts with `head`. One
/// branch has 2000 kbit/s and the other `narrow`, and the group has to be sent at `expected`.
fn follows_the_narrowest_branch(kind: &str, head: &str, narrow: u64, expected: f64) -> Result<()> {
    Urgency::Timely.adopt()?;
    let star = Star::new(binary(), kind, &[2000, narrow])?;
    if kind == "bridged" {
        star.bench.run("router", "ip address add 10.0.0.1/16 dev br0")?;
    }
    let weir = star.start(&format!("{head}\n{TABLE}"))?;
    let (clip, group) = (footage(&star.bench, 6)?, "239.3.3.3:5004".parse()?);
    let too_fast = format!("--start-rate {}kbit", narrow + 400);
    let flow = Flow::start(&star.bench, "source", "leaf1", group, &clip, &too_fast)?;
    let _wide = Process::start(&mut video(&star.bench, "leaf0", binary(), "recv", group))?;
    assert_rates(&[(&flow, expected)])?;
    let outputs = weir.show("quality")?;
    assert_eq!(outputs.len(), 2, "{outputs:?}");
    assert!(outputs.iter().all(|it| it["psnr_db"].as_f64() > Some(30.0)), "{outputs:?}");
    assert!(weir.ask("show quality")?.contains("239.3.3.3:5004"));
    assert!(lines(&flow.sender).iter().any(|gop| gop["advised"] == true));
    Ok(())
}

#[test]
fn a_group_is_sent_at_the_rate_of_its_narrowest_branch() -> Result<()> {
    follows_the_narrowest_branch("routed", "", 600, 600.0)
}

/// Under `stepwise` a lone flow rises until the link has 150 kbit/s to spare, and then falls by 100.
/// So its mean is 200 kbit/s under the link's rate. The link is wide enough that one packet more or
/// less in the router's period of 200 ms, which is about 50 kbit/s, is within the tolerance.
#[test]
fn on_a_bridge_stepwise_keeps_a_group_under_its_narrowest_branch() -> Result<()> {
    follows_the_narrowest_branch("bridged", "policy = 'stepwise'", 1200, 1000.0)
}

/// The lying flow says that it looks terrible, and sends twice what the link carries whatever it is told.
#[test]
fn a_flow_that_lies_and_ignores_notices_gets_only_its_share() -> Result<()> {
    Urgency::Timely.adopt()?;
    let star = Star::new(binary(), "routed", &[1000])?;
    let weir = star.start(r#"quality = [{ destination = "10.0.1.2", max_share = "60%" }]"#)?;
    let clip = footage(&star.bench, 6)?;
    let honest = Flow::start(&star.bench, "source", "leaf0", at(5004), &clip, "")?;
    let victim = Process::start(&mut video(&star.bench, "leaf0", binary(), "recv", at(6000)))?;
    let socket = star.bench.sender("source", 8)?;
    let mut control = RateControl::new(SenderOptions::default().limits, Steps::default(), 1);
    control.next_gop(Time::ZERO, Gop { rate: Rate::kbit(2000), psnr: Psnr::from_decibels(10.0) });
    let statement = Some((DEFAULT_EXTENSION_ID, control.statement()));
    let (started, mut sequence) = (Instant::now(), 0);
    let rest = wait_for("the end of the measurement", || {
        while Duration::from_millis(4) * u32::from(sequence) < started.elapsed() {
            sequence += 1;
            let header = Header { ssrc: 1, sequence, timestamp: 0, is_last: true, statement };
            socket.send_to(&header.encode(&[0; 922]), at(6000))?;
        }
        Ok(honest.steady_state(0))
    })?;
    let field = |report: &Value, name: &str| report[name].as_f64().unwrap_or(f64::NAN);
    let bits: f64 =
        lines(&victim).iter().map(|it| field(it, "rate_bits") * field(it, "seconds")).sum();
    // The router lets a flow run a quarter of a second and one packet ahead of its share.
    let taken = bits / (started.elapsed().as_secs_f64() + 0.27);
    println!("the liar got {:.0} kbit/s, the honest flow {rest:.1?}", taken / 1e3);
    assert!(rest.kilobits > 340.0 && rest.lost == 0.0);
    assert!((1.0..=600e3).contains(&taken));
    assert!(weir.drops("down0", "over_share")? > 0);
    let liar = weir.show("quality")?.into_iter().find(|it| it["port"] == 6000).unwrap_or_default();
    assert!(liar["state"] == "unruly" && liar["granted_bits"].as_u64() < Some(600_000), "{liar}");
    Ok(())
}

#[test]
fn without_a_weir_the_server_backs_off_on_reported_loss() -> Result<()> {
    Urgency::Timely.adopt()?;
    let star = Star::new(binary(), "routed", &[500])?;
    let clip = footage(&star.bench, 6)?;
    let flow =
        Flow::start(&star.bench, "source", "leaf0", at(5004), &clip, "--start-rate 1500kbit")?;
    // The server goes on probing for a higher rate, so it loses a few packets now and then for good.
    wait_until("five seconds that lose fewer than five packets", || {
        let lines = lines(&flow.receiver);
        let lost =
            |last: &[Value; 5]| last.iter().map(|it| it["lost"].as_u64()).sum::<Option<u64>>();
        Ok(lines.last_chunk().and_then(lost).is_some_and(|lost| lost < 5))
    })?;
    // At its starting rate the server would lose about 110 packets a second.
    let got = wait_for("the end of the measurement", || Ok(flow.steady_state(0)))?;
    assert!(got.lost < 5.0 && got.kilobits > 150.0, "{got:?}");
    assert!(lines(&flow.receiver).iter().any(|report| report["lost"].as_u64() > Some(10)));
    assert!(lines(&flow.sender).iter().all(|gop| gop["advised"] == false));
    Ok(())
}

#[test]
fn any_video_file_is_sent_and_bad_input_names_its_cure() -> Result<()> {
    let bench = Bench::with("link source:eth0=10.0.1.1/24 leaf0:eth0=10.0.1.2/24")?;
    let send = |file: &Path| -> Command {
        let mut command = video(&bench, "source", binary(), "send", at(5004));
        command.arg(file);
        command
    };
    let mut sender = Process::start(&mut send(&original(HANDHELD)))?;
    sender.finish()?;
    assert!(lines(&sender).len() >= 2 && lines(&sender)[0]["psnr_db"].as_f64() > Some(30.0));
    let input = bench.file("input");
    for (content, cure) in [
        ("text", "`ffprobe` says why"),
        ("YUV4MPEG2 W32 H32 C444\n", "-pix_fmt yuv420p"),
        ("YUV4MPEG2 W33 H32\n", "even sizes"),
        ("YUV4MPEG2 W9999999999 H9999999999\n", "even sizes"),
        ("YUV4MPEG2 W32 H32 F1:0\n", "1 to 60 a second"),
        ("YUV4MPEG2 W32 H32\n", "no pictures"),
        ("YUV4MPEG2 W32 H32\nnoise\n", "make it anew"),
    ] {
        fs::write(&input, content)?;
        let (code, log) = failure(&mut send(&input))?;
        assert!(code == Some(1) && log.contains(cure), "{content:?}: {log}");
    }
    let (_, log) = failure(send(&input).arg("--sdp").arg(&input))?;
    assert!(log.contains("no SDP file") && fs::read(&input)?.starts_with(b"YUV"), "{log}");
    Ok(())
}
