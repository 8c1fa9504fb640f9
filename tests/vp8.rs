//! GStreamer's VP8 in three temporal layers, thinned.

use anyhow::Result;
use testbed::Codec;
use testbed::video_job;

use crate::support::start;
use crate::video::{assert_clean, clip};

/// ffmpeg discards frames after any gap in sequence numbers or PictureIDs, so with none missing from
/// those that weir passed, it never stalled.
#[test]
fn thinned_vp8_decodes_without_a_stall_or_a_damaged_frame() -> Result<()> {
    let clip = clip(Codec::Vp8)?;
    let kilobits = video_job::narrow_kilobits(&clip);
    let bench = video_job::bench("routed", kilobits)?;
    let weir = start(&bench, "router", &video_job::config("vp8", kilobits))?;
    let send = || video_job::send(&bench, &clip);
    let receptions = video_job::play(&bench, &clip, Some(&weir), send, || Ok(()))?;
    assert_clean(&receptions, 45);
    assert_eq!(weir.show("streams")?[0]["layers"], 3);
    let frames = &receptions[0].frames;
    let longest_pause = frames.windows(2).map(|pair| pair[1].number - pair[0].number).max();
    assert!(longest_pause <= Some(4), "every fourth frame is in the base layer");
    Ok(())
}
