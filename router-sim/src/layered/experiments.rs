//! The paper's six experiments, each under both policies, with their tolerances.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use router_common::units::Rate;
use router_protocols::Policy;

use super::dumbbell::{Scenario, simulate};
use super::trace::{REPORT_INTERVAL, Trace};
use crate::results::{Figure, Outcome, Plot, Row, at_least, at_most};

type Tolerance = Option<RangeInclusive<f64>>;

const ZERO: Tolerance = Some(0.0..=0.0);
const BASE_LOSSES: &str = "base-layer packets lost";
const GOODPUT_OVER_TIME: [&str; 2] = ["seconds", "goodput, Mbit/s"];

/// Every experiment in the simulator, as a function of the seed.
pub const ALL: [fn(u64) -> Outcome; 6] = [
    probing,
    |seed| cross_traffic(100.0, &mut |scenario| simulate(scenario, seed).0),
    exact_fit,
    |seed| second_stream(120.0, 100.0, &mut |scenario| simulate(scenario, seed).0),
    delays,
    stream_counts,
];

/// Runs a scenario, in the simulator or in the kernel, and returns each stream's trace.
pub type Runner<'a> = &'a mut dyn FnMut(&Scenario) -> Vec<Trace>;

/// Collects the rows of one experiment from its runs under the two policies.
struct Table<T> {
    experiment: &'static str,
    runs: [T; 2],
    rows: Vec<Row>,
}

impl<T> Table<T> {
    fn new(experiment: &'static str, run: impl FnMut(Policy) -> T) -> Self {
        Self { experiment, runs: Policy::ALL.map(run), rows: Vec::new() }
    }

    fn row(
        &mut self,
        measure: &'static str,
        published: &'static str,
        tolerances: [Tolerance; 2],
        value: impl Fn(&T) -> f64,
    ) {
        let mut tolerances = tolerances.into_iter();
        let figure = |run| Figure { value: value(run), tolerance: tolerances.next().flatten() };
        let figures = self.runs.iter().map(figure).collect();
        self.rows.push(Row { experiment: self.experiment, measure, published, figures });
    }

