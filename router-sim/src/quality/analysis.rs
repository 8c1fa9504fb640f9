//! The figures that are drawn from one simulated run of videos.

use std::ops::Range;

use router_protocols::Policy;
use router_protocols::quality::{FlowState, Steps};

use super::fair;
use super::programs::{GOP, Settings};
use super::simulation::{History, simulate};
use super::topology::{Bottleneck, Topology, Video};
use crate::results::{Axes, Plot};

/// A video has settled once its PSNR is within this many decibels of its max-min fair one.
pub(super) const NEAR: f64 = 0.5;
/// The seconds over which PSNR is averaged under `stepwise`, which swings about the fair one for good.
const SMOOTHING: f64 = 2.0;
/// The paper's T_h in bit/s: a link with no more than this to spare counts as full.
const THRESHOLD: f64 = 150e3;

/// Returns every tenth of a second in `seconds`.
fn moments(seconds: Range<f64>) -> impl DoubleEndedIterator<Item = f64> + Clone {
    (0..((seconds.end - seconds.start) * 10.0) as u32)
        .map(move |tenth| seconds.start + f64::from(tenth) / 10.0)
}

fn mean(values: impl Iterator<Item = f64> + Clone) -> f64 {
    values.clone().sum::<f64>() / values.count() as f64
}

fn lowest(values: Vec<f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

/// A finished run of a topology with one set of settings.
pub(super) struct Analysis<'a> {
    topology: &'a Topology,
    policy: Policy,
    steps: Steps,
    history: History,
}

impl<'a> Analysis<'a> {
    /// Simulates `topology` to its end.
    pub(super) fn run(topology: &'a Topology, settings: Settings, seed: u64) -> Self {
        let Settings { policy, steps, .. } = settings;
        Self { topology, policy, steps, history: simulate(topology, settings, seed) }
    }

    /// Returns the number of packets that all videos together have lost.
    pub(super) fn lost(&self) -> f64 {
        self.history.lost as f64
    }

    /// Returns the most decibels by which a video's mean PSNR over `seconds` is off its fair one.
    pub(super) fn error(&self, seconds: Range<f64>) -> f64 {
        let error = |(index, (video, fair)): (usize, (&Video, Option<f64>))| {
            let rate = mean(moments(seconds.clone()).map(|it| self.history.rate(index, it)));
            let line = video.quality_at(seconds.start);
            Some((line.decibels_at(rate) - line.decibels_at(fair?)).abs())
        };
        let videos = self.topology.videos.iter().zip(fair::rates(self.topology, seconds.start));
        videos.enumerate().filter_map(error).fold(0.0, f64::max)
    }

    /// Returns each video's PSNR over `seconds`, if `rate` gives the bit/s of the video with an index at
    /// a second. As in ffmpeg, the PSNR of a whole video is that of its mean squared error.
    fn overall_decibels(&self, seconds: &Range<f64>, rate: impl Fn(usize, f64) -> f64) -> Vec<f64> {
        let overall = |(index, video): (usize, &Video)| {
            let decibels = |second| video.quality_at(second).decibels_at(rate(index, second));
            let errors =
                moments(seconds.clone()).map(|second| 10_f64.powf(-decibels(second) / 10.0));
            -10.0 * mean(errors).log10()
        };
        self.topology.videos.iter().enumerate().map(overall).collect()
    }

    /// Returns the decibels between the best and the worst video over `seconds`.
    pub(super) fn spread(&self, seconds: &Range<f64>) -> f64 {
        let all = self.overall_decibels(seconds, |video, second| self.history.rate(video, second));
        all.iter().copied().fold(0.0, f64::max) - lowest(all)
    }

    /// Returns the decibels by which the worst video over `seconds` is better than the worst would be
    /// if all had equal parts of the bottleneck `link`.
    pub(super) fn gain(&self, link: usize, seconds: &Range<f64>) -> f64 {
        let part = self.topology.links[link].megabits * 1e6 / self.topology.videos.len() as f64;
        lowest(self.overall_decibels(seconds, |video, second| self.history.rate(video, second)))
            - lowest(self.overall_decibels(seconds, |_, _| part))
    }

    /// Returns the percentage of `seconds` in which some video is more than `decibels` below the PSNR
    /// that would be fair for the scenes of that moment.
    pub(super) fn time_below_fair(&self, decibels: f64, seconds: &Range<f64>) -> f64 {
        let is_below = |second: f64| {
            let videos = self.topology.videos.iter().zip(fair::rates(self.topology, second));
            videos.enumerate().any(|(index, (video, fair))| {
                let (line, rate) = (video.quality_at(second), self.history.rate(index, second));
                fair.is_some_and(|fair| line.decibels_at(fair) - line.decibels_at(rate) > decibels)
            })
        };
        100.0 * mean(moments(seconds.clone()).map(|second| f64::from(is_below(second))))
    }

