//! What `weir video send` tells its user: a line for each GOP, and why frames are left out or late.

use std::time::Duration;

use anyhow::Result;
use router_hosts::video::{Constraint, Distortion, Psnr, Rate, Sender};
use serde_json::json;
use tracing::warn;

use super::args::REPORT_VERSION;
use crate::terminal;

/// A rate that is suggested lies this factor above the least that would do for the present scene.
const MARGIN: f64 = 1.5;

/// The frames of one GOP's time.
#[derive(Default)]
struct Tally {
    frames: u32,
    left_out: u32,
    distortion: Distortion,
}

/// Counts a stream's frames, and reports on them.
pub struct Reporter {
    is_json: bool,
    /// Whether the user has given `--rate`.
    is_rate_fixed: bool,
    frame_time: Duration,
    gop: Tally,
    /// The quality of the latest GOP that had a picture.
    psnr: Option<Psnr>,
    /// How many frames the stream has had.
    frames: u64,
    /// How many of those have been left out.
    left_out: u64,
    /// The causes of missing frames that the user has been told.
    explained: Vec<Constraint>,
    has_been_late: bool,
}

impl Reporter {
    pub fn new(is_json: bool, is_rate_fixed: bool, frame_time: Duration) -> Self {
        Self {
            is_json,
            is_rate_fixed,
            frame_time,
            gop: Tally::default(),
            psnr: None,
            frames: 0,
            left_out: 0,
            explained: Vec::new(),
            has_been_late: false,
        }
    }

    /// How many frames have been sent or left out since the last line.
    pub fn frames_in_gop(&self) -> u32 {
        self.gop.frames
    }

    pub fn note_sent(&mut self, distortion: Distortion) {
        (self.frames, self.gop.frames) = (self.frames + 1, self.gop.frames + 1);
        self.gop.distortion.merge(distortion);
    }

    /// Counts a frame of a scene that `needs` this rate at least, and explains each cause once.
    pub fn note_left_out(&mut self, sender: &Sender, needs: Rate) {
        (self.frames, self.gop.frames) = (self.frames + 1, self.gop.frames + 1);
        (self.left_out, self.gop.left_out) = (self.left_out + 1, self.gop.left_out + 1);
        let constraint = sender.constraint();
        if !self.explained.contains(&constraint) {
            self.explained.push(constraint);
            warn!("{}", explanation(constraint, self.is_rate_fixed, sender.budget().rate, needs));
        }
    }

    pub fn note_late(&mut self) {
        if !std::mem::replace(&mut self.has_been_late, true) {
            warn!(
                "frames come later than their rate says, because the input stalls or this machine \
                 encodes too slowly; all are sent, but if that lasts, scale the input down"
            );
        }
    }

    /// Ends the GOP at `time` in the stream, and prints its line. A GOP without a single picture has
    /// the PSNR of the one before.
    pub fn end_gop(&mut self, sender: &mut Sender, time: Duration) -> Result<()> {
        self.psnr = self.gop.distortion.psnr().or(self.psnr);
        let Some(psnr) = self.psnr else { return Ok(()) };
        let Tally { frames, left_out, .. } = std::mem::take(&mut self.gop);
        let rate = sender.end_gop(self.frame_time * frames, psnr).rate;
        let (seconds, is_advised) = (time.as_secs_f64(), sender.is_advised());
        let line = if self.is_json {
            let line = json!({
                "version": REPORT_VERSION, "seconds": seconds, "rate_bits": rate.0,
                "psnr_db": psnr.decibels(), "skipped_frames": left_out, "advised": is_advised,
            });
            line.to_string()
        } else {
            let left_out =
                if left_out > 0 { format!("  {left_out} frames left out") } else { String::new() };
            let alone = if is_advised { "" } else { "  no router heard" };
            format!("{seconds:6.1}s  rate {:>8}  {psnr}{left_out}{alone}", rate.to_string())
        };
        Ok(terminal::print(&line)?)
    }

    /// Ends the stream at `time`. An unfinished GOP gets a line only if it has lost frames, since its
    /// key frame would skew its rate.
    pub fn finish(mut self, sender: &mut Sender, time: Duration) -> Result<()> {
        if self.gop.left_out > 0 {
            self.end_gop(sender, time)?;
        }
        if self.left_out > 0 {
            warn!("{} of {} frames were left out", self.left_out, self.frames);
        }
        Ok(())
    }
}

/// Why frames are left out of a scene that `needs` more than `rate`, and what helps.
fn explanation(constraint: Constraint, is_rate_fixed: bool, rate: Rate, needs: Rate) -> String {
    let kilobits = |rate: Rate| Rate::kbit(rate.0.div_ceil(1000));
    let (rate, enough) = (kilobits(rate), kilobits(needs.max(rate).scaled(MARGIN)));
    let (cause, cure) = match constraint {
        Constraint::Limit => {
            let flag = if is_rate_fixed { "--rate" } else { "--max-rate" };
            (format!("{flag} allows {rate}"), format!("try {flag} {enough}, "))
        }
        Constraint::Router => (format!("a router allows {rate}"), String::new()),
        Constraint::Loss => (format!("a receiver's loss holds the rate at {rate}"), String::new()),
        _ => (
            format!("no router or receiver has confirmed more than {rate}"),
            format!("if the path carries it, try --start-rate {enough}, "),
        ),
    };
    let or = if cure.is_empty() { "" } else { "or " };
    format!(
        "frames are left out, because even the coarsest pictures take about {} and {cause}; \
         {cure}{or}use a longer --gop, or scale the input down",
        kilobits(needs.max(rate))
    )
}
