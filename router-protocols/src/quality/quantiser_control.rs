//! Chooses the quantiser of each frame, so that a video keeps to its rate through changes of scene.

use std::time::Duration;

use router_common::units::Rate;

use super::budget::{Budget, LONGEST_BACKLOG};
use super::message::{Demand, Psnr};
use super::picture::{EncodedFrame, FrameKind, Quantiser, VideoFormat};
use super::scene::{self, DECIBELS_PER_STEP, Sample, Scene};

const FINEST: f64 = Quantiser::FINEST.get() as f64;
const COARSEST: f64 = Quantiser::COARSEST.get() as f64;
/// The quantiser at which the first picture is tried.
const FIRST_TRY: f64 = 30.0;
/// The cost of predicted frames is averaged over this time. It is also the least time between two
/// changes of scene, so that flashing pictures do not all become key frames.
const MEMORY: Duration = Duration::from_millis(400);
/// What has been encoded beyond the rate, or short of it, is evened out within this time.
const EVENING_OUT: Duration = Duration::from_secs(1);
/// Rate that goes unused can be made up for, up to this much of it.
const CREDIT: Duration = Duration::from_millis(200);
/// The time constant with which the quantiser follows the one that fits the rate.
const SMOOTHING: Duration = Duration::from_millis(120);
/// The quantiser moves by at most this many steps a second, unless the backlog forces it to.
const SLEW: f64 = 50.0;
/// A frame is made coarse enough to be sent within this time, together with those ahead of it.
const DEADLINE: Duration = Duration::from_millis(750);
/// With a backlog of this time, frames are left out whatever they would cost.
const HOPELESS: Duration = Duration::from_secs(4);
/// Routers are asked not to lower the rate so far that the backlog takes longer than this to send.
const DRAINING: Duration = Duration::from_millis(600);
/// After a change of scene, the routers get this long to grant a new rate. They get as long again to
/// grant what it takes to send the backlog, before that makes frames coarser.
const GRACE: Duration = Duration::from_millis(120);
/// A scene counts as blank while it takes no more than this part on top of what blank pictures take.
/// It is never made coarser than that, since next to nothing would be saved.
const BLANK_MARGIN: f64 = 0.15;
/// A picture is encoded again at most this often.
const MOST_RETRIES: usize = 2;
/// The first picture of a scene is encoded again if its quantiser is this far from the right one.
const RETRY_STEPS: f64 = 2.5;

/// Steers an H.264 encoder that can be given a quantiser for each frame.
///
/// It learns what a scene costs from the frames that the encoder returns. If a picture turns out to
/// start a new scene, or to be too large, it has the picture encoded again as a key frame.
#[derive(Debug)]
pub struct QuantiserControl {
    format: VideoFormat,
    /// The most frames from one key frame to the next.
    gop_frames: u32,
    /// The bytes by which the encoded frames are ahead of the rate; negative if they are behind.
    excess: f64,
    /// How much of that excess the last key frame has caused. The rest of its GOP makes up for it.
    key_excess: f64,
    /// The frames since the last key frame, that one included.
    in_gop: u32,
    /// The time since the present scene began.
    in_scene: Duration,
    /// The quantiser of the last frame, before rounding.
    quantiser: f64,
    scene: Option<Scene>,
}

/// One attempt at encoding a picture.
struct Attempt {
    frame: EncodedFrame,
    sample: Sample,
}

impl QuantiserControl {
    /// The control of a video in this `format`, whose key frames are at most `gop` apart.
    pub fn new(format: VideoFormat, gop: Duration) -> Self {
        Self {
            format,
            gop_frames: (gop.div_duration_f64(format.frame_time).round() as u32).max(1),
            excess: 0.0,
            key_excess: 0.0,
            in_gop: 0,
            in_scene: Duration::ZERO,
            quantiser: FIRST_TRY,
            scene: None,
        }
    }

    /// The most frames from one key frame to the next.
    pub fn gop_frames(&self) -> u32 {
        self.gop_frames
    }

