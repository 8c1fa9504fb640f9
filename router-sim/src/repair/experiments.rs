//! The two trees of the paper on round-trip times, and a tree that grows to 10,000 receivers.
//!
//! The paper compares its own scheme, which measures round trips on the repair traffic, with probes
//! at a fixed interval. Its srcRTT is a node's round-trip time to the source.

use std::ops::Range;
use std::time::Duration;

use router_common::units::{Rate, Time};
use router_protocols::repair::{ElementConfig, Pace};

use super::programs::{PAYLOAD, RttSample};
use super::published::{self, Claim};
use super::tree::StreamTree;
use crate::cross_traffic::CrossTraffic;
use crate::network::{Link, at};
use crate::results::{Axes, Comparison, Findings, Measure, Plot, Published, Row, Table, Target};
use crate::tree::TreeRouter;

/// Every experiment, as a function of the seed.
pub const ALL: [fn(u64) -> Findings; 3] = [small_tree, large_tree, growth];

/// The number of runs, with consecutive seeds, over which the paper's trees are measured.
const RUNS: u64 = 5;
const BASELINE: &str = "every 1 s";
const ON_REPAIRS: &str = "on repairs";
const RATIO: &str = "on repairs / every 1 s";

/// A way of measuring round trips.
#[derive(Clone, Copy)]
struct Scheme {
    /// The heading of the scheme's column.
    name: &'static str,
    /// The time between probes, or none for the scheme that measures on the repair traffic.
    probe_interval: Option<Duration>,
}

const SCHEMES: [Scheme; 4] = [
    Scheme { name: "every 0.5 s", probe_interval: Some(Duration::from_millis(500)) },
    Scheme { name: BASELINE, probe_interval: Some(Duration::from_secs(1)) },
    Scheme { name: "every 5 s", probe_interval: Some(Duration::from_secs(5)) },
    Scheme { name: ON_REPAIRS, probe_interval: None },
];

impl Scheme {
    /// Makes a tree without routers, whose source sends at TCP's pace during the seconds `sending`.
    fn tree(self, seed: u64, sending: &Range<f64>) -> StreamTree {
        let config = ElementConfig { probe_interval: self.probe_interval, cache_bytes: 0 };
        StreamTree::new(seed, Some(config), Pace::Adaptive, at(sending.start)..at(sending.end))
    }
}

fn link(kilobits: u64, millis: u64) -> Link {
    Link {
        rate: Rate::kbit(kilobits),
        delay: Duration::from_millis(millis),
        queue: 20,
        ..Link::UNCONGESTED
    }
}

/// Sums over all receivers of all runs of one scheme.
#[derive(Clone, Copy, Default)]
struct Totals {
    /// The number of runs, or not a number if a run has failed to deliver all data.
    runs: f64,
    /// The source's throughput in kbit/s.
    kilobits: f64,
    /// The packets that were lost and then repaired.
    losses: f64,
    naks: f64,
    /// The repairs that reached a receiver which had the packet already.
    duplicates: f64,
    /// The time that each repair took, in units of the true srcRTT.
    delays: f64,
    /// The probes and their answers, since the paper counts both.
    probes: f64,
    /// The error of the estimated srcRTT at each repair, as a fraction of the true one.
    errors: f64,
}

impl Totals {
    /// Runs `tree`, whose source sends during the seconds `sending`, and adds what it counts.
    fn add(&mut self, tree: &mut StreamTree, sending: &Range<f64>) {
        tree.network.run_for(at(sending.end) - Time::ZERO);
        self.probes += 2.0 * tree.probes() as f64;
        tree.network.run_for(Duration::from_secs(5));
        self.runs += if tree.is_complete() { 1.0 } else { f64::NAN };
        let bytes = tree.sent().packets * PAYLOAD as u64;
        self.kilobits += bytes as f64 * 8e-3 / (sending.end - sending.start);
        for (stats, delays, samples) in
            tree.each(|it, stats| (stats, it.normalised_delays, it.rtt_samples.clone()))
        {
            self.losses += stats.repaired as f64;
            self.naks += stats.naks as f64;
            self.duplicates += stats.duplicates as f64;
            self.delays += delays;
            self.errors += samples.iter().map(RttSample::relative_error).sum::<f64>();
        }
    }
}

