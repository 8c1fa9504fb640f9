//! The paper's single link and its four links, under its own steps and under `direct`.
//!
//! The paper gives no curves. Ours are chosen so that the bottlenecks move as it describes.

use std::ops::{Range, RangeInclusive};

use router_common::units::Rate;
use router_protocols::Policy;
use router_protocols::quality::{FlowState, Steps};

use super::fair;
use super::programs::GOP;
use super::scenario::{Bottleneck, Run, Scenario, Video, simulate};
use crate::results::{Figure, Outcome, Plot, Row, at_least, at_most};

/// What the figures are.
pub const COLUMNS: [&str; 3] = ["stepwise", "stepwise, U = 30", "direct"];
const CURVES: [[f64; 2]; 7] =
    [[27.0, 2.0], [26.0, 2.0], [28.0, 1.8], [26.5, 2.2], [28.0, 2.1], [29.0, 2.0], [25.5, 2.4]];
/// A flow has settled once its quality stays this near to the fair one, in decibels.
const NEAR: f64 = 0.5;
/// Steps swing about the fair quality for good, so qualities are judged by their mean over this long.
const SMOOTHING: f64 = 2.0;
/// The videos start at random within this many seconds.
const STARTS: f64 = 10.0;

type Tolerance = Option<RangeInclusive<f64>>;

struct Runs {
    scenario: Scenario,
    runs: [Run; 3],
    rows: Vec<Row>,
}

fn steps(column: usize) -> Steps {
    Steps { up: Rate::kbit(if column == 1 { 30 } else { 10 }), ..Steps::default() }
}

fn moments(seconds: Range<f64>) -> impl DoubleEndedIterator<Item = f64> + Clone {
    (0..((seconds.end - seconds.start) * 10.0) as u32)
        .map(move |tenth| seconds.start + f64::from(tenth) / 10.0)
}

fn mean(values: impl Iterator<Item = f64> + Clone) -> f64 {
    values.clone().sum::<f64>() / values.count() as f64
}

impl Runs {
    fn new(scenario: Scenario, seed: u64) -> Self {
        let policies = [Policy::Stepwise, Policy::Stepwise, Policy::Direct];
        let runs = std::array::from_fn(|column| {
            simulate(&scenario, policies[column], steps(column), seed)
        });
        Self { scenario, runs, rows: Vec::new() }
    }

