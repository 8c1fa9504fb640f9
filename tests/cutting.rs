//! Stock encoders with their default settings, across links too narrow for their referenced frames.
//!
//! The tests repeat a few cells of `cargo xtask bench video`, and the ways of running weir that it leaves out.

use std::path::Path;

use anyhow::Result;
use rustix::process::Signal;
use serde_json::Value;
use testbed::narrows::Narrows;
use testbed::video_job::{self, GROUP, Reception};
use testbed::{Bench, Clip, Encoder, Footage, Process, Weir, wait_until};

use crate::support::{binary, metrics, start};

pub fn clip(encoder: Encoder, footage: Footage) -> Result<Clip> {
    Clip::encode(encoder, footage, Path::new(env!("CARGO_TARGET_TMPDIR")))
}

/// Asserts that each receiver has at least its entry of `percents` of the frames, each perfect and at
/// its time, and has met no gap in the sequence numbers.
fn assert_clean(receptions: &[Reception], percents: &[usize]) {
    println!("{:?}", receptions.iter().map(|it| it.score).collect::<Vec<_>>());
    for (Reception { score, saw_gaps, .. }, percent) in receptions.iter().zip(percents) {
        assert!(score.damaged == 0 && !saw_gaps, "{score:?}");
        assert!(score.reaches(*percent) && score.intact < score.sent, "{score:?}");
    }
}

/// Plays a clip across `links`. Each link is given by its rate as a percentage of the clip's, and by
/// the percentage of the frames that has to cross it.
fn stays_clean(
    encoder: Encoder,
    footage: Footage,
    forwarding: &str,
    links: &[(u64, usize)],
) -> Result<()> {
    let (clip, (rates, shares)): (_, (Vec<_>, Vec<_>)) =
        (clip(encoder, footage)?, links.iter().copied().unzip());
    let narrows =
        Narrows::new(if forwarding == "kernel" { "bridged" } else { "routed" }, &clip, &rates)?;
    let weir = narrows.start(binary(), forwarding)?;
    assert_clean(&narrows.play(&clip, Some(&weir))?, &shares);
    assert_eq!(weir.show("streams")?[0]["codec"], clip.codec.name());
    assert!(weir.drops(&format!("down{}", links.len() - 1), "cut")? > 0);
    Ok(())
}

/// The percentage of frames that has to cross a link at which no router that only drops can reach the
/// usual target. It asks for more than the start of the first GOP.
const SOME: usize = 4;

#[test]
fn a_camera_under_xdp() -> Result<()> {
    stays_clean(Encoder::CAMERA, Footage::Cockatoo, "xdp", &[(85, 55), (60, 35), (40, SOME)])
}

#[test]
fn open_gops_of_h265_under_tc() -> Result<()> {
    stays_clean(Encoder::X265, Footage::Handheld, "tc", &[(95, 55), (60, SOME)])
}

#[test]
fn open_gops_of_h264_stay_in_order() -> Result<()> {
    stays_clean(Encoder::OPEN_GOP, Footage::Handheld, "xdp", &[(60, SOME), (50, SOME)])
}

#[test]
fn delimiters_on_a_bridge() -> Result<()> {
    stays_clean(Encoder::DELIMITERS, Footage::Handheld, "kernel", &[(95, 55), (60, SOME)])
}

#[test]
fn vp8_from_gstreamer() -> Result<()> {
    stays_clean(Encoder::VP8_GSTREAMER, Footage::Handheld, "xdp", &[(85, 55), (60, 35), (40, SOME)])
}

#[test]
fn through_a_bridge_the_same_camera_is_mostly_damaged() -> Result<()> {
    let clip = clip(Encoder::CAMERA, Footage::Cockatoo)?;
    for Reception { score, .. } in Narrows::new("bridged", &clip, &[85, 60])?.play(&clip, None)? {
        assert!(score.damaged > score.intact, "{score:?}");
    }
    Ok(())
}

