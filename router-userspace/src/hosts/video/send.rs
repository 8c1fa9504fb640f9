//! `weir video send`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use router_common::quality::DEFAULT_EXTENSION_ID;
use router_hosts::video::{Gop, Rate, RateLimits, Sender, SenderOptions};
use router_protocols::frame::DEFAULT_TTL;
use serde_json::json;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use super::args::{REPORT_VERSION, VideoArgs};
use super::encoder::Encoder;
use super::input::Input;
use crate::config::values;
use crate::hosts::ending::end;
use crate::terminal;

/// If frames fall further behind their schedule than this, the schedule starts anew instead of
/// being caught up with.
const LATENESS: Duration = Duration::from_millis(400);

#[derive(Args)]
pub struct Send {
    #[command(flatten)]
    common: VideoArgs,
    /// Y4M, anything that an installed ffmpeg decodes, or - for Y4M on stdin
    file: PathBuf,
    /// Write the SDP file that a player opens
    #[arg(long, value_name = "FILE")]
    sdp: Option<PathBuf>,
    /// Start the file again at its end
    #[arg(long = "loop")]
    repeats: bool,
    /// Keep to this rate, whatever routers and receivers say
    #[arg(long, value_parser = values::rate, conflicts_with_all = ["start_rate", "min_rate", "max_rate"])]
    rate: Option<Rate>,
    /// The rate until a router or a receiver has spoken
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    #[arg(default_value_t = SenderOptions::default().limits.start)]
    start_rate: Rate,
    /// The least rate
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    #[arg(default_value_t = SenderOptions::default().limits.least)]
    min_rate: Rate,
    /// The highest rate
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    #[arg(default_value_t = SenderOptions::default().limits.most)]
    max_rate: Rate,
    /// The time from one key frame to the next; the rate changes only there
    #[arg(long, value_name = "TIME", value_parser = values::duration, default_value = "400ms")]
    gop: Duration,
    /// The ID of the header extension that routers read
    #[arg(long, value_name = "ID", value_parser = values::extension_id, default_value_t = DEFAULT_EXTENSION_ID)]
    extension_id: u8,
    /// For a group: one more than the routers that packets may cross
    #[arg(long, default_value_t = DEFAULT_TTL)]
    ttl: u8,
}

/// The input together with its encoder. Both block, so they run outside the async threads.
struct FrameSource {
    path: PathBuf,
    repeats: bool,
    input: Input,
    encoder: Encoder,
}

/// What to make of the next picture.
#[derive(Clone, Copy)]
enum Encoding {
    /// A key frame, which starts a group of pictures at the given rate.
    Key(Rate),
    /// A frame that depends on the frames before it.
    Predicted,
    /// Nothing: the picture is read and left out.
    Skip,
}

impl FrameSource {
    fn open(path: PathBuf, repeats: bool) -> Result<Self> {
        let input = Input::open(&path)?;
        Ok(Self { encoder: Encoder::new(input.frame_time())?, path, repeats, input })
    }

    /// Reads and encodes the next picture; none at the end of the input.
    fn next_frame(&mut self, encoding: Encoding) -> Result<Option<Vec<u8>>> {
        let mut read = |input: &mut Input| {
            input.read(|picture| match encoding {
                Encoding::Key(target) => self.encoder.encode(picture, Some(target)),
                Encoding::Predicted => self.encoder.encode(picture, None),
                Encoding::Skip => Ok(Vec::new()),
            })
        };
        match read(&mut self.input)? {
            None if self.repeats => {
                self.input = Input::open(&self.path)?;
                read(&mut self.input)
            }
            frame => Ok(frame),
        }
    }
}

impl Send {
    pub async fn run(self) -> Result<()> {
        let (start, least, most) = (self.start_rate, self.min_rate, self.max_rate);
        ensure!(least <= most, "--min-rate {least} is above --max-rate {most}; lower it");
        let is_pipe =
            self.file == Path::new("-") || self.file.metadata().is_ok_and(|it| !it.is_file());
        ensure!(!(self.repeats && is_pipe), "--loop needs a file; a pipe cannot start again");
        ensure!(
            !self.common.destination.ip().is_unspecified(),
            "name the receiver's address, or a group"
        );
        let (mut endpoint, mut options) = (self.common.endpoint(), SenderOptions::default());
        (endpoint.ttl, options.extension_id) = (self.ttl, self.extension_id);
        options.limits = match self.rate {
            Some(rate) => RateLimits { start: rate, least: rate, most: rate },
            None => RateLimits { start, least, most },
        };
        let mut sender = Sender::open(endpoint, options)?;
        if let Some(path) = &self.sdp {
            write_description(path, &sender.description())
                .with_context(|| format!("cannot write {}", path.display()))?;
            info!(
                "play it with: ffplay -protocol_whitelist file,udp,rtp {}",
                terminal::harmless(&path.to_string_lossy())
            );
        }
        tokio::select! {
            result = self.stream(&mut sender) => {
                result.with_context(|| format!("cannot send {}", self.file.display()))?;
            }
            result = end(None) => result?,
        }
        Ok(sender.finish().await?)
    }

