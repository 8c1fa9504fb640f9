//! The six experiments of the paper on layered multicast, each under both policies.
//!
//! Only `stepwise` is compared with the published figures, since that policy is the paper's.

use std::ops::Range;
use std::time::Duration;

use router_common::units::Rate;
use router_protocols::Policy;

use super::dumbbell::{Scenario, simulate};
use super::trace::{REPORT_INTERVAL, Trace};
use crate::results::{
    Axes, Comparison, Curve, Findings, Measure, Plot, Published, Row, Table, Target,
};

const STEPWISE: &str = "stepwise";
const DIRECT: &str = "direct";
const GOODPUT_OVER_TIME: Axes = Axes { x: "seconds", y: "goodput, Mbit/s" };
const MEAN_GOODPUT: Measure = Measure::benefit("mean goodput, Mbit/s");

const WHY_SETTLING_IS_FASTER: &str = "The stream has to lose three layers, and the paper's \
    constants allow one drop every 0.5 s, so the last comes a little over a second after the cross \
    traffic starts. The paper says \"about 2 seconds\", and not what it counts as settled.";
const WHY_CROSS_TRAFFIC_COSTS_MORE: &str = "Before each of the three drops the link is offered \
    70, 30 and 10% more than it carries, and its queue of 20 packets absorbs little of that. Why \
    the paper loses only half as much with the same constants is not known.";
const WHY_DELAY_COSTS_NOTHING: &str = "weir agrees that the loss does not grow with the delay, but \
    loses nothing in the measured minute. The published 2% are about two packets in a second. The \
    cause is not known; the paper does not say which part of a run it measures.";
const WHY_MANY_STREAMS_LOSE_MORE: &str = "A stream sends about 100 packets a second, so the \
    published 1% allows one lost packet in any second of any stream. When a layer is added that \
    does not fit, the average queue lags the real one by about 20 packets, and the queue overflows \
    before the average reaches its threshold. The lag depends on how often the average is updated, \
    which the paper does not say; weir updates it for each packet that enters the queue.";

/// Every experiment in the simulator, as a function of the seed.
pub const ALL: [fn(u64) -> Findings; 6] = [
    probing,
    |seed| cross_traffic(100.0, &mut |scenario| simulate(scenario, seed).traces),
    exact_fit,
    |seed| second_stream(120.0..220.0, &mut |scenario| simulate(scenario, seed).traces),
    delays,
    stream_counts,
];

/// Runs a scenario, in the simulator or in the kernel, and returns each stream's trace.
pub type Runner<'a> = &'a mut dyn FnMut(&Scenario) -> Vec<Trace>;

/// One experiment's outcome `T` under each of the two policies.
struct PolicyRuns<T> {
    experiment: &'static str,
    runs: [(Policy, T); 2],
}

impl<T> PolicyRuns<T> {
    fn new(experiment: &'static str, mut run: impl FnMut(Policy) -> T) -> Self {
        Self { experiment, runs: Policy::ALL.map(|policy| (policy, run(policy))) }
    }

    /// Makes a row with a column for each policy, which holds the `value` of that policy's run.
    fn row(&self, measure: Measure, value: impl Fn(&T) -> f64) -> Row {
        let cells = self.runs.iter().map(|(policy, run)| (policy.name(), value(run)));
        Row::new(self.experiment, measure, cells)
    }

    /// Makes the row of lost base-layer packets, of which `direct` may have none.
    fn base_loss_row(&self, value: impl Fn(&T) -> f64) -> Row {
        self.row(Measure::cost("base-layer packets lost"), value)
            .with_target(DIRECT, Target::Exactly(0.0))
    }

