//! Real footage from stock senders to stock players, across a link at 85% of its rate.

use std::path::Path;

use anyhow::Result;
use testbed::video_job::{self, Reception, send_with_ffmpeg, send_with_gstreamer};
use testbed::{Bench, Clip, Codec, Process, Score, Weir};

use crate::support::start;

pub fn clip(codec: Codec) -> Result<Clip> {
    Clip::get(codec, Path::new(env!("CARGO_TARGET_TMPDIR")))
}

/// Asserts that the receiver behind the narrow link has at least `percent` of the frames, all perfect,
/// and that the receiver behind the wide link has every frame.
pub fn assert_clean([narrow, wide]: &[Reception; 2], percent: usize) {
    let Score { intact, damaged, sent } = narrow.score;
    println!("narrow {:?}, wide {:?}", narrow.score, wide.score);
    assert_eq!(damaged, 0);
    assert!(intact * 100 >= sent * percent && intact < sent, "{intact} of {sent} frames");
    assert_eq!(wide.score, Score { intact: sent, damaged: 0, sent });
    assert!(!narrow.saw_gaps && !wide.saw_gaps);
}

/// Has `send` play `clip` through `weir`, and expects 55% of it at the narrow receiver.
pub fn assert_plays_clean(
    bench: &Bench,
    clip: &Clip,
    weir: &Weir<'_>,
    send: fn(&Bench, &Clip) -> Result<Process>,
) -> Result<()> {
    assert_clean(&video_job::play(bench, clip, Some(weir), || send(bench, clip), || Ok(()))?, 55);
    Ok(())
}

fn stays_clean(
    codec: Codec,
    forwarding: &str,
    send: fn(&Bench, &Clip) -> Result<Process>,
) -> Result<()> {
    let clip = clip(codec)?;
    let kilobits = video_job::narrow_kilobits(&clip);
    let bench =
        video_job::bench(if forwarding == "kernel" { "bridged" } else { "routed" }, kilobits)?;
    let weir = start(&bench, "router", &video_job::config(codec.name(), kilobits))?;
    assert_eq!(weir.interface("down0")?["forwarding"], forwarding);
    assert_plays_clean(&bench, &clip, &weir, send)?;
    Ok(())
}

#[test]
fn h264_under_xdp() -> Result<()> {
    stays_clean(Codec::H264, "xdp", send_with_ffmpeg)
}

#[test]
fn h265_under_xdp() -> Result<()> {
    stays_clean(Codec::H265, "xdp", send_with_ffmpeg)
}

#[test]
fn h264_on_a_bridge() -> Result<()> {
    stays_clean(Codec::H264, "kernel", send_with_ffmpeg)
}

#[test]
fn h265_on_a_bridge() -> Result<()> {
    stays_clean(Codec::H265, "kernel", send_with_ffmpeg)
}

#[test]
fn h264_from_gstreamer() -> Result<()> {
    stays_clean(Codec::H264, "xdp", |bench, clip| {
        send_with_gstreamer(
            bench,
            &clip.path,
            "qtdemux ! h264parse ! rtph264pay config-interval=-1",
        )
    })
}

/// This negative control shows that the scoring finds damaged frames where a bridge drops at random.
#[test]
fn without_weir_the_narrow_receiver_is_damaged() -> Result<()> {
    let clip = clip(Codec::H264)?;
    let bench = video_job::bench("bridged", video_job::narrow_kilobits(&clip))?;
    let [narrow, wide] =
        video_job::play(&bench, &clip, None, || send_with_ffmpeg(&bench, &clip), || Ok(()))?;
    assert!(narrow.score.damaged > 50 && narrow.saw_gaps, "{:?}", narrow.score);
    assert_eq!(wide.score.intact, wide.score.sent);
    Ok(())
}

#[test]
fn without_a_rate_thinning_follows_the_routers_own_qdisc() -> Result<()> {
    let clip = clip(Codec::H264)?;
    let bench = video_job::bench("routed", 100_000)?;
    bench.script(
        "bench.sh",
        &format!("shape router:down0 {} 500", video_job::narrow_kilobits(&clip)),
    )?;
    let config = video_job::config("h264", 0).replace("rate =", "#").replace("buffer =", "#");
    let weir = start(&bench, "router", &config)?;
    assert_plays_clean(&bench, &clip, &weir, send_with_ffmpeg)?;
    let interface = weir.interface("down0")?;
    assert_eq!([&interface["forwarding"], &interface["queue_kind"]], ["tc", "qdisc"]);
    Ok(())
}

#[test]
fn a_new_stream_on_a_link_with_room_keeps_every_frame() -> Result<()> {
    let clip = clip(Codec::H264)?;
    let bench = video_job::bench("routed", 2000)?;
    let weir = start(&bench, "router", &video_job::config("h264", 2000))?;
    let [narrow, _] =
        video_job::play(&bench, &clip, Some(&weir), || send_with_ffmpeg(&bench, &clip), || Ok(()))?;
    assert_eq!(narrow.score.intact, narrow.score.sent);
    Ok(())
}
