//! The paper's two topologies under periodic probing and its own scheme, and a growing tree.

use std::ops::RangeInclusive;
use std::time::Duration;

use router_common::units::{Rate, Time};
use router_protocols::repair::{ElementConfig, Pace};

use super::programs::PAYLOAD;
use super::tree::Tree;
use crate::network::{Link, at};
use crate::noise::Noise;
use crate::results::{Figure, Outcome, Plot, Row, at_most};
use crate::tree::Fork;

/// What the figures of [`small_tree`] and [`large_tree`] are.
pub const SCHEMES: [&str; 5] =
    ["every 0.5 s", "every 1 s", "every 5 s", "on repairs", "ratio to 1 s"];
const INTERVALS: [Option<u64>; 4] = [Some(500), Some(1000), Some(5000), None];
/// The numbers of receivers in [`growth`].
pub const RECEIVERS: [&str; 4] = ["10", "100", "1,000", "10,000"];
/// For each, the links below a router at each depth.
const SHAPES: [[usize; 3]; 4] = [[1, 2, 5], [2, 5, 10], [5, 10, 20], [10, 20, 50]];

fn link(kilobits: u64, millis: u64) -> Link {
    Link {
        rate: Rate::kbit(kilobits),
        delay: Duration::from_millis(millis),
        queue: 20,
        ..Link::ROOMY
    }
}

fn probing(millis: Option<u64>) -> Option<ElementConfig> {
    Some(ElementConfig { probe_interval: millis.map(Duration::from_millis), cache_bytes: 0 })
}

/// The totals of one run, or of several.
#[derive(Clone, Copy, Default)]
struct Totals {
    runs: f64,
    kilobits: f64,
    losses: f64,
    naks: f64,
    duplicates: f64,
    delays: f64,
    probes: f64,
    /// Of the estimates at each repair, relative to the truth.
    errors: f64,
}

impl Totals {
    /// Runs `tree`, whose source sends for `seconds` until `end`.
    fn add(&mut self, tree: &mut Tree, seconds: f64, end: f64) {
        tree.network.run_for(at(end) - Time::ZERO);
        // Each has an answer, which the paper counts too.
        self.probes += 2.0 * tree.probes() as f64;
        tree.network.run_for(Duration::from_secs(5));
        // Figures of a run that lost data would mean nothing.
        self.runs += if tree.is_complete() { 1.0 } else { f64::NAN };
        self.kilobits += (tree.sent().packets * PAYLOAD as u64) as f64 * 8e-3 / seconds;
        for (stats, delays, rtts) in
            tree.each(|it, stats| (stats, it.normalised_delays, it.rtts.clone()))
        {
            self.losses += stats.repaired as f64;
            self.naks += stats.naks as f64;
            self.duplicates += stats.duplicates as f64;
            self.delays += delays;
            let error = |&(_, estimate, truth): &(f64, Option<Duration>, Duration)| {
                estimate.unwrap_or_default().abs_diff(truth).div_duration_f64(truth)
            };
            self.errors += rtts.iter().map(error).sum::<f64>();
        }
    }
}

/// What is measured, what the paper has, and where the ratio has to lie.
type Measure = (&'static str, &'static str, Option<RangeInclusive<f64>>, fn(&Totals) -> f64);

fn measures(published: [&'static str; 6]) -> [Measure; 7] {
    [
        ("throughput, kbit/s", published[0], Some(0.8..=1.25), |it| it.kilobits / it.runs),
        ("NAKs from receivers", published[1], None, |it| it.naks / it.runs),
        ("NAKs per loss", published[2], None, |it| it.naks / it.losses),
        ("needless repairs per loss", published[3], None, |it| it.duplicates / it.losses),
        ("repair delay over srcRTT", published[4], None, |it| it.delays / it.losses),
        ("error of srcRTT at a repair, %", "", at_most(1.0), |it| 100.0 * it.errors / it.losses),
        ("probe packets", published[5], at_most(0.1), |it| it.probes / it.runs),
    ]
}

fn rows(experiment: &'static str, published: [&'static str; 6], totals: &[Totals; 4]) -> Vec<Row> {
    let row = |(measure, published, tolerance, value): Measure| {
        let values = totals.each_ref().map(value);
        let mut figures: Vec<_> =
            values.iter().map(|&value| Figure { value, tolerance: None }).collect();
        figures.push(Figure { value: values[3] / values[1], tolerance });
        Row { experiment, measure, published, figures }
    };
    measures(published).map(row).into()
}