#[test]
fn a_stream_that_starts_after_the_controller_has_died_is_cut_all_the_same() -> Result<()> {
    let clip = clip(Encoder::CAMERA, Footage::Cockatoo)?;
    let narrows = Narrows::new("routed", &clip, &[85, 60])?;
    let config =
        narrows.config("xdp").replace("layers =", r#"outputs = ["down0", "down1"], layers ="#);
    let mut weir = start(&narrows.bench, "router", &config)?;
    wait_until("the links to be known", || Ok(weir.interface("down1")?["buffer_bytes"].is_u64()))?;
    weir.stop(Signal::KILL)?;
    assert_clean(&narrows.play(&clip, None)?, &[55, 35]);
    Ok(())
}

/// The second router has no `rate`, and goes by its own qdisc.
#[test]
fn a_second_router_cuts_further_what_the_first_has_cut() -> Result<()> {
    let clip = clip(Encoder::CAMERA, Footage::Cockatoo)?;
    let [trunk, leaf] = [85, 60].map(|percent| clip.kilobits * percent / 100);
    let bench = Bench::with(&format!(
        "link first:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
         link first:down0=10.0.3.1/24 wire:in
         link wire:out second:up0=10.0.3.2/24
         link second:down0=10.0.1.1/24 narrow:eth0=10.0.1.2/24
         link second:down1=10.0.2.1/24 wide:eth0=10.0.2.2/24
         bridge wire in out
         shape wire:out {trunk} 500
         shape second:down0 {leaf} 500"
    ))?;
    let first = start(&bench, "first", &video_job::config("auto", trunk).replace("down1", "lo"))?;
    let second = start(
        &bench,
        "second",
        &video_job::config("auto", 0).replace("rate =", "#").replace("buffer =", "#"),
    )?;
    let send = || {
        wait_until("the join to go up", || first.has_members("down0", "239.1.1.1"))?;
        video_job::send(&bench, &clip)
    };
    assert_clean(&video_job::play(&bench, &clip, Some(&second), send, || Ok(()))?, &[35, 55]);
    assert!(first.drops("down0", "cut")? > 0 && second.drops("down0", "cut")? > 0);
    Ok(())
}

/// Has ffmpeg send `clip` to `port` of the group, `times` in a row.
fn send_to_port(bench: &Bench, clip: &Clip, port: u16, times: u8) -> Result<Process> {
    let mut command = bench.command("source", "ffmpeg");
    let options = format!("-loglevel error -re -stream_loop {} -i", times - 1);
    command.args(options.split(' ')).arg(&clip.path);
    Process::start(command.args([
        "-c",
        "copy",
        "-f",
        "rtp",
        &format!("rtp://{}:{port}?ttl=8", GROUP.ip()),
    ]))
}

/// Returns what `weir show streams` says of the stream to `port`, and of its first output.
fn stream(weir: &Weir<'_>, port: u16) -> Result<(Value, Value)> {
    let stream =
        weir.show("streams")?.into_iter().find(|it| it["port"] == port).unwrap_or_default();
    Ok((stream.clone(), stream["outputs"][0].clone()))
}

pub fn wait_for_explanation(weir: &Weir<'_>, port: u16, words: &str) -> Result<()> {
    wait_until(words, || {
        let text = weir.ask(&format!("explain 10.0.0.2 {}:{port} --watch 200ms", GROUP.ip()))?;
        Ok(text.split_whitespace().collect::<Vec<_>>().join(" ").contains(words))
    })
}

#[test]
fn every_report_says_when_a_stream_is_cut_and_why_it_is_not() -> Result<()> {
    let clip = clip(Encoder::CAMERA, Footage::Cockatoo)?;
    let narrows = Narrows::new("routed", &clip, &[60])?;
    let (bench, config) = (&narrows.bench, narrows.config("xdp") + "\nmetrics = {}");
    let weir = start(bench, "router", &config)?;
    let (_member, _sender) =
        (bench.member("leaf0", GROUP, None)?, send_to_port(bench, &clip, 5004, 6)?);
    wait_for_explanation(&weir, 5004, "down0 yes its GOPs are cut short")?;
    let output = stream(&weir, 5004)?.1;
    assert!(
        output["cut"] == true && output["limited_by"] == "link" && output["cut_packets"] != 0,
        "{output}"
    );
    assert!(weir.ask("show streams")?.contains("cut/1"));
    assert!(weir.ask("decisions --once")?.contains("CUT 10.0.0.2 > 239.1.1.1:5004 on down0"));
    assert!(metrics(bench)?.contains("weir_cut_streams{interface=\"down0\"} 1"));

    weir.ask("set layer down0 239.1.1.1 --pin 1")?;
    wait_for_explanation(&weir, 5004, "they are not cut: its layers are pinned")?;
    assert!(weir.ask("decisions --once")?.contains("whole GOPs again"));
    for (config, why) in [
        (config.replace("layers =", "cut = false, layers ="), "its [[stream]] has `cut = false`"),
        (format!("policy = 'stepwise'\n{config}"), "`policy = \"stepwise\"` never cuts"),
    ] {
        let cut = weir.drops("down0", "cut")?;
        std::fs::write(weir.config(), config)?;
        weir.ask("reload")?;
        wait_for_explanation(&weir, 5004, why)?;
        wait_until("the link to overflow", || Ok(weir.interface("down0")?["overflows"] != 0))?;
        // The pin has ended with the reload, and the new config holds from the same moment.
        assert!(weir.drops("down0", "cut")? - cut < 200);
    }
    Ok(())
}

#[test]
fn intra_refresh_is_never_cut_so_as_much_arrives_as_through_a_bridge() -> Result<()> {
    let clip = clip(Encoder::INTRA_REFRESH, Footage::Handheld)?;
    let narrows = Narrows::new("routed", &clip, &[60])?;
    let (bench, weir) = (&narrows.bench, narrows.start(binary(), "xdp")?);
    let _member = bench.member("leaf0", GROUP, None)?;
    wait_until("the join", || weir.has_members("down0", "239.1.1.1"))?;
    let _sender = send_to_port(bench, &clip, 5004, 6)?;
    wait_for_explanation(&weir, 5004, "they are not cut: it uses intra refresh")?;
    wait_until("several refreshes", || {
        Ok(stream(&weir, 5004)?.1["passed_packets"].as_u64() > Some(500))
    })?;
    let (stream, output) = stream(&weir, 5004)?;
    assert!(stream["never_cut"] == "intra_refresh" && output["thinned_packets"] == 0, "{stream}");
    Ok(())
}

/// The link has room for both base layers, which are all of the camera and 63% of the other stream.
#[test]
fn one_streams_upper_layers_go_before_anothers_base() -> Result<()> {
    let camera = clip(Encoder::CAMERA, Footage::Cockatoo)?;
    let layered = clip(Encoder::THREE_B, Footage::Handheld)?;
    let narrows = Narrows::new("routed", &camera, &[185])?;
    let (bench, weir) = (&narrows.bench, narrows.start(binary(), "xdp")?);
    let mut other = None;
    let send = || {
        other = Some(send_to_port(bench, &layered, 6004, 1)?);
        video_job::send(bench, &camera)
    };
    let score = narrows.play_with(&camera, Some(&weir), send, || Ok(()))?[0].score;
    assert_eq!(score.intact, score.sent);
    let output = stream(&weir, 6004)?.1;
    assert!(output["thinned_packets"] != 0 && output["cut_packets"] == 0, "{output}");
    Ok(())
}