    /// Plots both runs. `curves` gives the curves of one run, each with the words that follow the
    /// policy's name in the legend.
    fn plot(&self, axes: Axes, curves: impl Fn(&T) -> Vec<(&'static str, Curve)>) -> Plot {
        let named = self.runs.iter().flat_map(|(policy, run)| {
            let name = |(suffix, curve)| (format!("{}{suffix}", policy.name()), curve);
            curves(run).into_iter().map(name)
        });
        Plot { title: self.experiment.into(), axes, curves: named.collect() }
    }
}

fn findings(comparisons: Vec<Comparison>, rows: Vec<Row>, plot: Plot) -> Findings {
    let tables = vec![Table { caption: "weir's values under each policy:", rows }];
    Findings { comparisons, tables, plots: vec![plot] }
}

fn base_losses(traces: &[Trace]) -> f64 {
    traces.iter().map(Trace::base_losses).sum()
}

fn megabits(trace: &Trace, seconds: Range<f64>) -> f64 {
    trace.over(seconds).rate().0 as f64 / 1e6
}

/// Returns the time from the start of `seconds` to the end of its last moment that is `unsettled`.
fn settling_time(seconds: Range<f64>, unsettled: impl Fn(f64) -> bool) -> f64 {
    let step = REPORT_INTERVAL.as_secs_f64();
    let steps = ((seconds.end - seconds.start) / step) as u32;
    let last = (0..steps).rfind(|&count| unsettled(seconds.start + f64::from(count) * step));
    last.map_or(0.0, |count| f64::from(count + 1) * step)
}

/// The paper's Fig. 6: the top layer does not quite fit, so each try to add it fails.
fn probing(seed: u64) -> Findings {
    const END: f64 = 400.0;
    let runs = PolicyRuns::new("1.5 Mbit/s link", |policy| {
        simulate(&Scenario::new(policy, 1500, &[20.0], END), seed)
    });
    let doublings = runs.row(Measure::descriptive("doublings of the add interval"), |run| {
        let doubles = run.add_intervals.array_windows().all(|&[old, new]| new == old * 2);
        if doubles { run.add_intervals.len().saturating_sub(1) as f64 } else { f64::NAN }
    });
    let lost =
        runs.row(Measure::cost("packets lost"), |run| run.traces[0].over(0.0..END).lost as f64);
    let goodput =
        runs.row(MEAN_GOODPUT, |run| run.traces[0].over(20.0..END).goodput().0 as f64 / 1e6);
    findings(
        vec![Comparison::new(&doublings, STEPWISE, Published::Value(4.0))],
        vec![
            doublings.with_target(STEPWISE, Target::Exactly(4.0)),
            lost.with_target(DIRECT, Target::Exactly(0.0)),
            goodput,
        ],
        runs.plot(GOODPUT_OVER_TIME, |run| vec![("", run.traces[0].goodput(0.0..END, 1.0))]),
    )
}

/// The paper's Fig. 7: cross traffic starts at the second `start`, and leaves room for two layers.
pub fn cross_traffic(start: f64, run: Runner<'_>) -> Findings {
    let runs = PolicyRuns::new("2.0 Mbit/s, then 1.8 of cross traffic", |policy| {
        let scenario = Scenario::new(policy, 2000, &[start / 5.0], start + 6.0);
        run(&Scenario { cross_traffic: Some((start, Rate::kbit(1800))), ..scenario }).remove(0)
    });
    let settling = runs.row(Measure::cost("time to settle, s"), |trace| {
        settling_time(start..start + 5.0, |at| {
            trace.over(at..at + 0.5).lost > 0 || megabits(trace, at..at + 0.5) > 0.25
        })
    });
    let loss = runs.row(Measure::cost("loss in the first 2 s, %"), |trace| {
        100.0 * trace.over(start..start + 2.0).loss()
    });
    findings(
        vec![
            Comparison::new(&settling, STEPWISE, Published::Value(2.0))
                .differs_because(WHY_SETTLING_IS_FASTER),
            Comparison::new(&loss, STEPWISE, Published::Value(10.0))
                .differs_because(WHY_CROSS_TRAFFIC_COSTS_MORE),
        ],
        vec![
            settling.with_target(DIRECT, Target::AtMost(0.3)),
            loss,
            runs.base_loss_row(Trace::base_losses),
        ],
        runs.plot(GOODPUT_OVER_TIME, |trace| {
            vec![("", trace.goodput(start - 2.0..start + 6.0, 0.25))]
        }),
    )
}

/// The paper's Fig. 8: all layers together fill the link exactly.
fn exact_fit(seed: u64) -> Findings {
    let runs = PolicyRuns::new("1.6 Mbit/s link", |policy| {
        let run = simulate(&Scenario::new(policy, 1600, &[20.0], 200.0), seed);
        run.traces[0].goodput(100.0..200.0, 1.0 / 3.0)
    });
    let mean = runs.row(MEAN_GOODPUT, |curve| {
        curve.iter().map(|&(_, goodput)| goodput).sum::<f64>() / curve.len() as f64
    });
    let lowest = runs.row(Measure::benefit("lowest goodput in 1/3 s, Mbit/s"), |curve| {
        curve.iter().map(|&(_, goodput)| goodput).fold(f64::INFINITY, f64::min)
    });
    findings(
        [&mean, &lowest].map(|row| Comparison::new(row, STEPWISE, Published::Value(1.6))).into(),
        vec![
            mean.with_target_for_all(Target::Between(1.59, 1.61)),
            lowest.with_target_for_all(Target::Between(1.55, 1.65)),
        ],
        runs.plot(GOODPUT_OVER_TIME, |curve| vec![("", curve.clone())]),
    )
}

/// The paper's Fig. 9: a second stream joins the first, and both run for the seconds `together`.
pub fn second_stream(together: Range<f64>, run: Runner<'_>) -> Findings {
    const EQUAL: Target = Target::Between(0.9, 1.1);
    let Range { start, end } = together;
    let runs = PolicyRuns::new("1.7 Mbit/s, second stream later", |policy| {
        run(&Scenario::new(policy, 1700, &[start / 6.0, start], end))
    });
    let ratio = |traces: &[Trace], seconds: Range<f64>| {
        megabits(&traces[1], seconds.clone()) / megabits(&traces[0], seconds)
    };
    let fairness = runs.row(Measure::ideally(1.0, "second stream's rate over the first's"), |it| {
        ratio(it, start + 3.0..end)
    });
    let settling = runs.row(Measure::cost("time until the rates stay equal, s"), |traces| {
        settling_time(start..end - 1.0, |at| !EQUAL.is_met_by(ratio(traces, at..at + 1.0)))
    });
    findings(
        vec![Comparison::new(&fairness, STEPWISE, Published::Value(1.0))],
        vec![
            fairness.with_target_for_all(EQUAL),
            settling.with_target(DIRECT, Target::AtMost(1.0)),
            runs.base_loss_row(|traces| base_losses(traces)),
        ],
        runs.plot(GOODPUT_OVER_TIME, |traces| {
            let curves = traces.iter().map(|trace| trace.goodput(0.0..end, 1.0));
            [", first", ", second"].into_iter().zip(curves).collect()
        }),
    )
}

/// What one run with many streams measures. It is one point of the paper's Fig. 10 or 11.
struct SweepPoint {
    streams: u32,
    delay: Duration,
    /// The highest loss of any stream in any second, in percent.
    worst_loss: f64,
    /// The lost base-layer packets of all streams.
    base_losses: f64,
    /// The share of the bottleneck that the streams fill, in percent.
    link_use: f64,
}

/// Runs `streams` streams across a link with 1 Mbit/s for each. They start a second apart, and are
/// measured for a minute once the last has had 20 s and the signalling has gone there and back.
fn many_streams(policy: Policy, streams: u32, delay: Duration, seed: u64) -> SweepPoint {
    let first = 1.0 + delay.as_secs_f64();
    let starts: Vec<f64> = (0..streams).map(|number| first + f64::from(number)).collect();
    let from = first + f64::from(streams) + 20.0 + 3.0 * delay.as_secs_f64();
    let scenario = Scenario::new(policy, 1000 * u64::from(streams), &starts, from + 60.0);
    let traces = simulate(&Scenario { delay, ..scenario }, seed).traces;
    let carried: f64 = traces.iter().map(|trace| megabits(trace, from..from + 60.0)).sum();
    SweepPoint {
        streams,
        delay,
        worst_loss: traces.iter().map(|it| it.worst_loss(from..from + 60.0)).fold(0.0, f64::max),
        base_losses: base_losses(&traces),
        link_use: 100.0 * carried / f64::from(streams),
    }
}

impl PolicyRuns<Vec<SweepPoint>> {
    fn worst_loss_row(&self) -> Row {
        self.row(Measure::cost("worst loss in 1 s, %"), |points| {
            points.iter().map(|point| point.worst_loss).fold(0.0, f64::max)
        })
    }