    async fn stream(&self, sender: &mut Sender) -> Result<()> {
        let (path, repeats) = (self.file.clone(), self.repeats);
        let mut source = spawn_blocking(move || FrameSource::open(path, repeats)).await??;
        let frame_time = source.input.frame_time();
        let gop_frames = (self.gop.div_duration_f64(frame_time).round() as u32).max(1);
        let (mut due, mut time, mut in_gop) = (Instant::now(), Duration::ZERO, 0);
        let (mut skipped, mut has_warned) = (0, false);
        while self.common.duration.is_none_or(|end| time < end) {
            sender.serve_during(sleep_until(due)).await?;
            if in_gop >= gop_frames
                && let Some(psnr) = source.encoder.take_psnr()
            {
                let gop = sender.end_gop(frame_time * in_gop, psnr);
                self.report(time, gop, skipped, sender.is_advised())?;
                (in_gop, skipped) = (0, 0);
            }
            let encoding = match in_gop - skipped {
                _ if sender.is_behind() => Encoding::Skip,
                0 => Encoding::Key(sender.target()),
                _ => Encoding::Predicted,
            };
            let work =
                spawn_blocking(move || source.next_frame(encoding).map(|frame| (source, frame)));
            let frame;
            (source, frame) = sender.serve_during(work).await???;
            let Some(frame) = frame else { break };
            sender.push_frame(time, openh264::nal_units(&frame).map(without_start_code));
            skipped += u32::from(matches!(encoding, Encoding::Skip));
            (due, time, in_gop) = (due + frame_time, time + frame_time, in_gop + 1);
            if due.elapsed() > LATENESS {
                due = Instant::now();
                if !std::mem::replace(&mut has_warned, true) {
                    warn!(
                        "frames come later than their rate says; if that lasts, scale the input down"
                    );
                }
            }
        }
        ensure!(!time.is_zero(), "it has no pictures");
        Ok(())
    }

    fn report(&self, time: Duration, gop: Gop, skipped: u32, is_advised: bool) -> Result<()> {
        let seconds = time.as_secs_f64();
        let line = if self.common.json {
            let line = json!({
                "version": REPORT_VERSION, "seconds": seconds, "rate_bits": gop.rate.0,
                "psnr_db": gop.psnr.decibels(), "skipped_frames": skipped, "advised": is_advised,
            });
            line.to_string()
        } else {
            let skipped =
                if skipped > 0 { format!("  {skipped} frames left out") } else { String::new() };
            let alone = if is_advised { "" } else { "  no router heard" };
            format!(
                "{seconds:6.1}s  rate {:>8}  {}{skipped}{alone}",
                gop.rate.to_string(),
                gop.psnr
            )
        };
        Ok(terminal::print(&line)?)
    }
}

/// Writes an SDP file. An existing file is replaced only if it is SDP too, so that a slip in the
/// arguments cannot destroy a video.
fn write_description(path: &Path, text: &str) -> Result<()> {
    let is_other = path.metadata().is_ok_and(|it| it.is_file() && it.len() > 0)
        && !std::fs::File::open(path).is_ok_and(|mut file| {
            let mut start = [0; 3];
            std::io::Read::read_exact(&mut file, &mut start).is_ok() && &start == b"v=0"
        });
    ensure!(!is_other, "it exists, and is no SDP file; name another");
    Ok(std::fs::write(path, text)?)
}

/// A NAL unit without the start code before it and the zeros after it.
fn without_start_code(unit: &[u8]) -> &[u8] {
    let start = unit.iter().position(|&byte| byte != 0).map_or(unit.len(), |one| one + 1);
    let end = unit.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    unit.get(start..end).unwrap_or_default()
}