/// Fig. 4: four receivers four hops away, with cross traffic on the way to two of them.
pub fn small_tree(seeds: RangeInclusive<u64>) -> Outcome {
    let mut curves = Vec::new();
    let totals = INTERVALS.map(|interval| {
        let mut totals = Totals::default();
        for seed in seeds.clone() {
            let (mut tree, link) = (
                Tree::new(seed, probing(interval), Pace::Adaptive, at(10.0)..at(40.0)),
                link(2000, 20),
            );
            let first = tree.router(None, link, 1);
            let second = tree.router(Some(&first), link, 2);
            let leaves = [0, 1].map(|_| tree.router(Some(&second), link, 2));
            leaves.iter().for_each(|leaf| (0..2).for_each(|_| tree.receiver(leaf, link)));
            tree.network.add(Noise::steady(leaves[1].feed(), Rate::kbit(1800), at(15.0)..at(35.0)));
            totals.add(&mut tree, 30.0, 40.0);
            if seed == *seeds.start() && interval.is_none() {
                let rtts = tree.each(|it, _| it.rtts.clone()).swap_remove(2);
                let millis = |rtt: Duration| rtt.as_secs_f64() * 1e3;
                curves.push(("true".into(), rtts.iter().map(|it| (it.0, millis(it.2))).collect()));
                let estimates = rtts.iter().filter_map(|it| Some((it.0, millis(it.1?))));
                curves.push(("measured on repairs".into(), estimates.collect()));
            }
        }
        totals
    });
    let published = [
        "512 → 518 (1.01)",
        "1076 → 278 (0.26)",
        "1.0 → 0.91 (0.92)",
        "0.06 → 0.02 (0.31)",
        "3.08 → 1.56 (0.51)",
        "704 → 48 (0.07)",
    ];
    let plot = Plot {
        title: "srcRTT behind the congested link, at each repair",
        axes: ["seconds", "ms"],
        curves,
    };
    Outcome { rows: rows("4 receivers", published, &totals), plot: Some(plot) }
}

/// Fig. 9: 96 receivers under 6 core and 24 edge routers, with bursts on every link between those.
pub fn large_tree(seeds: RangeInclusive<u64>) -> Outcome {
    /// The figure is lost, so this is our choice: the core above each.
    const ABOVE: [Option<usize>; 6] = [None, Some(0), Some(0), Some(1), Some(1), Some(2)];
    let totals = INTERVALS.map(|interval| {
        let mut totals = Totals::default();
        for seed in seeds.clone() {
            let mut tree = Tree::new(seed, probing(interval), Pace::Adaptive, at(2.0)..at(50.0));
            let mut cores: Vec<Fork> = Vec::new();
            for (index, above) in ABOVE.into_iter().enumerate() {
                let links_below = 4 + ABOVE.iter().filter(|&&it| it == Some(index)).count();
                let core =
                    tree.router(above.map(|above| &cores[above]), link(10_000, 10), links_below);
                for _ in 0..4 {
                    let edge = tree.router(Some(&core), link(2000, 20), 4);
                    (0..4).for_each(|_| tree.receiver(&edge, link(5000, 10)));
                    tree.network.add(Noise::bursty(
                        edge.feed(),
                        Rate::kbit(1500),
                        Duration::from_secs(2),
                    ));
                }
                cores.push(core);
            }
            totals.add(&mut tree, 48.0, 50.0);
        }
        totals
    });
    let published = [
        "456 → 435 (0.95)",
        "27,164 → 18,323 (0.67)",
        "1.33 → 1.29 (0.97)",
        "0.11 → 0.08 (0.69)",
        "3.18 → 2.91 (0.92)",
        "23,892 → 786 (0.03)",
    ];
    Outcome { rows: rows("96 receivers", published, &totals), plot: None }
}

/// The NAKs that reach the source for each packet that all receivers have lost.
fn naks_per_shared_loss(
    seed: u64,
    config: Option<ElementConfig>,
    [top, middle, leaves]: [usize; 3],
) -> f64 {
    let mut tree = Tree::new(seed, config, Pace::Fixed(Rate::kbit(1000)), at(1.5)..at(2.5));
    // Only ODATA is lost, so that every receiver counts the same losses and no others.
    let loss = |frame: &[u8]| if frame.len() > PAYLOAD && frame[46] == 4 { 0.1 } else { 0.0 };
    let roomy = |millis| Link { delay: Duration::from_millis(millis), ..Link::ROOMY };
    let root = tree.router(None, Link { loss, ..roomy(40) }, top);
    for _ in 0..top {
        let branch = tree.router(Some(&root), roomy(5), middle);
        for _ in 0..middle {
            let leaf = tree.router(Some(&branch), roomy(2), leaves);
            (0..leaves as u64).for_each(|index| tree.receiver(&leaf, roomy(1 + index % 5)));
        }
    }
    tree.network.run_for(Duration::from_secs(3));
    let losses = tree.each(|_, stats| stats.repaired).into_iter().max().unwrap_or(0);
    if tree.is_complete() { tree.sent().naks as f64 / losses as f64 } else { f64::NAN }
}

/// A tree of three levels, 40 ms from a source whose link loses a tenth of the data.
pub fn growth(seed: u64) -> Outcome {
    let assisted = SHAPES.map(|shape| naks_per_shared_loss(seed, probing(None), shape));
    // Every NAK of the largest tree would take long to simulate, and show nothing new.
    let plain = SHAPES[..3].iter().map(|&shape| naks_per_shared_loss(seed, None, shape));
    let plain: Vec<_> = plain.collect();
    let row = |measure, values: &[f64], tolerance: Option<RangeInclusive<f64>>| {
        let figures =
            values.iter().map(|&value| Figure { value, tolerance: tolerance.clone() }).collect();
        Row { experiment: "NAKs at the source per shared loss", measure, published: "", figures }
    };
    let rows = vec![row("plain routers", &plain, None), row("weir", &assisted, Some(1.0..=1.2))];
    let curve =
        |values: &[f64]| (1..).map(f64::from).zip(values.iter().map(|it| it.log10())).collect();
    let curves = vec![("plain routers".into(), curve(&plain)), ("weir".into(), curve(&assisted))];
    let axes = ["receivers, log10", "NAKs, log10"];
    Outcome { rows, plot: Some(Plot { title: "NAKs at the source per shared loss", axes, curves }) }
}