    fn total_base_loss_row(&self) -> Row {
        self.base_loss_row(|points| points.iter().map(|point| point.base_losses).sum())
    }
}

/// The paper's Fig. 10: three streams, across a link whose delay grows tenfold from run to run.
fn delays(seed: u64) -> Findings {
    let runs = PolicyRuns::new("3 streams, delay 1 ms to 10 s", |policy| {
        let point = |millis| many_streams(policy, 3, Duration::from_millis(millis), seed);
        Vec::from([1, 10, 100, 1000, 10_000].map(point))
    });
    let loss = runs.worst_loss_row();
    findings(
        vec![
            Comparison::new(&loss, STEPWISE, Published::Value(2.0))
                .differs_because(WHY_DELAY_COSTS_NOTHING),
        ],
        vec![loss, runs.total_base_loss_row()],
        runs.plot(Axes { x: "delay, log10 of ms", y: "worst loss in 1 s, %" }, |points| {
            let point = |it: &SweepPoint| ((it.delay.as_millis() as f64).log10(), it.worst_loss);
            vec![("", points.iter().map(point).collect())]
        }),
    )
}

/// The paper's Fig. 11: ever more streams, across a link that grows with their number.
fn stream_counts(seed: u64) -> Findings {
    let runs = PolicyRuns::new("1 to 100 streams, 1 Mbit/s each", |policy| {
        let point = |streams| many_streams(policy, streams, Duration::from_millis(10), seed);
        Vec::from([1, 2, 3, 5, 10, 20, 50, 100].map(point))
    });
    let loss = runs.worst_loss_row();
    let link_use = runs.row(Measure::benefit("least use of the link, %"), |points| {
        points.iter().map(|point| point.link_use).fold(f64::INFINITY, f64::min)
    });
    findings(
        vec![
            Comparison::new(&loss, STEPWISE, Published::AtMost(1.0))
                .differs_because(WHY_MANY_STREAMS_LOSE_MORE),
        ],
        vec![loss, runs.total_base_loss_row(), link_use.with_target(DIRECT, Target::AtLeast(90.0))],
        runs.plot(Axes { x: "streams", y: "%" }, |points| {
            let curve = |y: fn(&SweepPoint) -> f64| {
                points.iter().map(|point| (point.streams.into(), y(point))).collect()
            };
            vec![
                (", worst loss in 1 s", curve(|point| point.worst_loss)),
                (", link unused", curve(|point| 100.0 - point.link_use)),
            ]
        }),
    )
}
