//! The single link and the four links of the paper on picture quality, under each policy, and a link
//! whose videos change their scenes.

use std::ops::Range;

use router_common::units::Rate;
use router_protocols::Policy;
use router_protocols::quality::Steps;

use super::analysis::{Analysis, NEAR};
use super::programs::{Adaptation, Settings};
use super::topology::{Bottleneck, QualityLine, Scene, Topology, Video};
use crate::results::{Comparison, Findings, Measure, Published, Row, Table, Target};

/// The experiments, as functions of the seed.
pub const ALL: [fn(u64) -> Findings; 3] = [one_link, four_links, changing_scenes];

const STEPWISE: &str = "stepwise";
/// The heading for `stepwise` with an upward step (the paper's U) of 30 kbit/s in place of 10.
const LARGE_STEPS: &str = "stepwise, U = 30";
const DIRECT: &str = "direct";
/// The heading for `direct` with the paper's servers, where the others adapt with each picture.
const DIRECT_BY_GOP: &str = "direct, once a GOP";

/// The quality of each video. The paper gives no coefficients, so these are chosen to make the
/// bottlenecks move as it describes.
const QUALITIES: [QualityLine; 7] = [
    QualityLine { base: 27.0, slope: 2.0 },
    QualityLine { base: 26.0, slope: 2.0 },
    QualityLine { base: 28.0, slope: 1.8 },
    QualityLine { base: 26.5, slope: 2.2 },
    QualityLine { base: 28.0, slope: 2.1 },
    QualityLine { base: 29.0, slope: 2.0 },
    QualityLine { base: 25.5, slope: 2.4 },
];
/// The videos start at random times before this second.
const LAST_START: f64 = 10.0;

const WHY_ONE_LINK_FILLS_LATER: &str = "The ratio is just over 1.1. Eq. 3 has the flows rise by full \
    steps to the end, but the paper's router shrinks the steps as the link nears its limit, and a server \
    changes its rate only every 0.4 s. Whether that is the whole cause is not known.";
const WHY_L3_FILLS_SOONER: &str = "The time grows with the rate that flow 3 leaves behind, and that \
    depends on the videos' quality lines, which the paper does not give. Also, the paper's times are \
    approximate and last until a new steady state, and weir's end when the link first counts as full.";
const WHY_THE_EQUATION_FAILS_ON_FOUR_LINKS: &str = "Eq. 3 lets every flow rise by the step that its \
    rank on L3 earns it. But a server obeys the link with the least to spare, so flows that also \
    cross L1 or L2 rise by less.";
const WHY_NOTHING_IS_LOST: &str = "The larger step does overload the links more often, as the \
    paper says, but never for long enough to fill a buffer of 1000 packets. Why the paper's buffer \
    of the same size overflows is not known.";

/// One topology's run for each column of the table.
struct Variants<'a> {
    experiment: &'static str,
    runs: [(&'static str, Analysis<'a>); 3],
}

impl<'a> Variants<'a> {
    /// Runs `topology` with the paper's servers.
    fn run(experiment: &'static str, topology: &'a Topology, seed: u64) -> Self {
        let adaptation = Adaptation::EachGop;
        let run =
            |policy, steps| Analysis::run(topology, Settings { policy, steps, adaptation }, seed);
        let runs = [
            (STEPWISE, run(Policy::Stepwise, Steps::default())),
            (LARGE_STEPS, run(Policy::Stepwise, Steps { up: Rate::kbit(30), ..Steps::default() })),
            (DIRECT, run(Policy::Direct, Steps::default())),
        ];
        Self { experiment, runs }
    }

