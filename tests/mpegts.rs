//! MPEG-TS with sound from stock ffmpeg to stock players, across links that are too narrow for it.
//!
//! The tests repeat a few cells of `cargo xtask bench mpeg-ts`, in every forwarding mode and in RTP too.

use std::fs;

use anyhow::Result;
use router_sim::mpegts::Reading;
use tempfile::TempDir;
use testbed::broadcast::{Broadcast, Carriage};
use testbed::load::{Content, Generator, MULTIPLEX_SIZE, Pattern};
use testbed::narrows::Narrows;
use testbed::other_players::{pictures_by_gstreamer, pictures_by_vlc};
use testbed::video_job::GROUP;
use testbed::{Bench, Delivery, Encoder, Footage, Tunnel, TunnelEnd, wait_until};

use crate::cutting::{clip, wait_for_explanation};
use crate::support::{binary, drain, start};

/// The rates of the links, as percentages of the stream's. The last has room.
const LINKS: [u64; 4] = [85, 60, 40, 200];
/// The percentage of the frames that has to cross each link.
const SHARES: [usize; 4] = [55, 30, 10, 100];

fn broadcast(encoder: Encoder, carriage: Carriage, directory: &TempDir) -> Result<Broadcast> {
    Broadcast::new(clip(encoder, Footage::Pattern)?, carriage, directory.path())
}

/// Plays `broadcast` across [`LINKS`], and returns what has crossed each without a fault.
fn stays_clean(broadcast: &Broadcast, forwarding: &str) -> Result<Vec<Delivery>> {
    let kind = if forwarding == "kernel" { "bridged" } else { "routed" };
    let narrows = Narrows::for_rate(kind, broadcast.kilobits, &LINKS)?;
    let weir = narrows.start(binary(), forwarding)?;
    let deliveries = broadcast.play(&narrows, Some(&weir))?;
    println!("{:?}", deliveries.iter().map(|it| (it.score, it.faults())).collect::<Vec<_>>());
    for (delivery, share) in deliveries.iter().zip(SHARES) {
        assert!(delivery.is_clean(share));
        assert_eq!(delivery.is_unchanged, share == 100);
    }
    Ok(deliveries)
}

#[test]
fn mpeg2_in_rtp_under_tc() -> Result<()> {
    stays_clean(&broadcast(Encoder::MPEG2, Carriage::Rtp, &TempDir::new()?)?, "tc").map(drop)
}

#[test]
fn h265_on_a_bridge() -> Result<()> {
    stays_clean(&broadcast(Encoder::X265_TV, Carriage::Udp, &TempDir::new()?)?, "kernel").map(drop)
}

#[test]
fn h264_under_xdp_which_gstreamer_and_vlc_play_too() -> Result<()> {
    let directory = TempDir::new()?;
    let (broadcast, stream) = (
        broadcast(Encoder::X264_TV, Carriage::Udp, &directory)?,
        directory.path().join("thinned.ts"),
    );
    let Delivery { capture, score, .. } = &stays_clean(&broadcast, "xdp")?[1];
    fs::write(&stream, capture.transport_stream())?;
    for pictures in
        [pictures_by_gstreamer(&stream)?, pictures_by_vlc(&stream, Footage::Pattern.size())?]
    {
        assert!(pictures.iter().all(|it| broadcast.clip.has_checksum(it)));
        // A player may end without showing the pictures that it holds for reordering.
        assert!(pictures.len() + 3 >= score.intact, "{} of {score:?}", pictures.len());
    }
    Ok(())
}

#[test]
fn through_a_bridge_the_same_stream_is_mostly_damaged_and_loses_sound() -> Result<()> {
    let directory = TempDir::new()?;
    let broadcast = broadcast(Encoder::X264_TV, Carriage::Udp, &directory)?;
    let delivery =
        broadcast.play(&Narrows::for_rate("bridged", broadcast.kilobits, &[60])?, None)?.remove(0);
    assert!(delivery.score.damaged > delivery.score.intact, "{:?}", delivery.score);
    assert!(delivery.lost_sound > 0 && delivery.continuity_errors > 0);
    Ok(())
}

#[test]
fn the_programs_are_shown_and_a_sender_without_pkt_size_is_told_of_it() -> Result<()> {
    let directory = TempDir::new()?;
    let broadcast = broadcast(Encoder::X264_TV, Carriage::Udp, &directory)?;
    let narrows = Narrows::for_rate("routed", broadcast.kilobits, &[60])?;
    let (weir, _member) =
        (narrows.start(binary(), "xdp")?, narrows.bench.member("leaf0", GROUP, None)?);
    let sender = broadcast.send(&narrows, "&pkt_size=1316")?;
    wait_until("thinning", || {
        Ok(weir.drops("down0", "cut")? > 0 && !weir.show("streams")?.is_empty())
    })?;
    let stream = weir.show("streams")?.remove(0);
    assert_eq!(stream["codec"], "mpeg-ts");
    assert_eq!(
        stream["programs"],
        serde_json::json!([{ "program": 1, "pid": 256, "codec": "h264" }])
    );
    drop(sender);
    let _sender = broadcast.send(&narrows, "")?;
    wait_for_explanation(&weir, GROUP.port(), "straddle datagrams; have the sender put up to seven")
}

/// A tun device has no Ethernet header, and a shortened datagram is sent to its device a second time.
#[test]
fn datagrams_are_shortened_on_a_tun_device() -> Result<()> {
    let bench = Bench::with(
        "link router:up0=10.0.0.1/24 source:eth0=10.0.0.2/24\nlink leaf:idle leaf:unused",
    )?;
    let ends = [("router", "down0", "10.0.1.1/24"), ("leaf", "eth0", "10.0.1.2/24")];
    let _tunnel = Tunnel::new(
        &bench,
        ends.map(|(node, device, address)| TunnelEnd { node, device, address }),
    )?;
    bench.run("leaf", "ip route replace default via 10.0.1.1")?;
    let config = "interface = [{ name = 'up0', upstream = true }, { name = 'down0' }]
        stream = [{ group = '239.1.1.1', layers = 'mpeg-ts', outputs = ['down0'] }]";
    let (weir, member) = (start(&bench, "router", config)?, bench.member("leaf", GROUP, None)?);
    weir.ask("set layer down0 239.1.1.1 --pin 1")?;
    let pattern = Pattern {
        group: *GROUP.ip(),
        streams: 1,
        size: MULTIPLEX_SIZE,
        burst: 1,
        content: Content::Multiplex,
    };
    let (mut generator, mut datagrams) = (Generator::new(&bench, "source")?, Vec::new());
    wait_until("shortened datagrams", || {
        generator.send(pattern, 14, || Ok(()))?;
        datagrams.extend(drain(&member));
        Ok(datagrams.iter().filter(|it| it.len() < 1316).count() > 20)
    })?;
    assert_eq!(Reading::of(&datagrams.concat()).continuity_errors, 0);
    Ok(())
}
