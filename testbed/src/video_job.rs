//! Plays a clip across the bench of `video.sh`, with weir or without, and scores what each receiver
//! gets.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};

use crate::encoder::Program;
use crate::{Bench, Clip, Frame, Player, Process, Recording, Score, Weir, wait_until};

/// The group and port on which the sample config expects the stream.
pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1), 5004);
/// The nodes of `video.sh` that receive: one behind the narrow link, and one behind a wide link.
pub const RECEIVERS: [&str; 2] = ["narrow", "wide"];
const SAMPLE_CONFIG: &str = include_str!("../../docs/weir.toml");

/// The rate of the narrow link for `clip`: 85% of the clip's own.
pub fn narrow_kilobits(clip: &Clip) -> u64 {
    clip.kilobits * 85 / 100
}

/// The bench, "routed" or "bridged", with a narrow link of this rate.
pub fn bench(kind: &str, kilobits: u64) -> Result<Bench> {
    let bench = Bench::new()?;
    bench.script("video.sh", &format!("{kind} {kilobits}"))?;
    Ok(bench)
}

/// The sample config, with this codec and this rate for the narrow link, and with one more
/// interface for the receiver behind the wide link.
pub fn config(layers: &str, kilobits: u64) -> String {
    let config = SAMPLE_CONFIG.replace("1100kbit", &format!("{kilobits}kbit"));
    config.replace("\"h264\"", &format!("{layers:?}")) + "\n[[interface]]\nname = \"down1\"\n"
}

/// Stock ffmpeg sends `clip` from the source, in real time.
pub fn send_with_ffmpeg(bench: &Bench, clip: &Clip) -> Result<Process> {
    let mut command = bench.command("source", "ffmpeg");
    command
        .args(["-loglevel", "error", "-re", "-i"])
        .arg(&clip.path)
        // ffmpeg calls its packing of VP9 experimental.
        .args(["-c", "copy", "-strict", "experimental", "-f", "rtp"]);
    Process::start(command.arg(format!("rtp://{GROUP}?ttl=8")))
}

/// Stock GStreamer sends from the source what `pipeline` makes of the file `input`.
pub fn send_with_gstreamer(bench: &Bench, input: &Path, pipeline: &str) -> Result<Process> {
    let sink =
        format!("! udpsink host={} port={} ttl-mc=8 auto-multicast=true", GROUP.ip(), GROUP.port());
    let mut command = bench.command("source", "gst-launch-1.0");
    command.args(["--quiet", "filesrc"]).arg(format!("location={}", input.display())).arg("!");
    Process::start(command.args(pipeline.split_whitespace()).args(sink.split(' ')))
}

/// The program that has encoded `clip` sends it from the source.
pub fn send(bench: &Bench, clip: &Clip) -> Result<Process> {
    match clip.program {
        Program::Ffmpeg => send_with_ffmpeg(bench, clip),
        Program::Gstreamer => send_with_gstreamer(bench, &clip.path, "matroskademux ! rtpvp8pay"),
        Program::LayeredGstreamer => {
            send_with_gstreamer(bench, &clip.path, "gdpdepay ! identity sync=true")
        }
    }
}

/// What one receiver got.
pub struct Reception {
    /// The file that the receiver has recorded. The file lasts as long as the bench.
    pub recording: PathBuf,
    /// The frames that the recording decodes to.
    pub frames: Vec<Frame>,
    /// How the recorded frames compare with the clip.
    pub score: Score,
    /// Whether the player met a gap in the sequence numbers, and so waited.
    pub saw_gaps: bool,
}

/// Has `send` play `clip` to the two [`RECEIVERS`]. `watch` is called often while the clip plays.
pub fn play(
    bench: &Bench,
    clip: &Clip,
    weir: Option<&Weir<'_>>,
    send: impl FnOnce() -> Result<Process>,
    watch: impl FnMut() -> Result<()>,
) -> Result<[Reception; 2]> {
    let receptions = play_to(bench, &RECEIVERS, clip, weir, send, watch)?;
    receptions.try_into().map_err(|_| anyhow!("a reception is missing"))
}

/// Has `send` play `clip` to receivers on `nodes`, which lie beyond `down0`, `down1` and so on.
/// `watch` is called often while the clip plays.
pub fn play_to(
    bench: &Bench,
    nodes: &[impl AsRef<str>],
    clip: &Clip,
    weir: Option<&Weir<'_>>,
    send: impl FnOnce() -> Result<Process>,
    mut watch: impl FnMut() -> Result<()>,
) -> Result<Vec<Reception>> {
    let encoding = clip.codec.name().to_uppercase();
    let players = nodes.iter().map(|node| Player::start(bench, node.as_ref(), GROUP, &encoding));
    let players = players.collect::<Result<Vec<_>>>()?;
    wait_for_joins(weir, nodes.len())?;
    let mut sender = send()?;
    wait_until("the clip to end", || watch().and_then(|()| sender.has_finished()))?;
    players.into_iter().map(|player| receive(player, clip)).collect()
}

/// Waits until the first `count` downstream interfaces have members, if a `weir` keeps the memberships.
pub(crate) fn wait_for_joins(weir: Option<&Weir<'_>>, count: usize) -> Result<()> {
    if let Some(weir) = weir
        && weir.interface("up0")?["forwarding"] != "kernel"
    {
        for index in 0..count {
            wait_until("the joins", || {
                weir.has_members(&format!("down{index}"), &GROUP.ip().to_string())
            })?;
        }
    }
    Ok(())
}

/// Waits for the stream at `player` to end, and compares the player's recording with `clip`.
pub fn receive(player: Player<'_>, clip: &Clip) -> Result<Reception> {
    let Recording { path: recording, complaints } = player.finish()?;
    let has_recorded = recording.metadata().is_ok_and(|file| file.len() > 0);
    let frames = if has_recorded { clip.decode(&recording)? } else { Vec::new() };
    let saw_gaps = complaints.contains("RTP: missed");
    Ok(Reception { score: clip.score(&frames), recording, frames, saw_gaps })
}
