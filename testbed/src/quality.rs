//! Real clips through `weir video send`, and what stock ffmpeg makes of them.

use std::fs::File;
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::encoder::{FOOTAGE, ffmpeg};
use crate::{Bench, Process, output, wait_until};

/// Clips of different complexity.
pub const CLIPS: [&str; 3] = ["cockatoo.mp4", "realshort.mp4", "newtonscradle.gif"];
const FRAME_RATE: usize = 25;

/// The path of the original file of one of [`CLIPS`].
pub fn original(clip: &str) -> PathBuf {
    Path::new(FOOTAGE).join(clip)
}

/// Makes a Y4M file of 320x180 from one of [`CLIPS`], repeated for so many seconds.
pub fn footage(bench: &Bench, clip: &str, seconds: usize) -> Result<PathBuf> {
    let path = bench.file(clip).with_extension("y4m");
    let filter = format!("scale=320:180,format=yuv420p,loop=-1:1000,setpts=N/{FRAME_RATE}/TB");
    let frames = format!("-an -vf {filter} -r {FRAME_RATE} -frames:v {}", seconds * FRAME_RATE);
    output(ffmpeg().arg("-i").arg(original(clip)).args(frames.split(' ')).arg(&path))?;
    Ok(path)
}

/// The command `weir video VERB ADDRESS --json` on `node`. The caller adds any further arguments.
pub fn video(bench: &Bench, node: &str, weir: &Path, verb: &str, address: SocketAddrV4) -> Command {
    let mut command = bench.command(node, weir);
    command.args(["video", verb, &address.to_string(), "--json", "--duration", "3min"]);
    command
}

/// Sends the `clips` together from the node `source` to `address` on `leaf0`, each to its own port
/// and with these `options`. Returns each one's PSNR, as ffmpeg measures it on what it has received.
pub fn play(
    bench: &Bench,
    weir: &Path,
    address: SocketAddrV4,
    clips: &[PathBuf],
    options: &str,
) -> Result<Vec<f64>> {
    let (mut processes, mut feeds) = (Vec::new(), Vec::new());
    for (port, clip) in (address.port()..).step_by(2).zip(clips) {
        let (sdp, (reader, writer)) = (clip.with_extension("sdp"), std::io::pipe()?);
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
        let mut player = Process::start(player.arg(sdp).args(["-c", "copy"]).arg(recording(clip)))?;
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
    clips.iter().map(|clip| psnr(&recording(clip), clip)).collect()
}

fn recording(clip: &Path) -> PathBuf {
    clip.with_extension("h264")
}

/// The peak signal-to-noise ratio (PSNR) of `recording` against `clip`, in dB. A missing frame puts
/// all later frames out of step, and so shows as a very low figure.
fn psnr(recording: &Path, clip: &Path) -> Result<f64> {
    let mut command = Command::new("ffmpeg");
    command.args(["-r", &FRAME_RATE.to_string(), "-i"]).arg(recording).arg("-i").arg(clip);
    let mut process = Process::start(command.args("-lavfi psnr -f null -".split(' ')))?;
    process.finish()?;
    let log = process.stderr();
    ensure!(!log.contains("error while decoding"), "{} is damaged:\n{log}", recording.display());
    let average = log.split_whitespace().find_map(|word| word.strip_prefix("average:"));
    Ok(average.with_context(|| format!("no PSNR in:\n{log}"))?.parse()?)
}