    fn row(
        &mut self,
        names: [&'static str; 3],
        tolerances: [Tolerance; 3],
        value: impl Fn(&Self, usize) -> f64,
    ) {
        let [experiment, measure, published] = names;
        let figures = (0..)
            .zip(tolerances)
            .map(|(column, tolerance)| Figure { value: value(self, column), tolerance })
            .collect();
        self.rows.push(Row { experiment, measure, published, figures });
    }

    /// How far the worst video's mean quality over `seconds` lies from its fair one.
    fn error(&self, column: usize, seconds: Range<f64>) -> f64 {
        let error = |(index, (video, fair)): (usize, (&Video, Option<f64>))| {
            let rate =
                mean(moments(seconds.clone()).map(|second| self.runs[column].rate(index, second)));
            Some((video.decibels_at(rate) - video.decibels_at(fair?)).abs())
        };
        let videos = self.scenario.videos.iter().zip(fair::rates(&self.scenario, seconds.start));
        videos.enumerate().filter_map(error).fold(0.0, f64::max)
    }

    /// How long after its start all qualities first are near the fair ones. Under `direct` they
    /// have to stay so in every GOP.
    fn settling(&self, column: usize, seconds: Range<f64>) -> f64 {
        let mut moments = moments(seconds.start..seconds.end - SMOOTHING);
        let settled = match column {
            2 => moments
                .rfind(|&it| self.error(column, it..it + 0.11) > NEAR)
                .map(|it| it + 0.1)
                .or(Some(seconds.start)),
            _ => moments.find(|&it| self.error(column, it..it + SMOOTHING) <= NEAR),
        };
        settled.map_or(f64::NAN, |second| second - seconds.start)
    }

    /// What the videos offer to a link at `second`, in bit/s.
    fn load(&self, column: usize, link: usize, second: f64) -> f64 {
        let videos = self.scenario.videos.iter().enumerate();
        let crossing =
            videos.filter(|(_, it)| it.links.contains(&link) && it.during.contains(&second));
        crossing.map(|(index, _)| self.runs[column].rate(index, second)).sum()
    }

    /// The least use of any link that the fair rates fill, in percent.
    fn least_use(&self, column: usize, seconds: Range<f64>) -> f64 {
        let fair = fair::rates(&self.scenario, seconds.start);
        let used = |(link, bottleneck): (usize, &Bottleneck)| {
            let crossing =
                self.scenario.videos.iter().zip(&fair).filter(|(it, _)| it.links.contains(&link));
            let is_full =
                crossing.filter_map(|(_, rate)| *rate).sum::<f64>() > 0.999e6 * bottleneck.megabits;
            is_full.then(|| {
                mean(moments(seconds.clone()).map(|it| self.load(column, link, it)))
                    / 1e4
                    / bottleneck.megabits
            })
        };
        self.scenario.links.iter().enumerate().filter_map(used).fold(f64::INFINITY, f64::min)
    }

    /// The rows about the last quarter of each stretch in which no video starts or ends.
    fn steady_rows(&mut self, name: &'static str, stretches: &[Range<f64>]) {
        let ends = || stretches.iter().map(|it| it.end - (it.end - it.start) / 4.0..it.end);
        self.row(
            [name, "PSNR off the max-min solution, dB", ""],
            [at_most(2.0 * NEAR), at_most(2.0 * NEAR), at_most(NEAR)],
            |runs, column| ends().map(|it| runs.error(column, it)).fold(0.0, f64::max),
        );
        self.row(
            [name, "least use of a bottleneck, %", ""],
            [at_least(90.0), at_least(90.0), at_least(95.0)],
            |runs, column| {
                ends().map(|it| runs.least_use(column, it)).fold(f64::INFINITY, f64::min)
            },
        );
        self.row([name, "time above a link's rate, %", ""], [None, None, None], |runs, column| {
            let is_over = |second: f64| {
                let mut links = runs.scenario.links.iter().enumerate();
                links.any(|(link, it)| runs.load(column, link, second) > 1e6 * it.megabits)
            };
            100.0 * mean(ends().flat_map(moments).map(|second| f64::from(is_over(second))))
        });
        self.row(
            [name, "packets lost", "some with U = 30"],
            [None, None, Some(0.0..=0.0)],
            |runs, column| runs.runs[column].lost as f64,
        );
    }

    fn equation_row(&mut self, name: &'static str, tolerance: Tolerance, link: usize, second: f64) {
        let names = [name, "time to fill the link, over eq. 3's", "1"];
        self.row(names, [tolerance.clone(), tolerance, None], |runs, column| {
            let [measured, predicted] = runs.refilling(column, link, second);
            measured / predicted
        });
    }

    fn plot(&self, title: &'static str, column: usize) -> Plot {
        let mut curves = Vec::new();
        for ((number, video), gops) in (1..).zip(&self.scenario.videos).zip(&self.runs[column].gops)
        {
            let gops = gops.iter().filter(|gop| gop.0 >= STARTS);
            let points = gops.map(|&(second, rate)| (second, video.decibels_at(rate)));
            curves.push((format!("{number}"), points.collect()));
        }
        Plot { title, axes: ["seconds", "PSNR, dB"], curves }
    }

    fn outcomes(self, titles: [&'static str; 2]) -> [Outcome; 2] {
        let [stepwise, direct] =
            [(titles[0], 0), (titles[1], 2)].map(|(title, column)| Some(self.plot(title, column)));
        [Outcome { rows: self.rows, plot: stepwise }, Outcome { rows: Vec::new(), plot: direct }]
    }

    /// How long a link takes to have no more than the threshold to spare after `second`:
    /// as measured, and by eq. 3 with the flow states that its router had meanwhile.
    fn refilling(&self, column: usize, link: usize, second: f64) -> [f64; 2] {
        if column == 2 {
            return [f64::NAN; 2];
        }
        let spare = |second| {
            self.scenario.links[link].megabits * 1e6 - 150e3 - self.load(column, link, second)
        };
        let full = moments(second..self.scenario.end).find(|&it| spare(it) <= 0.0);
        let full = full.unwrap_or(f64::NAN);
        let Steps { up, down } = steps(column);
        let rise = |states: &[FlowState]| {
            let count = |state| states.iter().filter(|&&it| it == state).count() as f64;
            let (i, s, c) =
                (states.len() as f64, count(FlowState::Stable), count(FlowState::Congested));
            ((i + s + c + 1.0) * (i - s - c) / 2.0 + s) * up.0 as f64 - c * down.0 as f64
        };
        let states = self.runs[column].states[link]
            .iter()
            .filter(|(at, _)| (second + 1.0..full).contains(at));
        [
            full - second,
            spare(second) * GOP.as_secs_f64() / mean(states.map(|(_, states)| rise(states))),
        ]
    }
}

fn videos(seed: u64, links: &[&[usize]], end: f64) -> Vec<Video> {
    let mut random = fastrand::Rng::with_seed(seed);
    let video = |(links, curve): (&&[usize], [f64; 2])| Video {
        links: links.to_vec(),
        curve,
        during: STARTS * random.f64()..end,
    };
    links.iter().zip(CURVES).map(video).collect()
}

/// §3.2: five videos on 20 Mbit/s.
pub fn one_link(seed: u64) -> [Outcome; 2] {
    const NAME: &str = "5 flows on 20 Mbit/s";
    let (end, links) = (200.0, vec![Bottleneck { ends: [0, 1], megabits: 20.0 }]);
    let videos = videos(seed, &[&[0][..]; 5], end);
    let last = videos.iter().map(|video| video.during.start).fold(0.0, f64::max);
    let mut runs = Runs::new(Scenario { links, videos, end }, seed);
    runs.row(
        [NAME, "time to settle after the last start, s", ""],
        [None, None, at_most(5.0)],
        |runs, column| runs.settling(column, last..end),
    );
    runs.equation_row(NAME, Some(0.8..=1.25), 0, last);
    runs.steady_rows(NAME, std::slice::from_ref(&(last..end)));
    runs.outcomes(["One link, stepwise", "One link, direct"])
}

/// §3.3: Table 3's links and flows. In the paper, flow 7 `joins` at 300 s and flow 3 `leaves` at 900.
pub fn four_links(seed: u64, joins: f64, leaves: f64) -> [Outcome; 2] {
    const NAME: &str = "7 flows on 4 links";
    let links = [([0, 2], 7.0), ([1, 2], 8.0), ([2, 3], 20.0), ([3, 4], 9.0)];
    let (end, links) =
        (leaves + 150.0, links.map(|(ends, megabits)| Bottleneck { ends, megabits }).into());
    let mut videos = videos(seed, &[&[2], &[2], &[2, 3], &[0, 2], &[1, 2, 3], &[1], &[0]], end);
    (videos[6].during.start, videos[2].during.end) = (joins, leaves);
    let mut runs = Runs::new(Scenario { links, videos, end }, seed);
    runs.row(
        [NAME, "time to settle after flow 7 joins, s", ""],
        [None, None, at_most(5.0)],
        |runs, column| runs.settling(column, joins..leaves),
    );
    runs.row(
        [NAME, "time to settle after flow 3 leaves, s", ""],
        [None, None, at_most(5.0)],
        |runs, column| runs.settling(column, leaves..end),
    );
    runs.row(
        [NAME, "time until L3 is full again, s", "about 50; 20"],
        [Some(25.0..=100.0), Some(10.0..=40.0), None],
        |runs, column| runs.refilling(column, 2, leaves)[0],
    );
    // Eq. 3 lets every unsaturated flow rise by its rank here, though L1 or L2 may give it less.
    runs.equation_row(NAME, None, 2, leaves);
    runs.steady_rows(NAME, &[STARTS..joins, joins..leaves, leaves..end]);
    runs.outcomes(["Four links, stepwise", "Four links, direct"])
}
