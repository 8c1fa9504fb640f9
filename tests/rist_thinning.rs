//! MPEG-TS in stock RIST over a narrow and lossy link: the thinned stream is repaired in its own form.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use router_common::wire::mpegts::PACKET;
use router_sim::mpegts::{NULL_PACKET, Reading};
use tempfile::TempDir;
use testbed::broadcast::{Broadcast, Carriage};
use testbed::narrows::BUFFER_MS;
use testbed::pgm::Tree;
use testbed::rist::{self, GROUP, INPUT, PATIENCE, Peer, TABLE, losing};
use testbed::{Encoder, FRAMES, Footage, Frame, Weir, wait_until};

use crate::cutting::clip;
use crate::rist::{CACHE, CPUS};
use crate::support::binary;

/// The second and third byte of a TS packet in which ffmpeg starts a picture.
const PICTURE_START: [u8; 2] = [0x41, 0x00];

/// What a receiver has made of a clip.
#[derive(Debug)]
struct Viewing {
    intact: usize,
    damaged: usize,
    continuity_errors: usize,
}

impl Viewing {
    /// Checks that nothing is damaged, and that this many `frames` are left.
    fn assert_clean(&self, frames: usize) {
        assert!(self.damaged + self.continuity_errors == 0 && self.intact >= frames, "{self:?}");
    }
}

/// Plays a clip over a link with 60% of its rate and 1% of loss. This much more is lost `above` the router.
/// That is a weir with a `setup`, which is its forwarding mode and further keys, or else a plain bridge.
fn play(peer: Peer, setup: Option<(&'static str, &str)>, above: f64) -> Result<Viewing> {
    let _shared = CPUS.read();
    let (directory, tree) = (TempDir::new()?, Tree::new(setup.map_or("kernel", |it| it.0), 1, 1)?);
    let broadcast =
        Broadcast::new(clip(Encoder::X264_TV, Footage::Pattern)?, Carriage::Udp, directory.path())?;
    let kilobits = broadcast.kilobits * 60 / 100;
    tree.bench.script("bench.sh", &format!("shape branch0:out {kilobits} {BUFFER_MS}"))?;
    tree.forward_unicast()?;
    rist::raise_ttl(&tree)?;
    tree.trunks[0].set_rtt(Duration::from_millis(40));
    let start_weir = |(forwarding, more)| {
        let config = format!(
            r#"forwarding = "{forwarding}"
            interface = [{{ name = "up0", upstream = true }}, {{ name = "down0", rate = "{kilobits}kbit", buffer = "{BUFFER_MS}ms" }}]
            stream = [{{ group = "{}", layers = "auto" }}]
            {more}
            {TABLE}"#,
            GROUP.ip()
        );
        Weir::start(&tree.bench, "router0", binary(), &config)
    };
    let routers = setup.into_iter().map(start_weir).collect::<Result<Vec<_>>>()?;
    let (mut receiver, _sender) = (peer.receive(&tree, &routers, 1)?.remove(0), peer.send(&tree)?);
    // The peers drop the first packets, and GStreamer's receiver hardly asks in its first two seconds.
    let (socket, start) = (tree.bench.sender("source", 1)?, Instant::now());
    wait_until("the peers to settle", || {
        (0..2).try_for_each(|_| socket.send_to(&NULL_PACKET.repeat(7), INPUT).map(drop))?;
        Ok(!receiver.stream().is_empty()
            && (peer == Peer::Librist || start.elapsed() > Duration::from_secs(3)))
    })?;
    // No receiver notices in time that the last packets of a stream are lost.
    let end = Instant::now() + Duration::from_secs(8);
    for (wire, mut rule) in
        [(&tree.trunks[0], losing(3, above)), (&tree.branches[0], losing(4, 0.01))]
    {
        wire.lose(move |frame| Instant::now() < end && rule(frame));
    }
    broadcast.send_as(&tree.bench, "mpegts", &format!("udp://{INPUT}?pkt_size=1316"))?.finish()?;
    // A receiver holds the stream back for a second or two.
    let (mut length, mut grown) = (0, Instant::now());
    wait_until("the receiver to fall silent", || {
        if std::mem::replace(&mut length, receiver.stream().len()) != length {
            grown = Instant::now();
        }
        Ok(grown.elapsed() > Duration::from_millis(1200))
    })?;

    let path = directory.path().join("received.ts");
    fs::write(&path, receiver.stream())?;
    let frames = Frame::decode(&path)?;
    let intact = frames.iter().filter(|it| broadcast.clip.has_checksum(&it.checksum)).count();
    // ffmpeg pauses for a second after the last picture, and GStreamer gives up on the packet that is next.
    let last_picture =
        receiver.stream().chunks_exact(PACKET).rposition(|it| it[1..3] == PICTURE_START);
    let reading =
        Reading::of(&receiver.stream()[..PACKET * last_picture.context("no picture has come")?]);
    let viewing = Viewing {
        intact,
        damaged: frames.len() - intact,
        continuity_errors: reading.continuity_errors,
    };
    let branch = rist::traffic(&tree.branches[0]);
    println!("{peer:?} {setup:?}: {viewing:?}, {branch:?}");
    assert!(!branch.lost.is_empty());
    for router in &routers {
        assert!(router.drops("down0", "thinned")? + router.drops("down0", "cut")? > 100);
    }
    Ok(viewing)
}

#[test]
fn librist_shows_no_damaged_frame_where_a_bridge_damages_most() -> Result<()> {
    let (bridge, weir) =
        (play(Peer::Librist, None, 0.0)?, play(Peer::Librist, Some(("xdp", "")), 0.0)?);
    weir.assert_clean(bridge.intact.max(FRAMES / 4));
    assert!(bridge.damaged > bridge.intact);
    Ok(())
}

#[test]
fn nor_does_it_with_a_cache_and_with_loss_above_the_router() -> Result<()> {
    play(Peer::Librist, Some(("kernel", CACHE)), 0.01)?.assert_clean(FRAMES / 5);
    Ok(())
}

#[test]
fn nor_does_gstreamer_which_asks_for_all_that_waits_in_the_queue() -> Result<()> {
    let bridge = play(Peer::GStreamer, None, 0.0)?;
    play(Peer::GStreamer, Some(("tc", "")), 0.0)?.assert_clean(bridge.intact.max(1));
    Ok(())
}

#[test]
fn with_the_manuals_settings_gstreamer_leaves_the_link_to_the_pictures() -> Result<()> {
    assert!(include_str!("../docs/rist.md").contains(PATIENCE));
    play(Peer::PatientGStreamer, Some(("xdp", "")), 0.0)?.assert_clean(FRAMES / 4);
    Ok(())
}