/// Makes the table of one tree from the `totals` of each of [`SCHEMES`], and sets the paper's
/// `claims` beside it.
fn findings(experiment: &str, totals: &[Totals], claims: &[Claim]) -> Findings {
    let row = |measure, value: fn(&Totals) -> f64| {
        let cells = || SCHEMES.iter().zip(totals).map(|(scheme, it)| (scheme.name, value(it)));
        let schemes = Row::new(experiment, measure, cells());
        let ratio = schemes.value(ON_REPAIRS) / schemes.value(BASELINE);
        Row::new(experiment, measure, cells().chain([(RATIO, ratio)]))
    };
    let rows = vec![
        row(published::THROUGHPUT, |it| it.kilobits / it.runs),
        row(Measure::cost("losses at receivers"), |it| it.losses / it.runs),
        row(published::NAKS, |it| it.naks / it.runs),
        row(published::NAKS_PER_LOSS, |it| it.naks / it.losses),
        row(published::NEEDLESS_REPAIRS, |it| it.duplicates / it.losses),
        row(published::REPAIR_DELAY, |it| it.delays / it.losses),
        row(Measure::cost("error of srcRTT at a repair, %"), |it| 100.0 * it.errors / it.losses)
            .with_target(RATIO, Target::AtMost(1.0)),
        row(published::PROBES, |it| it.probes / it.runs).with_target(RATIO, Target::AtMost(0.1)),
    ];
    let mut comparisons = Vec::new();
    for claim in claims {
        let row = rows.iter().find(|row| row.measure == claim.measure);
        let row = row.expect("each published measure has a row");
        let in_scheme_order =
            [claim.every_half_second, Some(claim.every_second), claim.every_five_seconds];
        let values =
            SCHEMES.iter().zip(in_scheme_order.into_iter().chain([Some(claim.on_repairs)]));
        let values = values.filter_map(|(it, value)| Some((it.name, Published::Value(value?))));
        let ratio = Published::Ratio { scheme: claim.on_repairs, baseline: claim.every_second };
        comparisons.extend(values.chain([(RATIO, ratio)]).map(|(column, published)| {
            Comparison::new(row, column, published).differs_because(claim.reason)
        }));
    }
    let caption = "weir's values with probes at each interval, and when it measures on repairs:";
    Findings { comparisons, tables: vec![Table { caption, rows }], plots: Vec::new() }
}

/// The paper's Fig. 4: four receivers four hops away, with cross traffic on the path to two of them.
pub fn small_tree(seed: u64) -> Findings {
    const SENDING: Range<f64> = 10.0..40.0;
    /// The index of a receiver behind the congested link.
    const PLOTTED_RECEIVER: usize = 2;
    let mut samples = Vec::new();
    let totals = SCHEMES.map(|scheme| {
        let mut totals = Totals::default();
        for run in 0..RUNS {
            let (mut tree, link) = (scheme.tree(seed.wrapping_add(run), &SENDING), link(2000, 20));
            let first = tree.router(None, link, 1);
            let second = tree.router(Some(&first), link, 2);
            let [clear, congested] = [(); 2].map(|()| tree.router(Some(&second), link, 2));
            for leaf in [&clear, &clear, &congested, &congested] {
                tree.receiver(leaf, link);
            }
            let burst = at(15.0)..at(35.0);
            tree.network.add(CrossTraffic::steady(congested.feed(), Rate::kbit(1800), burst));
            totals.add(&mut tree, &SENDING);
            if run == 0 && scheme.name == ON_REPAIRS {
                samples = tree.each(|it, _| it.rtt_samples.clone()).swap_remove(PLOTTED_RECEIVER);
            }
        }
        totals
    });
    let curve = |rtt: fn(&RttSample) -> Option<Duration>| {
        samples.iter().filter_map(|it| Some((it.second, rtt(it)?.as_secs_f64() * 1e3))).collect()
    };
    let plot = Plot {
        title: "srcRTT behind the congested link, at each repair".into(),
        axes: Axes { x: "seconds", y: "ms" },
        curves: vec![
            ("true".into(), curve(|it| Some(it.truth))),
            ("measured on repairs".into(), curve(|it| it.estimate)),
        ],
    };
    Findings { plots: vec![plot], ..findings("4 receivers", &totals, &published::SMALL_TREE) }
}

