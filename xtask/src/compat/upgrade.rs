//! An upgrade from the released router to the present one, while the router thins a real video.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use testbed::video_job::{self, GROUP};
use testbed::{Clip, Codec, FRAMES, Player, Urgency, Weir, wait_until};

use super::release::Versions;

pub fn check(versions: &Versions) -> Result<String> {
    let clip = Clip::get(Codec::H264, &versions.clips)?;
    // The whole upgrade has to fit into the clip's ten seconds, also on a machine that is busy.
    // A thread of its own keeps the higher priority from the checks that follow.
    let timely = || {
        Urgency::Timely
            .adopt()
            .and_then(|()| upgrade_during(&clip, &versions.released, &versions.present))
    };
    std::thread::scope(|scope| scope.spawn(timely).join())
        .map_err(|_| anyhow!("the check has panicked"))?
}

fn upgrade_during(clip: &Clip, released: &Path, present: &Path) -> Result<String> {
    let kilobits = video_job::narrow_kilobits(clip);
    let (bench, group) = (video_job::bench("routed", kilobits)?, GROUP.ip().to_string());
    let config = video_job::config("h264", kilobits);
    let mut weir = Weir::new(&bench, "router", released, &config)?.without_debugging();
    weir.run()?;
    let [narrow, wide] =
        video_job::RECEIVERS.map(|node| Player::start(&bench, node, GROUP, "H264"));
    let (narrow, wide) = (narrow?, wide?);
    wait_until("the joins", || Ok(weir.show("groups")?.len() == 2))?;

    let mut sender = video_job::send_with_ffmpeg(&bench, clip)?;
    let thinned = |weir: &Weir<'_>| {
        anyhow::Ok(weir.output(&group, "down0")?["thinned_packets"].as_u64().unwrap_or(0))
    };
    wait_until("the released router to thin", || Ok(thinned(&weir)? > 0))?;
    weir.upgrade(present)?;
    wait_until("the present programs", || Ok(weir.log().contains("have been replaced")))?;
    let before = thinned(&weir)?;
    ensure!(!sender.has_finished()?, "the upgrade took longer than the clip; is the machine busy?");
    sender.finish()?;
    ensure!(thinned(&weir)? > before, "the present router has not thinned the stream");

    let narrow = video_job::receive(narrow, clip)?;
    let wide = video_job::receive(wide, clip)?;
    for (link, reception) in [("narrow", &narrow), ("wide", &wide)] {
        ensure!(!reception.saw_gaps, "the sequence numbers have a gap behind the {link} link");
        ensure!(reception.score.damaged == 0, "behind the {link} link: {:?}", reception.score);
    }
    ensure!(wide.score.intact == FRAMES, "behind the wide link: {:?}", wide.score);
    // A quarter of the clip's frames are referenced, and the link has room for all of those.
    ensure!(narrow.score.intact > FRAMES / 4, "behind the narrow link: {:?}", narrow.score);
    let intact = narrow.score.intact;
    Ok(format!("no gap or damage; {intact} of {FRAMES} frames on the narrow link, all on the wide"))
}