    /// Has the next picture encoded by `encoder`, and returns the frame to send. The encoder may be
    /// called again for the same picture, and is then asked for a key frame.
    ///
    /// Returns none if the picture has to be left out, because even the coarsest frames do not fit
    /// the `budget`. The encoder is then not called.
    pub fn encode<E>(
        &mut self,
        budget: Budget,
        mut encoder: impl FnMut(FrameKind, Quantiser) -> Result<EncodedFrame, E>,
    ) -> Result<Option<EncodedFrame>, E> {
        let is_key = self.scene.is_none() || self.in_gop >= self.gop_frames;
        let kind = if is_key { FrameKind::Key } else { FrameKind::Predicted };
        self.pass_frame_time(budget);
        if self.must_leave_out(budget) {
            return Ok(None);
        }
        let format = self.format;
        let mut attempt = |kind, quantiser: f64| {
            let own = Quantiser::nearest(quantiser - scene::offset(kind));
            let own = if quantiser >= COARSEST { Quantiser::COARSEST } else { own };
            let frame = encoder(kind, own)?;
            let sample = Sample {
                kind,
                quantiser: (f64::from(own) + scene::offset(kind))
                    .min(COARSEST)
                    .min(quantiser + 0.5),
                bytes: (budget.link_bytes(&frame) - budget.blank_bytes(kind, format)).max(0.0),
                decibels: frame.distortion.psnr().map_or(0.0, Psnr::decibels),
            };
            Ok(Attempt { frame, sample })
        };
        self.quantiser = self.next_quantiser(kind, budget);
        let first = attempt(kind, self.quantiser)?;
        let sample = first.sample;
        let is_settled = self.in_scene >= MEMORY;
        let last = match self.scene.take() {
            None => self.start_scene(first, None, budget, attempt)?,
            Some(old)
                if (is_settled && old.looks_different(sample))
                    || self.overflows(&old, sample, budget) =>
            {
                self.start_scene(first, Some(old.key_decibels(old.quantiser)), budget, attempt)?
            }
            Some(old) if is_settled && old.stands_out(sample) => {
                (self.scene, self.in_scene) = (Some(old.followed_by(sample)), Duration::ZERO);
                first
            }
            Some(old) => {
                self.scene.insert(old).record(sample);
                first
            }
        };
        self.account(&last, budget);
        Ok(Some(last.frame))
    }

    /// What the present scene needs, for [`Sender::restate`](super::Sender::restate). None before
    /// the first frame.
    pub fn demand(&self, budget: Budget) -> Option<Demand> {
        let scene = self.scene.as_ref()?;
        let is_coarsest = self.quantiser >= COARSEST - 1.0;
        let is_least = is_coarsest || self.is_blank(scene, budget);
        let steady =
            self.steady_rate(scene, if is_coarsest { COARSEST } else { scene.quantiser }, budget);
        // Credit may lower the demand, but a scene never comes for free.
        let rate = bit_rate((steady + self.correction()).max(if is_least {
            steady
        } else {
            steady / 2.0
        }));
        let (psnr, draining) =
            (Psnr::from_decibels(scene.decibels), Rate::of(budget.backlog, DRAINING));
        let is_backed_up = draining > budget.rate.scaled(0.9) && !self.awaits_grant(budget);
        Some(match is_backed_up || draining > rate {
            true if !is_least => Demand { rate: draining, psnr, is_least: true },
            _ => Demand { rate: rate.max(draining), psnr, is_least },
        })
    }

    /// The rate that the present scene takes at the coarsest quantiser.
    pub fn least_rate(&self, budget: Budget) -> Rate {
        self.scene
            .as_ref()
            .map_or(Rate::ZERO, |it| bit_rate(self.steady_rate(it, COARSEST, budget)))
    }

