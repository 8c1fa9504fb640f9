//! `weir video send`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use router_common::quality::DEFAULT_EXTENSION_ID;
use router_hosts::video::{Rate, RateLimits, Sender, SenderOptions};
use router_protocols::frame::DEFAULT_TTL;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};
use tracing::info;

use super::args::VideoArgs;
use super::report::Reporter;
use super::source::{FrameSource, Outcome};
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
    /// The first rate [default: 300kbit for 320x180 at 25 frames a second, and more for larger video]
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    start_rate: Option<Rate>,
    /// The least rate
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    #[arg(default_value_t = SenderOptions::default().limits.least)]
    min_rate: Rate,
    /// The highest rate
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    #[arg(default_value_t = SenderOptions::default().limits.most)]
    max_rate: Rate,
    /// The longest time from one key frame to the next
    #[arg(long, value_name = "TIME", value_parser = values::duration, default_value = "400ms")]
    gop: Duration,
    /// The ID of the header extension that routers read
    #[arg(long, value_name = "ID", value_parser = values::extension_id, default_value_t = DEFAULT_EXTENSION_ID)]
    extension_id: u8,
    /// For a group: one more than the routers that packets may cross
    #[arg(long, default_value_t = DEFAULT_TTL)]
    ttl: u8,
}

impl Send {
    pub async fn run(self) -> Result<()> {
        let (least, most) = (self.min_rate, self.max_rate);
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
            None => RateLimits { least, most, ..options.limits },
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
        let (path, repeats, gop) = (self.file.clone(), self.repeats, self.gop);
        let mut source = spawn_blocking(move || FrameSource::open(path, repeats, gop)).await??;
        let (format, gop_frames) = (source.format(), source.control.gop_frames());
        sender.suit(format, self.start_rate);
        let mut reporter = Reporter::new(self.common.json, self.rate.is_some(), format.frame_time);
        let (mut due, mut time) = (Instant::now(), Duration::ZERO);
        while self.common.duration.is_none_or(|end| time < end) {
            sender.serve_during(sleep_until(due)).await?;
            let budget = sender.budget();
            let work = spawn_blocking(move || source.next_frame(budget).map(|it| (source, it)));
            let outcome;
            (source, outcome) = sender.serve_during(work).await???;
            match outcome {
                Outcome::Encoded(frame) => {
                    sender.push_frame(time, frame.units.iter().map(Vec::as_slice));
                    reporter.note_sent(frame.distortion);
                }
                Outcome::LeftOut => {
                    reporter.note_left_out(sender, source.control.least_rate(budget));
                }
                Outcome::End => break,
            }
            if let Some(demand) = source.control.demand(sender.budget()) {
                sender.restate(demand);
            }
            (due, time) = (due + format.frame_time, time + format.frame_time);
            if reporter.frames_in_gop() >= gop_frames {
                reporter.end_gop(sender, time)?;
            }
            if due.elapsed() > LATENESS {
                due = Instant::now();
                reporter.note_late();
            }
        }
        ensure!(!time.is_zero(), "it has no pictures");
        reporter.finish(sender, time)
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
