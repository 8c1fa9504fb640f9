//! What stock senders put beside video or around it, at an output that is pinned to the base layer.
//!
//! A second output forwards everything, as a bridge would, and is the control.

use std::net::{SocketAddrV4, UdpSocket};

use anyhow::Result;
use testbed::video_job::{self, GROUP};
use testbed::{Bench, Codec, Encoder, Footage, Process, Weir, wait_until};

use crate::cutting::clip;
use crate::support::{STAR, drain, star_config, start};

type Packets = Vec<Vec<u8>>;

fn sequence(packet: &[u8]) -> u16 {
    u16::from_be_bytes([packet[2], packet[3]])
}

fn of_type(packets: &Packets, payload_type: u8) -> Packets {
    packets.iter().filter(|it| it[1] & 0x7f == payload_type).cloned().collect()
}

fn is_gapless(packets: &Packets) -> bool {
    packets.windows(2).all(|pair| sequence(&pair[1]) == sequence(&pair[0]).wrapping_add(1))
}

/// Starts a router whose table for the group has these `layers` and no port, and pins `down0` to the
/// base layer.
fn router<'a>(bench: &'a Bench, forwarding: &str, layers: &str) -> Result<Weir<'a>> {
    let table = format!(
        "{{ group = '{}', layers = '{layers}', outputs = ['down0', 'down1'] }}",
        GROUP.ip()
    );
    let weir = start(
        bench,
        "router",
        &star_config(&format!("forwarding = '{forwarding}'\nstream = [{table}]")),
    )?;
    weir.ask(&format!("set layer down0 {} --pin 1", GROUP.ip()))?;
    Ok(weir)
}

/// Returns what arrives at `port` behind the pinned output and behind the open one, until `is_done`.
fn receive(
    bench: &Bench,
    port: u16,
    mut is_done: impl FnMut() -> Result<bool>,
) -> Result<[Packets; 2]> {
    let group = SocketAddrV4::new(*GROUP.ip(), port);
    let members = [bench.member("left", group, None)?, bench.member("right", group, None)?];
    let mut received = [Vec::new(), Vec::new()];
    wait_until("the sender to end", || {
        let (has_ended, before) = (is_done()?, received[1].len());
        received.iter_mut().zip(&members).for_each(|(all, member)| all.extend(drain(member)));
        Ok(has_ended && received[1].len() == before)
    })?;
    Ok(received)
}

/// Runs a GStreamer pipeline on `above` that ends in `port` of the group.
fn play(bench: &Bench, port: u16, pipeline: &str) -> Result<[Packets; 2]> {
    let line = format!("{pipeline} ! udpsink host={} port={port} ttl-mc=8", GROUP.ip());
    let mut sender: Option<Process> = None;
    receive(bench, port, || match &mut sender {
        Some(sender) => sender.has_finished(),
        None => {
            sender = Some(Process::start(
                bench
                    .command("above", "gst-launch-1.0")
                    .arg("--quiet")
                    .args(line.split_whitespace()),
            )?);
            Ok(false)
        }
    })
}

const OPUS: &str = "audiotestsrc wave=pink-noise num-buffers=130 ! opusenc ! rtpopuspay pt=97";

/// Returns a GStreamer pipeline for three seconds of H.264 in RTP, in which three frames of four are
/// unreferenced.
fn h264() -> Result<String> {
    let path = clip(Encoder::THREE_B, Footage::Handheld)?.path;
    Ok(format!(
        "filesrc location={} ! qtdemux ! h264parse ! identity eos-after=75 ! rtph264pay pt=96",
        path.display()
    ))
}

#[test]
fn opus_to_another_port_of_the_group_passes_byte_for_byte() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = router(&bench, "xdp", "vp8")?;
    let [pinned, open] = play(&bench, 5006, OPUS)?;
    assert!(open.len() > 100 && pinned == open, "{} of {}", pinned.len(), open.len());
    assert!(weir.show("streams")?.is_empty());
    Ok(())
}

#[test]
fn video_is_thinned_on_a_port_where_sound_came_first_and_the_sound_is_not() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let _weir = router(&bench, "xdp", "auto")?;
    let sink =
        format!("udpsink host={} port={} ttl-mc=8 ts-offset=500000000", GROUP.ip(), GROUP.port());
    let [pinned, open] = play(&bench, GROUP.port(), &format!("{} ! {sink} {OPUS}", h264()?))?;
    assert_eq!(open[0][1] & 0x7f, 97);
    assert!(of_type(&pinned, 97) == of_type(&open, 97));
    let (thinned, whole) = (of_type(&pinned, 96), of_type(&open, 96));
    assert!(
        is_gapless(&thinned) && 5 * thinned.len() < 4 * whole.len(),
        "{} of {}",
        thinned.len(),
        whole.len()
    );
    Ok(())
}