    fn pass_frame_time(&mut self, budget: Budget) {
        let (backlog, credit) = (budget.backlog as f64, budget.rate.bytes_in(CREDIT) as f64);
        self.excess = self.excess.clamp(backlog - credit, backlog + credit);
        self.excess -= budget.rate.bytes_in(self.format.frame_time) as f64;
        self.in_gop = self.in_gop.saturating_add(1);
        self.in_scene = self.in_scene.saturating_add(self.format.frame_time);
    }

    fn account(&mut self, Attempt { frame, sample }: &Attempt, budget: Budget) {
        let bytes = budget.link_bytes(frame);
        self.excess += bytes;
        if let Some(scene) = self.scene.as_ref().filter(|_| sample.kind == FrameKind::Key) {
            let steady = self.steady_rate(scene, sample.quantiser, budget);
            self.key_excess = (bytes - steady * self.format.frame_time.as_secs_f64()).max(0.0);
            self.in_gop = 1;
        }
    }

    fn must_leave_out(&self, budget: Budget) -> bool {
        let is_beyond = |time| budget.backlog > budget.rate.max(budget.share).bytes_in(time);
        let is_blank = self.scene.as_ref().is_some_and(|scene| self.is_blank(scene, budget));
        let is_stuck =
            (is_blank || self.quantiser >= COARSEST) && self.least_rate(budget) >= budget.rate;
        is_beyond(HOPELESS) || (is_stuck && is_beyond(LONGEST_BACKLOG))
    }

    /// The bytes per second that `scene` takes on the link at `quantiser`.
    fn steady_rate(&self, scene: &Scene, quantiser: f64, budget: Budget) -> f64 {
        self.mean_rate(|kind| scene.bytes(kind, quantiser) + budget.blank_bytes(kind, self.format))
    }

    /// The bytes per second up to which a scene counts as blank.
    fn blank_rate(&self, budget: Budget) -> f64 {
        (1.0 + BLANK_MARGIN) * self.mean_rate(|kind| budget.blank_bytes(kind, self.format))
    }

    fn is_blank(&self, scene: &Scene, budget: Budget) -> bool {
        self.steady_rate(scene, self.quantiser, budget) <= 1.01 * self.blank_rate(budget)
    }

    /// The bytes per second of a GOP whose frames of each kind have so many `bytes`.
    fn mean_rate(&self, bytes: impl Fn(FrameKind) -> f64) -> f64 {
        let frames = f64::from(self.gop_frames);
        (bytes(FrameKind::Key) + (frames - 1.0) * bytes(FrameKind::Predicted))
            / (frames * self.format.frame_time.as_secs_f64())
    }

    /// The bytes per second that it takes to even out the excess.
    fn correction(&self) -> f64 {
        let ahead = self.gop_frames.saturating_sub(self.in_gop);
        let planned = self.key_excess * f64::from(ahead) / f64::from((self.gop_frames - 1).max(1));
        (self.excess - planned.min(self.excess.max(0.0)))
            / EVENING_OUT.max(2 * self.format.frame_time).as_secs_f64()
    }

    /// Whether the scene is so new that the routers have yet to grant a rate for it.
    fn awaits_grant(&self, budget: Budget) -> bool {
        budget.share > Rate::ZERO && self.in_scene < GRACE
    }

    /// The finest quantiser that `scene` can afford. A new scene counts on the flow's equal part of the link.
    fn affordable(&self, scene: &Scene, budget: Budget) -> f64 {
        let rate =
            if self.awaits_grant(budget) { budget.rate.max(budget.share) } else { budget.rate };
        self.finest_for(rate, scene, budget)
    }

    /// The finest quantiser at which `scene` keeps to `rate`.
    fn finest_for(&self, rate: Rate, scene: &Scene, budget: Budget) -> f64 {
        let room = (rate.0 as f64 / 8.0 - self.correction()).max(self.blank_rate(budget));
        finest(|quantiser| self.steady_rate(scene, quantiser, budget) <= room)
    }