    fn row(&self, measure: Measure, value: impl Fn(&Analysis<'_>) -> f64) -> Row {
        Row::new(self.experiment, measure, self.runs.iter().map(|(name, run)| (name, value(run))))
    }

    /// Makes a row of the time that the videos take to settle from the start of `seconds`.
    fn settling_row(&self, name: &'static str, seconds: &Range<f64>) -> Row {
        self.row(Measure::cost(name), |run| run.settling_time(seconds.clone()))
            .with_target(DIRECT, Target::AtMost(5.0))
    }

    /// Makes a row of the time that the bottleneck `link` takes to fill from `second` on, divided by
    /// the time that the paper's eq. 3 predicts.
    fn equation_row(&self, link: usize, second: f64) -> Row {
        self.row(Measure::ideally(1.0, "time to fill the link, over eq. 3's"), |run| {
            run.filling_time(link, second) / run.predicted_filling_time(link, second)
        })
    }

    fn loss_row(&self) -> Row {
        self.row(Measure::cost("packets lost"), |run| run.lost())
            .with_target(DIRECT, Target::Exactly(0.0))
    }

    /// Completes the findings. After `rows` come the rows on the last quarter of each of `periods`,
    /// which are the times in which no video starts or ends.
    fn findings(
        &self,
        comparisons: Vec<Comparison>,
        mut rows: Vec<Row>,
        periods: &[Range<f64>],
    ) -> Findings {
        let steady: Vec<_> =
            periods.iter().map(|it| it.end - (it.end - it.start) / 4.0..it.end).collect();
        let error = self.row(Measure::cost("PSNR off the max-min solution, dB"), |run| {
            steady.iter().map(|it| run.error(it.clone())).fold(0.0, f64::max)
        });
        let link_use = self.row(Measure::benefit("least use of a bottleneck, %"), |run| {
            steady.iter().map(|it| run.least_use(it.clone())).fold(f64::INFINITY, f64::min)
        });
        rows.extend([
            error
                .with_target_for_all(Target::AtMost(2.0 * NEAR))
                .with_target(DIRECT, Target::AtMost(NEAR)),
            link_use
                .with_target_for_all(Target::AtLeast(90.0))
                .with_target(DIRECT, Target::AtLeast(95.0)),
            self.row(Measure::cost("time above a link's rate, %"), |it| {
                it.overloaded_time(&steady)
            }),
            self.loss_row(),
        ]);
        let plotted = self.runs.iter().filter(|(name, _)| *name != LARGE_STEPS);
        let plots = plotted
            .map(|(name, run)| {
                run.plot(format!("{}, {name}", self.experiment), LAST_START..f64::INFINITY)
            })
            .collect();
        let tables = vec![Table { caption: "weir's values under each policy:", rows }];
        Findings { comparisons, tables, plots }
    }
}

/// Makes a video for each of `paths`, which lists the bottlenecks that it crosses.
fn videos(seed: u64, paths: &[&[usize]], end: f64) -> Vec<Video> {
    let mut random = fastrand::Rng::with_seed(seed);
    let video = |(links, quality): (&&[usize], QualityLine)| Video {
        links: links.to_vec(),
        quality,
        scenes: Vec::new(),
        during: LAST_START * random.f64()..end,
    };
    paths.iter().zip(QUALITIES).map(video).collect()
}

/// The paper's §3.2: five videos on one link of 20 Mbit/s.
pub fn one_link(seed: u64) -> Findings {
    const LINK: usize = 0;
    const END: f64 = 200.0;
    let links = vec![Bottleneck { from: 0, to: 1, megabits: 20.0 }];
    let topology = Topology { links, videos: videos(seed, &[&[LINK][..]; 5], END), end: END };
    let all_on = topology.videos.iter().map(|video| video.during.start).fold(0.0, f64::max)..END;
    let variants = Variants::run("5 flows on 20 Mbit/s", &topology, seed);
    let equation = variants.equation_row(LINK, all_on.start);
    let compare = |column| Comparison::new(&equation, column, Published::Value(1.0));
    variants.findings(
        vec![compare(STEPWISE).differs_because(WHY_ONE_LINK_FILLS_LATER), compare(LARGE_STEPS)],
        vec![variants.settling_row("time to settle after the last start, s", &all_on), equation],
        &[all_on],
    )
}

/// The paper's §3.3: seven videos on the four links of its Table 3, which it calls L1 to L4.
pub fn four_links(seed: u64) -> Findings {
    const L1: usize = 0;
    const L2: usize = 1;
    const L3: usize = 2;
    const L4: usize = 3;
    const FLOW_7_JOINS: f64 = 300.0;
    const FLOW_3_LEAVES: f64 = 900.0;
    const END: f64 = 1050.0;
    let links = vec![
        Bottleneck { from: 0, to: 2, megabits: 7.0 },
        Bottleneck { from: 1, to: 2, megabits: 8.0 },
        Bottleneck { from: 2, to: 3, megabits: 20.0 },
        Bottleneck { from: 3, to: 4, megabits: 9.0 },
    ];
    let mut videos =
        videos(seed, &[&[L3], &[L3], &[L3, L4], &[L1, L3], &[L2, L3, L4], &[L2], &[L1]], END);
    if let [_, _, flow_3, .., flow_7] = &mut videos[..] {
        (flow_7.during.start, flow_3.during.end) = (FLOW_7_JOINS, FLOW_3_LEAVES);
    }
    let topology = Topology { links, videos, end: END };
    let variants = Variants::run("7 flows on 4 links", &topology, seed);
    let (all_on, without_flow_3) = (FLOW_7_JOINS..FLOW_3_LEAVES, FLOW_3_LEAVES..END);
    let filling = variants.row(Measure::cost("time until L3 is full again, s"), |run| {
        run.filling_time(L3, FLOW_3_LEAVES)
    });
    let equation = variants.equation_row(L3, FLOW_3_LEAVES);
    let compare = |row, column, published, reason| {
        Comparison::new(row, column, Published::Value(published)).differs_because(reason)
    };
    let comparisons = vec![
        compare(&filling, STEPWISE, 50.0, WHY_L3_FILLS_SOONER),
        compare(&filling, LARGE_STEPS, 20.0, WHY_L3_FILLS_SOONER),
        compare(&equation, STEPWISE, 1.0, WHY_THE_EQUATION_FAILS_ON_FOUR_LINKS),
        compare(&equation, LARGE_STEPS, 1.0, WHY_THE_EQUATION_FAILS_ON_FOUR_LINKS),
        Comparison::new(&variants.loss_row(), LARGE_STEPS, Published::AboveZero)
            .differs_because(WHY_NOTHING_IS_LOST),
    ];
    let rows = vec![
        variants.settling_row("time to settle after flow 7 joins, s", &all_on),
        variants.settling_row("time to settle after flow 3 leaves, s", &without_flow_3),
        filling,
        equation,
    ];
    variants.findings(comparisons, rows, &[LAST_START..FLOW_7_JOINS, all_on, without_flow_3])
}

/// Divides `video` into scenes of 1 to 5 s. They are by turns 2 to 4 dB easier and harder than its mean.
fn add_scenes(video: &mut Video, random: &mut fastrand::Rng) {
    let (mut start, mut sign) = (video.during.start, 1.0);
    while start < video.during.end {
        let base = video.quality.base + sign * (2.0 + 2.0 * random.f64());
        video.scenes.push(Scene { start, quality: QualityLine { base, ..video.quality } });
        (start, sign) = (start + 1.0 + 4.0 * random.f64(), -sign);
    }
}

/// The link and the videos of [`one_link`], three of which change between easy and hard scenes. The paper
/// has no such experiment.
pub fn changing_scenes(seed: u64) -> Findings {
    const EXPERIMENT: &str = "5 flows, 3 changing";
    const LINK: usize = 0;
    const END: f64 = 90.0;
    let (mut videos, mut random) =
        (videos(seed, &[&[LINK][..]; 5], END), fastrand::Rng::with_seed(seed));
    videos.iter_mut().take(3).for_each(|video| add_scenes(video, &mut random));
    let links = vec![Bottleneck { from: 0, to: 1, megabits: 20.0 }];
    let topology = Topology { links, videos, end: END };
    let run = |policy, adaptation| {
        Analysis::run(&topology, Settings { policy, steps: Steps::default(), adaptation }, seed)
    };
    let runs = [
        (STEPWISE, run(Policy::Stepwise, Adaptation::EachGop)),
        (DIRECT_BY_GOP, run(Policy::Direct, Adaptation::EachGop)),
        (DIRECT, run(Policy::Direct, Adaptation::EachFrame)),
    ];
    // `stepwise` has filled the link by then.
    let (variants, seconds) = (Variants { experiment: EXPERIMENT, runs }, 30.0..END);
    let rows = vec![
        variants
            .row(Measure::cost("best less worst overall PSNR, dB"), |run| run.spread(&seconds))
            .with_target(DIRECT, Target::AtMost(1.0)),
        variants
            .row(Measure::benefit("worst flow's gain over equal rates, dB"), |run| {
                run.gain(LINK, &seconds)
            })
            .with_target(DIRECT, Target::AtLeast(1.0)),
        variants.row(Measure::cost("time with a flow 2 dB below max-min, %"), |run| {
            run.time_below_fair(2.0, &seconds)
        }),
        variants
            .row(Measure::benefit("use of the link, %"), |run| run.least_use(seconds.clone()))
            .with_target(DIRECT, Target::AtLeast(95.0)),
        variants.loss_row(),
    ];
    let plotted = variants.runs.iter().filter(|(name, _)| *name != DIRECT_BY_GOP);
    let plots = plotted.map(|(name, run)| run.plot(format!("{EXPERIMENT}, {name}"), 60.0..END));
    let tables = vec![Table { caption: "With changes of scene:", rows }];
    Findings { comparisons: Vec::new(), tables, plots: plots.collect() }
}