/// The paper's Fig. 9: 96 receivers under 6 core and 24 edge routers, with bursts of cross traffic
/// on every link from a core to an edge router.
pub fn large_tree(seed: u64) -> Findings {
    const SENDING: Range<f64> = 2.0..50.0;
    /// The index of the core router above each core router. The paper's text does not say how they
    /// are joined, so this is our choice.
    const PARENTS: [Option<usize>; 6] = [None, Some(0), Some(0), Some(1), Some(1), Some(2)];
    let totals = SCHEMES.map(|scheme| {
        let mut totals = Totals::default();
        for run in 0..RUNS {
            let mut tree = scheme.tree(seed.wrapping_add(run), &SENDING);
            let mut cores: Vec<TreeRouter> = Vec::new();
            for (index, parent) in PARENTS.into_iter().enumerate() {
                let links_below = 4 + PARENTS.iter().filter(|&&it| it == Some(index)).count();
                let core = tree.router(parent.map(|it| &cores[it]), link(10_000, 10), links_below);
                for _ in 0..4 {
                    let edge = tree.router(Some(&core), link(2000, 20), 4);
                    (0..4).for_each(|_| tree.receiver(&edge, link(5000, 10)));
                    let mean = Duration::from_secs(2);
                    tree.network.add(CrossTraffic::bursty(edge.feed(), Rate::kbit(1500), mean));
                }
                cores.push(core);
            }
            totals.add(&mut tree, &SENDING);
        }
        totals
    });
    findings("96 receivers", &totals, &published::LARGE_TREE)
}

/// The number of links below each router on the three levels of a tree.
#[derive(Clone, Copy)]
pub(super) struct FanOut {
    root: usize,
    middle: usize,
    edge: usize,
}

impl FanOut {
    fn receivers(self) -> usize {
        self.root * self.middle * self.edge
    }
}

/// Trees of 10, 100, 1,000 and 10,000 receivers.
pub(super) const TREES: [FanOut; 4] = [
    FanOut { root: 1, middle: 2, edge: 5 },
    FanOut { root: 2, middle: 5, edge: 10 },
    FanOut { root: 5, middle: 10, edge: 20 },
    FanOut { root: 10, middle: 20, edge: 50 },
];
/// Routers that only merge NAKs and steer repairs.
pub(super) const MERGING: ElementConfig = ElementConfig { probe_interval: None, cache_bytes: 0 };

/// Returns the NAKs that reach the source for each packet that all receivers have lost. Without a
/// `config` the routers do not assist.
pub(super) fn naks_per_shared_loss(
    seed: u64,
    config: Option<ElementConfig>,
    fan_out: FanOut,
) -> f64 {
    /// The place of PGM's type field in a frame, and its value for original data (ODATA).
    const TYPE_OFFSET: usize = 46;
    const ODATA: u8 = 4;
    let mut tree = StreamTree::new(seed, config, Pace::Fixed(Rate::kbit(1000)), at(1.5)..at(2.5));
    // Only original data is lost, so that every receiver counts the same losses and no others.
    let loss =
        |frame: &[u8]| if frame.len() > PAYLOAD && frame[TYPE_OFFSET] == ODATA { 0.1 } else { 0.0 };
    let wide = |millis| Link { delay: Duration::from_millis(millis), ..Link::UNCONGESTED };
    let root = tree.router(None, Link { loss, ..wide(40) }, fan_out.root);
    for _ in 0..fan_out.root {
        let middle = tree.router(Some(&root), wide(5), fan_out.middle);
        for _ in 0..fan_out.middle {
            let edge = tree.router(Some(&middle), wide(2), fan_out.edge);
            (0..fan_out.edge as u64).for_each(|index| tree.receiver(&edge, wide(1 + index % 5)));
        }
    }
    tree.network.run_for(Duration::from_secs(3));
    let losses = tree.each(|_, stats| stats.repaired).into_iter().max().unwrap_or(0);
    if tree.is_complete() { tree.sent().naks as f64 / losses as f64 } else { f64::NAN }
}

/// Ever larger trees of three levels, 40 ms from a source whose link loses a tenth of the data.
pub fn growth(seed: u64) -> Findings {
    let mut curves = Vec::new();
    let mut row = |routers: &str, config, trees: &[FanOut]| {
        let run = |&it: &FanOut| (it.receivers(), naks_per_shared_loss(seed, config, it));
        let cells: Vec<_> = trees.iter().map(run).collect();
        let points = cells.iter().map(|&(count, naks)| ((count as f64).log10(), naks.log10()));
        curves.push((routers.into(), points.collect()));
        Row::new(routers, Measure::cost("NAKs at the source per shared loss"), cells)
    };
    let rows = vec![
        // Every NAK of the largest tree would take long to simulate, and show nothing new.
        row("plain routers", None, &TREES[..3]),
        row("weir", Some(MERGING), &TREES).with_target_for_all(Target::Between(1.0, 1.2)),
    ];
    let axes = Axes { x: "receivers, log10", y: "NAKs, log10" };
    Findings {
        comparisons: Vec::new(),
        tables: vec![Table { caption: "weir's values by the number of receivers:", rows }],
        plots: vec![Plot { title: "NAKs at the source per shared loss".into(), axes, curves }],
    }
}
