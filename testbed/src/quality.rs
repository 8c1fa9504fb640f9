//! Real clips through `weir video send`, and what stock ffmpeg makes of them.

use std::fs::File;
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::film::{Film, Shot};
use crate::{Bench, FRAME_RATE, Footage, Process, output, wait_until};

/// A hand-held shot, for tests in which it does not matter what the video shows.
pub const HANDHELD: &str = "realshort.mp4";

/// Makes a Y4M file of [`HANDHELD`], repeated for so many seconds.
pub fn footage(bench: &Bench, seconds: usize) -> Result<PathBuf> {
    Film::Steady(Shot::File(HANDHELD)).make(bench, seconds)
}

/// Makes a Y4M file of so many `frames` at 1280×720.
pub fn large_footage(bench: &Bench, frames: usize) -> Result<PathBuf> {
    let path = bench.file("large.y4m");
    output(Footage::Cockatoo.source().args(["-frames:v", &frames.to_string()]).arg(&path))?;
    Ok(path)
}

/// What stock ffmpeg has received of one clip.
#[derive(Clone, Copy, Debug)]
pub struct Playback {
    /// The peak signal-to-noise ratio (PSNR) against the clip, in dB. A missing frame puts all later
    /// frames out of step, and so shows as a very low figure.
    pub psnr: f64,
    /// How many frames have arrived.
    pub frames: usize,
}

/// The command `weir video VERB ADDRESS --json` on `node`. The caller adds any further arguments.
pub fn video(bench: &Bench, node: &str, weir: &Path, verb: &str, address: SocketAddrV4) -> Command {
    let mut command = bench.command(node, weir);
    command.args(["video", verb, &address.to_string(), "--json", "--duration", "3min"]);
    command
}

/// Sends the `clips` together from the node `source` to `address` on `leaf0`, each to its own port
/// and with these `options`. Stock ffmpeg receives them.
pub fn play(
    bench: &Bench,
    weir: &Path,
    address: SocketAddrV4,
    clips: &[PathBuf],
    options: &str,
) -> Result<Vec<Playback>> {
    let recording = |port: u16| bench.file(&format!("{port}.h264"));
    let flows = (address.port()..).step_by(2).zip(clips);
    let (mut processes, mut feeds) = (Vec::new(), Vec::new());
    for (port, clip) in flows.clone() {
        let (sdp, (reader, writer)) = (bench.file(&format!("{port}.sdp")), std::io::pipe()?);
        let mut sender =
            video(bench, "source", weir, "send", SocketAddrV4::new(*address.ip(), port));
        sender.arg("-").args(options.split_whitespace()).arg("--sdp").arg(&sdp);
        let mut sender = Process::start_with(&mut sender, reader.into())?;
        wait_until("the SDP file", || {
            Ok(sender.has_finished()? || sender.stderr().contains("ffplay"))
        })?;
        let mut player = bench.command("leaf0", "ffmpeg");
        player.args(
            "-y -loglevel error -protocol_whitelist file,udp,rtp -listen_timeout 60 -i".split(' '),
        );
        let mut player = Process::start(player.arg(sdp).args(["-c", "copy"]).arg(recording(port)))?;
        wait_until("ffmpeg to listen", || {
            let sockets = bench.run("leaf0", "ss --udp --all --numeric")?;
            Ok(player.has_finished()? || sockets.contains(&format!(":{} ", port + 1)))
        })?;
        processes.extend([sender, player]);
        feeds.push((File::open(clip)?, writer));
    }
    for (mut clip, mut pipe) in feeds {
        // The copy fails only if the sender has ended, and the sender's own error says more.
        std::thread::spawn(move || std::io::copy(&mut clip, &mut pipe));
    }
    processes.iter_mut().try_for_each(|process| process.finish().map(drop))?;
    flows.map(|(port, clip)| measure(&recording(port), clip)).collect()
}

/// Compares `recording` with the `clip` that was sent.
fn measure(recording: &Path, clip: &Path) -> Result<Playback> {
    let mut command = Command::new("ffmpeg");
    command.args(["-r", &FRAME_RATE.to_string(), "-i"]).arg(recording).arg("-i").arg(clip);
    let mut process = Process::start(command.args("-lavfi psnr=shortest=1 -f null -".split(' ')))?;
    process.finish()?;
    let log = process.stderr();
    ensure!(!log.contains("error while decoding"), "{} is damaged:\n{log}", recording.display());
    let last = |label: &str| {
        let value = log.rsplit_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        value.with_context(|| format!("no {label} in:\n{log}"))
    };
    Ok(Playback { psnr: last("average:")?.parse()?, frames: last("frame=")?.parse()? })
}
