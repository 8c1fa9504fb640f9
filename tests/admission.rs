//! Three channels of 4 Mbit/s that cannot be thinned, on a link of 10 Mbit/s.

use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use testbed::broadcast::{Broadcast, Carriage};
use testbed::channels::{Viewer, group, send_during};
use testbed::narrows::Narrows;
use testbed::{Encoder, Footage, Urgency, Weir, wait_until};

use crate::cutting::clip;
use crate::support::{binary, metrics, start};

const KILOBITS: u32 = 4000;
/// How many packets each channel has in a second.
const SECOND: usize = 380;

fn link(kind: &str) -> Result<Narrows> {
    Urgency::Timely.adopt()?;
    Narrows::for_rate(kind, 10_000, &[100])
}

fn watch(narrows: &Narrows, channel: u8) -> Result<Viewer> {
    let mut viewer = Viewer::join(&narrows.bench, "leaf0", channel)?;
    play_on(&mut viewer, 1)?;
    Ok(viewer)
}

/// Waits until `viewer` has got this many more `packets`.
fn play_on(viewer: &mut Viewer, packets: usize) -> Result<()> {
    let wanted = viewer.numbers().len() + packets;
    wait_until("the channel to play", || Ok(viewer.numbers().len() >= wanted))
}

/// What `weir show channels` says that admission control has decided about a channel.
fn standing(weir: &Weir<'_>, channel: u8) -> Result<Value> {
    let entry = weir
        .show("channels")?
        .into_iter()
        .find(|it| it["group"] == group(channel).ip().to_string());
    Ok(entry.unwrap_or_default()["outputs"][0]["admission"].clone())
}

/// Turns on three channels, one after another, and returns their viewers once the last is held back.
fn fill(narrows: &Narrows, weir: &Weir<'_>) -> Result<[Viewer; 3]> {
    let (first, second) = (watch(narrows, 3)?, watch(narrows, 2)?);
    wait_until("the admission", || Ok(standing(weir, 2)? == "admitted"))?;
    let third = Viewer::join(&narrows.bench, "leaf0", 1)?;
    wait_until("the third to be held back", || Ok(standing(weir, 1)? == "held"))?;
    Ok([first, second, third])
}

/// Has `first` leave, and checks that `third` starts in time and that neither it nor `second` loses anything.
fn make_room([mut first, mut second, mut third]: [Viewer; 3]) -> Result<()> {
    play_on(&mut second, SECOND)?;
    third.forget();
    play_on(&mut second, 2 * SECOND)?;
    assert_eq!((first.lost(), second.lost(), third.numbers().len()), (0, 0, 0));
    let left = Instant::now();
    drop(first);
    play_on(&mut third, 1)?;
    println!("the third channel has started after {:?}", left.elapsed());
    assert!(left.elapsed() < Duration::from_secs(2));
    play_on(&mut third, 3 * SECOND)?;
    assert_eq!((second.lost(), third.lost()), (0, 0));
    Ok(())
}

fn config(narrows: &Narrows, forwarding: &str) -> String {
    narrows.config(forwarding).replace("buffer =", "admission = true, buffer =")
}

#[test]
fn through_a_bridge_all_three_are_ruined() -> Result<()> {
    let narrows = link("bridged")?;
    send_during(&narrows.bench, "source", 3, KILOBITS, || {
        let mut viewers = [watch(&narrows, 1)?, watch(&narrows, 2)?, watch(&narrows, 3)?];
        wait_until("loss in every channel", || {
            Ok(viewers.iter_mut().all(|it| it.lost() > SECOND / 10))
        })
    })
}

#[test]
fn two_stay_whole_and_the_third_is_shown_as_held_until_one_is_left() -> Result<()> {
    let narrows = link("routed")?;
    let weir = start(&narrows.bench, "router", &(config(&narrows, "xdp") + "\nmetrics = {}"))?;
    send_during(&narrows.bench, "source", 3, KILOBITS, || {
        let viewers = fill(&narrows, &weir)?;
        let explanation = weir.ask(&format!("explain 10.0.0.2 {} --watch 200ms", group(1)))?;
        for report in [explanation, weir.ask("doctor")?, weir.log()] {
            assert!(report.contains("is held back, "), "{report}");
        }
        assert!(weir.drops("down0", "held")? > 0);
        assert!(metrics(&narrows.bench)?.contains("weir_held_channels{interface=\"down0\"} 1"));
        make_room(viewers)
    })
}

#[test]
fn under_tc_the_same_channels_stay_whole_across_a_restart_and_a_reload() -> Result<()> {
    let narrows = link("routed")?;
    let mut weir = narrows.start(binary(), "tc")?;
    std::fs::write(weir.config(), config(&narrows, "tc"))?;
    weir.ask("reload")?;
    send_during(&narrows.bench, "source", 3, KILOBITS, || {
        let mut viewers = fill(&narrows, &weir)?;
        weir.stop(Signal::TERM)?;
        weir.run()?;
        // Without a controller nothing is held back, so all three may have lost packets meanwhile.
        wait_until("the third to be held back again", || Ok(standing(&weir, 1)? == "held"))?;
        play_on(&mut viewers[0], SECOND)?;
        viewers.iter_mut().for_each(Viewer::forget);
        weir.ask("reload")?;
        make_room(viewers)
    })
}

#[test]
fn on_a_snooping_bridge_with_fast_leave() -> Result<()> {
    let narrows = link("bridged")?;
    for line in [
        "ip link set br0 type bridge mcast_snooping 1 mcast_query_response_interval 10",
        "ip link set br0 type bridge mcast_querier 1",
        "bridge link set dev down0 fastleave on mcast_flood off",
    ] {
        narrows.bench.run("router", line)?;
    }
    let weir = start(&narrows.bench, "router", &config(&narrows, "kernel"))?;
    send_during(&narrows.bench, "source", 3, KILOBITS, || make_room(fill(&narrows, &weir)?))
}

#[test]
fn with_a_qdisc_on_the_router_in_place_of_a_rate() -> Result<()> {
    let narrows = link("routed")?;
    narrows.bench.script("bench.sh", "shape wire0:out 100000 200")?;
    narrows.bench.script("bench.sh", "shape router:down0 10000 200")?;
    let config =
        "interface = [{ name = 'up0', upstream = true }, { name = 'down0', admission = true }]";
    let weir = start(&narrows.bench, "router", config)?;
    send_during(&narrows.bench, "source", 3, KILOBITS, || make_room(fill(&narrows, &weir)?))
}

#[test]
fn video_that_can_be_cut_takes_what_two_whole_channels_leave() -> Result<()> {
    let directory = TempDir::new()?;
    let broadcast =
        Broadcast::new(clip(Encoder::MPEG2, Footage::Pattern)?, Carriage::Udp, directory.path())?;
    let narrows = link("routed")?;
    let weir = start(&narrows.bench, "router", &config(&narrows, "xdp"))?;
    send_during(&narrows.bench, "source", 2, KILOBITS, || {
        let mut viewers = [watch(&narrows, 1)?, watch(&narrows, 2)?];
        wait_until("the admission", || Ok(standing(&weir, 2)? == "admitted"))?;
        let delivery = broadcast.play(&narrows, Some(&weir))?.remove(0);
        println!("{} {:?}", delivery.score, delivery.faults());
        assert!(delivery.is_clean(10) && !delivery.is_unchanged);
        assert_eq!(viewers.each_mut().map(Viewer::lost), [0, 0]);
        Ok(())
    })
}
