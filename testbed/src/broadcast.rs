//! A clip with sound in MPEG-TS, from stock ffmpeg to stock ffmpeg across narrow links.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use router_common::wire::mpegts::RTP_TYPE;

use crate::delivery::Arrival;
use crate::encoder::{FRAME_RATE, FRAMES, ffmpeg};
use crate::narrows::Narrows;
use crate::video_job::{self, GROUP};
use crate::{Bench, Clip, Delivery, Process, Weir, output, player, wait_until};

const SECONDS: usize = FRAMES / FRAME_RATE;
/// A receiver ends when nothing has come for this many seconds.
const SILENCE: u32 = 8;

/// How TS packets travel in UDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carriage {
    /// Seven packets follow the UDP header.
    Udp,
    /// An RTP header comes between.
    Rtp,
}

/// A clip, with a tone for its sound.
pub struct Broadcast {
    /// The video.
    pub clip: Clip,
    /// The rate in kbit/s of the whole transport stream, without any network headers.
    pub kilobits: u64,
    carriage: Carriage,
    /// The file with the video and the sound.
    path: PathBuf,
}

impl Broadcast {
    /// Adds the sound to `clip`. The file with both lies in `directory`.
    pub fn new(clip: Clip, carriage: Carriage, directory: &Path) -> Result<Self> {
        let (path, stream) = (directory.join("broadcast.mkv"), directory.join("broadcast.ts"));
        // In RTP, ffmpeg does not send its last datagram. So the sound outlasts the pictures.
        let tone = format!("sine=440:r=48000:d={}", SECONDS + 1);
        let mut command = ffmpeg();
        command.arg("-i").arg(&clip.path).args(["-f", "lavfi", "-i", &tone]);
        output(command.args("-c:v copy -c:a aac -b:a 96k".split(' ')).arg(&path))?;
        output(
            ffmpeg()
                .arg("-i")
                .arg(&path)
                .args(["-c", "copy", "-t", &SECONDS.to_string()])
                .arg(&stream),
        )?;
        let kilobits = fs::metadata(stream)?.len() * 8 / SECONDS as u64 / 1000;
        Ok(Self { clip, kilobits, carriage, path })
    }

    /// Has ffmpeg send the broadcast from the source of `narrows`, in real time. `options` follow the URL.
    pub fn send(&self, narrows: &Narrows, options: &str) -> Result<Process> {
        match self.carriage {
            Carriage::Udp => {
                self.send_as(&narrows.bench, "mpegts", &format!("udp://{GROUP}?ttl=8{options}"))
            }
            Carriage::Rtp => {
                self.send_as(&narrows.bench, "rtp_mpegts", &format!("rtp://{GROUP}?ttl=8{options}"))
            }
        }
    }

    /// Has ffmpeg send the broadcast from the node `source` in real time, in any `format` and to any `url`.
    pub fn send_as(&self, bench: &Bench, format: &str, url: &str) -> Result<Process> {
        let mut command = bench.command("source", "ffmpeg");
        command.args(["-loglevel", "error", "-re", "-i"]).arg(&self.path);
        Process::start(command.args(["-c", "copy", "-f", format, url]))
    }

    /// Starts an ffmpeg on `node` that records the broadcast into the bench's file of that name.
    fn record(&self, narrows: &Narrows, node: &str) -> Result<Process> {
        let input = match self.carriage {
            Carriage::Udp => format!("-i udp://{GROUP}?timeout={SILENCE}000000"),
            // Given a URL, ffmpeg would use up the first packets in finding the payload type.
            Carriage::Rtp => {
                fs::write(narrows.bench.file("sdp"), player::description(GROUP, RTP_TYPE, "MP2T"))?;
                format!("-protocol_whitelist file,udp,rtp -listen_timeout {SILENCE} -i sdp")
            }
        };
        let words = format!("-loglevel warning {input} -map 0 -c copy -copyts -f nut {node}");
        Process::start(&mut narrows.bench.command_line(node, Path::new("ffmpeg"), &words))
    }

    /// Plays the broadcast to every receiver of `narrows`.
    pub fn play(&self, narrows: &Narrows, weir: Option<&Weir<'_>>) -> Result<Vec<Delivery>> {
        // A receiver on the source itself shows what ffmpeg makes of the whole stream.
        let (bench, nodes) = (&narrows.bench, [narrows.leaves(), vec!["source".into()]].concat());
        let receiver = |node: &String| Ok((bench.tap(node, "eth0")?, self.record(narrows, node)?));
        let receivers = nodes.iter().map(receiver).collect::<Result<Vec<_>>>()?;
        for node in &nodes {
            wait_until("ffmpeg to join", || {
                Ok(bench.run(node, "ip maddress show")?.contains(&GROUP.ip().to_string()))
            })?;
        }
        video_job::wait_for_joins(weir, narrows.kilobits.len())?;
        self.send(narrows, if self.carriage == Carriage::Udp { "&pkt_size=1316" } else { "" })?
            .finish()?;

        let finish =
            |(node, (tap, player)): (&String, _)| Arrival::finish(player, &bench.file(node), &tap);
        let mut arrivals = nodes.iter().zip(receivers).map(finish).collect::<Result<Vec<_>>>()?;
        let sent = arrivals.pop().context("the source has no receiver")?;
        ensure!(sent.is_complete(), "the source has sent too little");
        Ok(arrivals.into_iter().map(|arrival| Delivery::of(arrival, &sent)).collect())
    }
}