    /// `curves` gives those of one run, each with what is added to the policy's name.
    fn plot(
        self,
        axes: [&'static str; 2],
        curves: impl Fn(&T) -> Vec<(&'static str, Vec<(f64, f64)>)>,
    ) -> Outcome {
        let named = Policy::ALL.iter().zip(&self.runs).flat_map(|(policy, run)| {
            curves(run)
                .into_iter()
                .map(|(suffix, points)| (format!("{}{suffix}", policy.name()), points))
        });
        let plot = Plot { title: self.experiment, axes, curves: named.collect() };
        Outcome { rows: self.rows, plot: Some(plot) }
    }
}

fn base_losses(traces: &[Trace]) -> f64 {
    traces.iter().map(Trace::base_losses).sum()
}

fn megabits(trace: &Trace, seconds: Range<f64>) -> f64 {
    trace.over(seconds).rate().0 as f64 / 1e6
}

/// How long after its start `seconds` has no more moments that are `unsettled`.
fn settling_time(seconds: Range<f64>, unsettled: impl Fn(f64) -> bool) -> f64 {
    let step = REPORT_INTERVAL.as_secs_f64();
    let steps = ((seconds.end - seconds.start) / step) as u32;
    let last = (0..steps).rfind(|&count| unsettled(seconds.start + f64::from(count) * step));
    last.map_or(0.0, |count| f64::from(count + 1) * step)
}

/// Fig. 6: the top layer does not quite fit.
fn probing(seed: u64) -> Outcome {
    const END: f64 = 400.0;
    let mut table = Table::new("1.5 Mbit/s link", |policy| {
        simulate(&Scenario::new(policy, 1500, &[20.0], END), seed)
    });
    table.row(
        "doublings of the add interval, 5 s to 80 s",
        "4",
        [Some(4.0..=4.0), None],
        |(_, intervals)| {
            let doubles = intervals.windows(2).all(|pair| pair[1] == pair[0] * 2);
            if doubles { intervals.len().saturating_sub(1) as f64 } else { f64::NAN }
        },
    );
    table.row("packets lost", "", [None, ZERO], |(traces, _)| traces[0].over(0.0..END).lost as f64);
    table.row("mean goodput, Mbit/s", "", [None, None], |(traces, _)| {
        traces[0].over(20.0..END).goodput().0 as f64 / 1e6
    });
    table.plot(GOODPUT_OVER_TIME, |(traces, _)| vec![("", traces[0].goodput(0.0..END, 1.0))])
}

/// Fig. 7: cross traffic starts at `start`, and leaves room for two layers.
pub fn cross_traffic(start: f64, run: Runner<'_>) -> Outcome {
    let mut table = Table::new("2.0 Mbit/s, then 1.8 of cross traffic", |policy| {
        let scenario = Scenario::new(policy, 2000, &[start / 5.0], start + 6.0);
        run(&Scenario { cross_traffic: Some((start, Rate::kbit(1800))), ..scenario })
    });
    table.row("time to settle, s", "about 2", [Some(1.0..=3.0), at_most(0.3)], |traces| {
        settling_time(start..start + 5.0, |at| {
            traces[0].over(at..at + 0.5).lost > 0 || megabits(&traces[0], at..at + 0.5) > 0.25
        })
    });
    table.row("loss in the first 2 s, %", "10", [Some(5.0..=20.0), None], |traces| {
        100.0 * traces[0].over(start..start + 2.0).loss()
    });
    table.row(BASE_LOSSES, "", [None, ZERO], |traces| base_losses(traces));
    table.plot(GOODPUT_OVER_TIME, |traces| {
        vec![("", traces[0].goodput(start - 2.0..start + 6.0, 0.25))]
    })
}

/// Fig. 8: the stream fits exactly.
fn exact_fit(seed: u64) -> Outcome {
    let mut table = Table::new("1.6 Mbit/s link", |policy| {
        simulate(&Scenario::new(policy, 1600, &[20.0], 200.0), seed).0[0]
            .goodput(100.0..200.0, 1.0 / 3.0)
    });
    let near =
        |within: f64| [0, 1].map(|_| Some((160.0 - within) / 100.0..=(160.0 + within) / 100.0));
    table.row("mean goodput, Mbit/s", "1.6", near(1.0), |points| {
        points.iter().map(|&(_, goodput)| goodput).sum::<f64>() / points.len() as f64
    });
    table.row("lowest in any third of a second", "1.6", near(5.0), |points| {
        points.iter().map(|&(_, goodput)| goodput).fold(f64::INFINITY, f64::min)
    });
    table.plot(GOODPUT_OVER_TIME, |points| vec![("", points.clone())])
}

/// Fig. 9: a second stream starts at `start`, and both run for `length` seconds.
pub fn second_stream(start: f64, length: f64, run: Runner<'_>) -> Outcome {
    let end = start + length;
    let mut table = Table::new("1.7 Mbit/s, second stream later", |policy| {
        run(&Scenario::new(policy, 1700, &[start / 6.0, start], end))
    });
    let ratio = |traces: &[Trace], seconds: Range<f64>| {
        megabits(&traces[1], seconds.clone()) / megabits(&traces[0], seconds)
    };
    let equal = 0.9..=1.1;
    table.row(
        "second stream's rate over the first's",
        "1",
        [Some(equal.clone()), Some(equal.clone())],
        |traces| ratio(traces, start + 3.0..end),
    );
    table.row("time until they stay equal, s", "", [None, at_most(1.0)], |traces| {
        settling_time(start..end - 1.0, |at| !equal.contains(&ratio(traces, at..at + 1.0)))
    });
    table.row(BASE_LOSSES, "", [None, ZERO], |traces| base_losses(traces));
    table.plot(GOODPUT_OVER_TIME, |traces| {
        vec![
            (", first", traces[0].goodput(0.0..end, 1.0)),
            (", second", traces[1].goodput(0.0..end, 1.0)),
        ]
    })
}

/// One point of Fig. 10 or 11.
struct Point {
    x: f64,
    worst_loss: f64,
    base_losses: f64,
    link_use: f64,
}

/// `count` streams on 1 Mbit/s each. They start a second apart, and are measured for a minute once
/// the last has had 20 s and the signalling has had time to go there and back.
fn many_streams(policy: Policy, count: u32, delay: Duration, x: f64, seed: u64) -> Point {
    let first = 1.0 + delay.as_secs_f64();
    let starts: Vec<f64> = (0..count).map(|number| first + f64::from(number)).collect();
    let from = first + f64::from(count) + 20.0 + 3.0 * delay.as_secs_f64();
    let scenario = Scenario::new(policy, 1000 * u64::from(count), &starts, from + 60.0);
    let (traces, _) = simulate(&Scenario { delay, ..scenario }, seed);
    Point {
        x,
        worst_loss: traces
            .iter()
            .map(|trace| trace.worst_loss(from..from + 60.0))
            .fold(0.0, f64::max),
        base_losses: base_losses(&traces),
        link_use: 100.0
            * traces.iter().map(|trace| megabits(trace, from..from + 60.0)).sum::<f64>()
            / f64::from(count),
    }
}

impl Table<Vec<Point>> {
    fn loss_rows(&mut self, published: &'static str, limit: f64) {
        self.row("worst loss in 1 s, %", published, [at_most(limit), None], |points| {
            points.iter().map(|point| point.worst_loss).fold(0.0, f64::max)
        });
        self.row(BASE_LOSSES, "", [None, ZERO], |points| {
            points.iter().map(|point| point.base_losses).sum()
        });
    }
}

/// Fig. 10.
fn delays(seed: u64) -> Outcome {
    let mut table = Table::new("3 streams, delay 1 ms to 10 s", |policy| {
        let point = |power| {
            many_streams(policy, 3, Duration::from_millis(10_u64.pow(power)), power.into(), seed)
        };
        (0..=4).map(point).collect()
    });
    table.loss_rows("2", 3.0);
    table.plot(["delay, log10 of ms", "worst loss in 1 s, %"], |points| {
        vec![("", points.iter().map(|point| (point.x, point.worst_loss)).collect())]
    })
}

/// Fig. 11.
fn stream_counts(seed: u64) -> Outcome {
    let mut table = Table::new("1 to 100 streams, 1 Mbit/s each", |policy| {
        let point =
            |count: u32| many_streams(policy, count, Duration::from_millis(10), count.into(), seed);
        [1, 2, 3, 5, 10, 20, 50, 100].map(point).into()
    });
    table.loss_rows("≤ 1", 1.0);
    table.row("least use of the link, %", "", [None, at_least(90.0)], |points| {
        points.iter().map(|point| point.link_use).fold(f64::INFINITY, f64::min)
    });
    table.plot(["streams", "%"], |points| {
        let curve = |y: fn(&Point) -> f64| points.iter().map(|point| (point.x, y(point))).collect();
        vec![
            (", worst loss in 1 s", curve(|point| point.worst_loss)),
            (", link unused", curve(|point| 100.0 - point.link_use)),
        ]
    })
}