    /// Returns the time from the start of `seconds` until all videos have settled. Under `direct`
    /// they have to stay so in every later GOP, and under `stepwise` the first time counts.
    pub(super) fn settling_time(&self, seconds: Range<f64>) -> f64 {
        let mut moments = moments(seconds.start..seconds.end - SMOOTHING);
        let settled = if self.policy == Policy::Direct {
            let last_unsettled = moments.rfind(|&it| self.error(it..it + 0.11) > NEAR);
            Some(last_unsettled.map_or(seconds.start, |it| it + 0.1))
        } else {
            moments.find(|&it| self.error(it..it + SMOOTHING) <= NEAR)
        };
        settled.map_or(f64::NAN, |second| second - seconds.start)
    }

    /// Returns the bit/s that the videos offer to the bottleneck with the index `link` at `second`.
    fn load(&self, link: usize, second: f64) -> f64 {
        let videos = self.topology.videos.iter().enumerate();
        let crossing =
            videos.filter(|(_, it)| it.links.contains(&link) && it.during.contains(&second));
        crossing.map(|(index, _)| self.history.rate(index, second)).sum()
    }

    /// Returns the least mean use over `seconds`, in percent, of any link that the fair rates fill.
    pub(super) fn least_use(&self, seconds: Range<f64>) -> f64 {
        let fair = fair::rates(self.topology, seconds.start);
        let used = |(link, bottleneck): (usize, &Bottleneck)| {
            let capacity = 1e6 * bottleneck.megabits;
            let crossing =
                self.topology.videos.iter().zip(&fair).filter(|(it, _)| it.links.contains(&link));
            let is_full = crossing.filter_map(|(_, rate)| *rate).sum::<f64>() > 0.999 * capacity;
            let loads = moments(seconds.clone()).map(|it| self.load(link, it));
            is_full.then(|| 100.0 * mean(loads) / capacity)
        };
        self.topology.links.iter().enumerate().filter_map(used).fold(f64::INFINITY, f64::min)
    }

    /// Returns the percentage of the time in `periods` in which some link is offered more than its rate.
    pub(super) fn overloaded_time(&self, periods: &[Range<f64>]) -> f64 {
        let is_overloaded = |second: f64| {
            let mut links = self.topology.links.iter().enumerate();
            links.any(|(link, it)| self.load(link, second) > 1e6 * it.megabits)
        };
        let moments = periods.iter().cloned().flat_map(moments);
        100.0 * mean(moments.map(|second| f64::from(is_overloaded(second))))
    }

    /// Returns the bit/s by which the load on the bottleneck `link` may rise until it counts as full.
    fn spare(&self, link: usize, second: f64) -> f64 {
        self.topology.links[link].megabits * 1e6 - THRESHOLD - self.load(link, second)
    }

    /// Returns the time from `second` until the bottleneck `link` is full. Under `direct`, which has
    /// no such threshold, the result is not a number.
    pub(super) fn filling_time(&self, link: usize, second: f64) -> f64 {
        let full = moments(second..self.topology.end).find(|&it| self.spare(link, it) <= 0.0);
        full.filter(|_| self.policy != Policy::Direct).map_or(f64::NAN, |full| full - second)
    }

    /// Returns what the paper's eq. 3 predicts for [`Self::filling_time`], given the states that the
    /// link's router had for its flows while the link filled.
    pub(super) fn predicted_filling_time(&self, link: usize, second: f64) -> f64 {
        let Steps { up, down } = self.steps;
        let rise_per_gop = |states: &[FlowState]| {
            let count = |state| states.iter().filter(|&&it| it == state).count() as f64;
            let (i, s, c) =
                (states.len() as f64, count(FlowState::Stable), count(FlowState::Congested));
            ((i + s + c + 1.0) * (i - s - c) / 2.0 + s) * up.0 as f64 - c * down.0 as f64
        };
        let filling = second + 1.0..second + self.filling_time(link, second);
        let samples = self.history.states[link].iter().filter(|(at, _)| filling.contains(at));
        let rise = mean(samples.map(|(_, states)| rise_per_gop(states)));
        self.spare(link, second) * GOP.as_secs_f64() / rise
    }

    /// Plots each video's PSNR during `seconds`.
    pub(super) fn plot(&self, title: String, seconds: Range<f64>) -> Plot {
        let mut curves = Vec::new();
        for ((number, video), rates) in (1..).zip(&self.topology.videos).zip(&self.history.rates) {
            let rates = rates.iter().filter(|it| seconds.contains(&it.second));
            let points =
                rates.map(|it| (it.second, video.quality_at(it.second).decibels_at(it.rate)));
            curves.push((format!("{number}"), points.collect()));
        }
        Plot { title, axes: Axes { x: "seconds", y: "PSNR, dB" }, curves }
    }
}