#[test]
fn vp8_inside_red_passes_byte_for_byte() -> Result<()> {
    let (bench, clip) = (Bench::with(STAR)?, crate::video::clip(Codec::Vp8)?);
    let _weir = router(&bench, "tc", "vp8")?;
    let packets = format!(
        "filesrc location={} ! gdpdepay ! identity sync=true eos-after=400",
        clip.path.display()
    );
    let [pinned, open] = play(
        &bench,
        GROUP.port(),
        &format!("{packets} ! rtpredenc pt=122 allow-no-red-blocks=true"),
    )?;
    assert!(
        of_type(&open, 122).len() > 300 && pinned == open,
        "{} of {}",
        pinned.len(),
        open.len()
    );
    Ok(())
}

/// Whether the ULPFEC packet `fec` is the XOR of the `media` packets that it names (RFC 5109 §7).
fn protects(fec: &[u8], media: &Packets) -> bool {
    let (header, mask_length) = (&fec[12..], if fec[12] & 0x40 == 0 { 2 } else { 6 });
    let (mask, mut sum) = (&header[12..][..mask_length], header[12 + mask_length..].to_vec());
    for bit in (0..8 * mask_length).filter(|bit| mask[bit / 8] & 0x80 >> (bit % 8) != 0) {
        let number = sequence(header).wrapping_add(bit as u16);
        let Some(packet) = media.iter().find(|it| sequence(it) == number) else { return false };
        sum.iter_mut().zip(&packet[12..]).for_each(|(sum, byte)| *sum ^= byte);
    }
    sum.iter().all(|&byte| byte == 0)
}

#[test]
fn all_fec_that_arrives_rebuilds_the_right_packets() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let weir = router(&bench, "xdp", "h264")?;
    let outputs =
        play(&bench, GROUP.port(), &format!("{} ! rtpulpfecenc pt=122 percentage=30", h264()?))?;
    for packets in &outputs {
        let (fec, media) = (of_type(packets, 122), of_type(packets, 96));
        assert!(
            fec.len() > 30 && fec.iter().all(|it| protects(it, &media)) && is_gapless(packets),
            "{}",
            fec.len()
        );
    }
    assert!(weir.drops("down0", "stale_fec")? > 0 && weir.drops("down1", "stale_fec")? == 0);
    Ok(())
}

/// Sends `frames` of three packets each, of which every other frame is unreferenced, with one system call.
fn send_bundled(socket: &UdpSocket, frames: std::ops::Range<u16>) -> Result<()> {
    const SEGMENT: u16 = 1000;
    let datagram = |number: u16| {
        let frame = number / 3;
        let nal = if frame == 0 { 0x65 } else { [0x41, 0x01][usize::from(frame % 2)] };
        let position = [0x80, 0, 0x40][usize::from(number % 3)];
        let mut bytes =
            [[0x80, 96], number.to_be_bytes(), [0, 0], frame.to_be_bytes(), [0, 0], [0, 7]]
                .concat();
        bytes.extend([nal & 0x60 | 28, position | nal & 0x1f, 0x88]);
        bytes.resize(SEGMENT.into(), 1);
        bytes
    };
    testbed::load::bundle_by(socket, SEGMENT.into())?;
    let bundle: Vec<_> = (3 * frames.start..3 * frames.end).flat_map(datagram).collect();
    Ok(socket.send_to(&bundle, GROUP).map(drop)?)
}

#[test]
fn bundles_of_one_frame_are_thinned_and_those_of_several_are_named() -> Result<()> {
    let bench = video_job::bench("bridged", 100_000)?;
    bench.run("source", "ethtool --features eth0 tx on")?;
    let weir = start(&bench, "router", &video_job::config("h264", 100_000))?;
    weir.ask(&format!("set layer down0 {} --pin 1", GROUP.ip()))?;
    let (sender, mut next) = (bench.sender("source", 8)?, 0);
    let members = [bench.member("narrow", GROUP, None)?, bench.member("wide", GROUP, None)?];
    let mut received = [Vec::new(), Vec::new()];
    let mut send = |frames: u16| {
        next += frames;
        send_bundled(&sender, next - frames..next)?;
        received.iter_mut().zip(&members).for_each(|(all, member)| all.extend(drain(member)));
        anyhow::Ok(())
    };
    wait_until("the thinning", || send(1).and_then(|()| Ok(weir.drops("down0", "thinned")? >= 5)))?;
    wait_until("the explanation", || {
        send(4)?;
        Ok(weir
            .ask(&format!("explain 10.0.0.2 {GROUP} --watch 50ms"))?
            .contains("offload had bundled"))
    })?;
    let thinned = 3 * weir.drops("down0", "thinned")? as usize;
    wait_until("all to arrive", || {
        received.iter_mut().zip(&members).for_each(|(all, member)| all.extend(drain(member)));
        Ok([received[0].len() + thinned, received[1].len()] == [3 * usize::from(next); 2])
    })?;
    assert!(received.iter().all(is_gapless) && weir.drops("down0", "bundled")? > 0);
    Ok(())
}
