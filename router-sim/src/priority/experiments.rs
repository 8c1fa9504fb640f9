//! Files of three sizes down an uneven tree, under four ways of dropping.

use router_protocols::Policy;
use router_protocols::priority::Table;
use router_protocols::repair::ElementConfig;

use super::programs::{Sending, Tree, link};
use crate::results::{Figure, Outcome, Plot, Row, at_least, at_most};

/// What the figures of [`uneven_tree`] are.
pub const COLUMNS: [&str; 6] =
    ["L = 16", "fitted L", "random", "direct", "fitted / 16", "fitted / random"];
/// In kbit/s: the source's link, the links below the first router, and those below the other two.
/// The first router's last link has a receiver.
const TRUNK: u64 = 2000;
const FORKS: [u64; 3] = [1600, 1000, 2000];
const LEAVES: [[u64; 3]; 2] = [[1600, 1200, 600], [1000, 700, 400]];
/// What a packet of the file takes on a link.
const FRAME: f64 = 1402.0;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Dropping {
    SmallTable,
    FittedTable,
    Random,
    Direct,
}

struct Run {
    /// Of the packets that anybody lacks after the first pass, those that half or more lack.
    widely_missed: f64,
    /// On all links, over what the file takes once on each.
    traffic: f64,
    /// Each receiver's link in kbit/s, and its time.
    times: Vec<(f64, f64)>,
}

fn run(seed: u64, packets: u32, dropping: Dropping) -> Run {
    let policy = if dropping == Dropping::Direct { Policy::Direct } else { Policy::Stepwise };
    let mut source = Sending::new(policy, packets, TRUNK);
    if dropping == Dropping::SmallTable {
        source.table = Table::covering(16);
    }
    let mut tree = Tree::with_source(seed, policy, Some(ElementConfig::default()), source);
    let root = tree.add_router(None, link(TRUNK).0, &FORKS.map(|it| link(it).1));
    for (feed, leaves) in FORKS.into_iter().zip(LEAVES) {
        let fork = tree.add_router(Some(&root), link(feed).0, &leaves.map(|it| link(it).1));
        tree.receivers(&fork, leaves.map(|it| link(it).0));
    }
    tree.receivers(&root, [link(FORKS[2]).0]);
    for router in &tree.routers {
        router.node.borrow_mut().drops_at_random = dropping == Dropping::Random;
    }
    let rates = LEAVES.as_flattened().iter().chain(&FORKS[2..]).map(|&it| it as f64);
    let mut times: Vec<_> = rates.zip(tree.finish()).collect();
    times.sort_by(|a, b| a.0.total_cmp(&b.0));

    let mut lacking = vec![times.len(); packets as usize];
    for number in tree.of_receivers(|it| Some(it.first_pass.clone())).concat() {
        lacking[number as usize] -= 1;
    }
    let count = |least: usize| lacking.iter().filter(|&&it| it >= least).count() as f64;
    let links = (times.len() + tree.routers.len()) as f64;
    Run {
        widely_missed: 100.0 * count(times.len().div_ceil(2)) / count(1),
        traffic: tree.network.total_bytes() as f64 / (links * f64::from(packets) * FRAME),
        times,
    }
}

/// A file of so many packets.
pub fn uneven_tree(seed: u64, packets: u32) -> Outcome {
    let experiment = match packets {
        1000 => "1000 packets",
        2000 => "2000 packets",
        _ => "5000 packets",
    };
    let runs = [Dropping::SmallTable, Dropping::FittedTable, Dropping::Random, Dropping::Direct]
        .map(|it| run(seed, packets, it));
    let own_time = |kilobits: f64| f64::from(packets) * FRAME * 8e-3 / kilobits;
    let row = |measure, published, [direct, ratio]: [Option<_>; 2], value: &dyn Fn(&Run) -> f64| {
        let [small, fitted, at_random, own] = runs.each_ref().map(value);
        let values = [small, fitted, at_random, own, fitted / small, fitted / at_random];
        let figures = values.into_iter().zip([None, None, None, direct, ratio.clone(), ratio]);
        Row {
            experiment,
            measure,
            published,
            figures: figures.map(|(value, tolerance)| Figure { value, tolerance }).collect(),
        }
    };
    // A receiver that never finished has no time, and so spoils the worst one.
    let worst = |run: &Run| {
        run.times
            .iter()
            .map(|&(rate, time)| time / own_time(rate))
            .max_by(f64::total_cmp)
            .unwrap_or(f64::NAN)
    };
    let rows = vec![
        row(
            "to repair: missed by half or more, %",
            "65 to 70; 1.75 × L = 16's",
            [None, at_least(1.0)],
            &|it| it.widely_missed,
        ),
        row("traffic, over one copy on each link", "0.82 × L = 16's", [None, None], &|it| {
            it.traffic
        }),
        row("worst time, over the link's own", "", [at_most(1.25), None], &worst),
    ];
    let curves = COLUMNS
        .iter()
        .zip(&runs)
        .map(|(name, run)| (name.to_string(), run.times.clone()))
        .collect();
    let plot = Plot { title: experiment, axes: ["the receiver's link, kbit/s", "seconds"], curves };
    Outcome { rows, plot: Some(plot) }
}

/// The paper's three files.
pub const SIZES: [u32; 3] = [1000, 2000, 5000];