    /// The bytes that the next frame may have if it is to meet the [`DEADLINE`].
    fn room(&self, budget: Budget) -> f64 {
        let deadline = DEADLINE.max(self.format.frame_time);
        let rate =
            if self.in_scene < 2 * GRACE { budget.rate.max(budget.share) } else { budget.rate };
        let negligible = BLANK_MARGIN * budget.blank_bytes(FrameKind::Key, self.format);
        (rate.bytes_in(deadline) as f64 - budget.backlog as f64).max(negligible)
    }

    /// The finest quantiser at which the next frame meets the [`DEADLINE`].
    fn timely(&self, scene: &Scene, kind: FrameKind, budget: Budget) -> f64 {
        finest(|quantiser| scene.bytes(kind, quantiser) <= self.room(budget))
    }

    fn next_quantiser(&self, kind: FrameKind, budget: Budget) -> f64 {
        let Some(scene) = &self.scene else { return self.quantiser };
        let gap = self.affordable(scene, budget) - self.quantiser;
        let gap = if self.awaits_grant(budget) { gap.max(0.0) } else { gap };
        let slew = SLEW * self.format.frame_time.as_secs_f64();
        let part = 1.0 - (-self.format.frame_time.div_duration_f64(SMOOTHING)).exp();
        let step = if gap.abs() < 0.1 { gap } else { (part * gap).clamp(-slew, slew) };
        (self.quantiser + step).max(self.timely(scene, kind, budget))
    }

    /// Whether `sample` is so much larger than expected that it misses the [`DEADLINE`], and could be
    /// made smaller.
    fn overflows(&self, scene: &Scene, sample: Sample, budget: Budget) -> bool {
        sample.quantiser < COARSEST
            && sample.bytes > self.room(budget)
            && sample.bytes > 2.0 * scene.bytes(sample.kind, sample.quantiser)
            && sample.bytes > budget.rate.bytes_in(2 * self.format.frame_time) as f64
    }

    /// Starts a scene with the picture of the attempt `last`, and returns the attempt to send. If
    /// routers will grant the scene a rate of its own, the picture keeps the PSNR of `decibels` that
    /// the scene before it had.
    fn start_scene<E>(
        &mut self,
        mut last: Attempt,
        decibels: Option<f64>,
        budget: Budget,
        mut attempt: impl FnMut(FrameKind, f64) -> Result<Attempt, E>,
    ) -> Result<Attempt, E> {
        self.in_scene = Duration::ZERO;
        let memory = (MEMORY.div_duration_f64(self.format.frame_time).round() as usize).max(1);
        let kept = decibels.filter(|_| self.awaits_grant(budget));
        for _ in 0..MOST_RETRIES {
            let (sample, scene) = (last.sample, Scene::new(last.sample, memory));
            let alike = kept.map_or(FINEST, |decibels| {
                sample.quantiser + (sample.decibels - decibels) / DECIBELS_PER_STEP
            });
            let alike = alike.min(self.finest_for(budget.least, &scene, budget));
            let timely = self.timely(&scene, FrameKind::Key, budget);
            let right = alike.max(self.affordable(&scene, budget)).max(timely).min(COARSEST);
            let is_near = (right - sample.quantiser).abs() < RETRY_STEPS;
            if sample.kind == FrameKind::Key && is_near {
                break;
            }
            self.quantiser = right;
            last = attempt(FrameKind::Key, right)?;
        }
        self.scene = Some(Scene::new(last.sample, memory));
        Ok(last)
    }
}

/// The finest quantiser that `fits`, or the coarsest if none does.
fn finest(fits: impl Fn(f64) -> bool) -> f64 {
    let (mut too_fine, mut fitting) = (FINEST, COARSEST);
    while fitting - too_fine > 0.01 {
        let middle = f64::midpoint(too_fine, fitting);
        *(if fits(middle) { &mut fitting } else { &mut too_fine }) = middle;
    }
    fitting
}

fn bit_rate(bytes_per_second: f64) -> Rate {
    Rate((8.0 * bytes_per_second) as u64)
}
