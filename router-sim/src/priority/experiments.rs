//! Files of three sizes down a tree of unequal links, under four ways of dropping.

use router_protocols::Policy;
use router_protocols::priority;
use router_protocols::repair::ElementConfig;

use super::programs::{FileTree, Sending, link, link_config};
use crate::results::{Axes, Comparison, Findings, Measure, Plot, Published, Row, Table, Target};

/// The experiment with each of the paper's three files, as a function of the seed.
pub const ALL: [fn(u64) -> Findings; 3] = [
    |seed| uneven_tree(seed, 1000),
    |seed| uneven_tree(seed, 2000),
    |seed| uneven_tree(seed, 5000),
];

/// The rate in kbit/s of the source's link, and of the one receiver right below the first router.
const FULL_RATE: u64 = 2000;
/// The two routers below the first.
const SUBTREES: [Subtree; 2] = [
    Subtree { feed: 1600, leaves: [1600, 1200, 600] },
    Subtree { feed: 1000, leaves: [1000, 700, 400] },
];
/// The bytes that a packet of the file takes on a link.
const FRAME: f64 = 1402.0;

const OVER_SMALL_TABLE: &str = "fitted L / L = 16";
const OVER_RANDOM: &str = "fitted L / random";

const WHY_MORE_LOSSES_ARE_SHARED: &str = "The share depends on the rates of the tree's links. The \
    paper gives those only in a picture that our copy lacks, so the tree is our own. Whether that is \
    the whole cause is not known.";
const WHY_A_SMALL_TABLE_HARMS_LESS: &str = "The paper explains its gain by the coarse steps of a \
    table of 16: they congest links more often, and its router then discards its whole queue, which \
    loses packets that other branches have. weir never discards a queue, so a table of 16 does less \
    harm.";
const WHY_NO_TRAFFIC_IS_SAVED: &str = "The paper saves traffic because a repair that is multicast \
    to all is wasted on fewer receivers if many lack it. weir sends a repair only down the branches \
    that lack it, so it matters little who else has missed the packet.";

/// A router with three receivers. Rates are in kbit/s.
struct Subtree {
    /// The rate of the link that leads to the router.
    feed: u64,
    /// The rate of each receiver's link.
    leaves: [u64; 3],
}

/// How routers choose the packets that a narrow link goes without.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Dropping {
    /// `stepwise` drops by a table of 16 priorities.
    SmallTable,
    /// `stepwise` drops by a table with a priority for each packet, as the paper proposes.
    FittedTable,
    /// `stepwise` drops packets at random.
    Random,
    /// `direct` drops by a table with a priority for each packet.
    Direct,
}

impl Dropping {
    const ALL: [Self; 4] = [Self::SmallTable, Self::FittedTable, Self::Random, Self::Direct];

    /// Returns the heading of the column for this way of dropping. L is the size of the table.
    fn name(self) -> &'static str {
        match self {
            Self::SmallTable => "L = 16",
            Self::FittedTable => "fitted L",
            Self::Random => "random",
            Self::Direct => "direct",
        }
    }
}

/// What one transfer of the file has measured.
struct Delivery {
    /// The percentage of the packets to be repaired after the first pass that at least half of the
    /// receivers lack.
    widely_missed: f64,
    /// The bytes on all links, divided by those of one copy of the file on each link.
    traffic: f64,
    /// Each receiver's link rate in kbit/s and the seconds that it has taken, slowest link first.
    times: Vec<(f64, f64)>,
}

fn deliver(seed: u64, packets: u32, dropping: Dropping) -> Delivery {
    let policy = if dropping == Dropping::Direct { Policy::Direct } else { Policy::Stepwise };
    let mut source = Sending::new(policy, packets, FULL_RATE);
    if dropping == Dropping::SmallTable {
        source.table = priority::Table::covering(16);
    }
    let mut tree = FileTree::with_source(seed, policy, Some(ElementConfig::default()), source);
    let below_root = SUBTREES.iter().map(|it| it.feed).chain([FULL_RATE]).map(link_config);
    let root = tree.add_router(None, link(FULL_RATE), &below_root.collect::<Vec<_>>());
    for Subtree { feed, leaves } in SUBTREES {
        let router = tree.add_router(Some(&root), link(feed), &leaves.map(link_config));
        tree.receivers(&router, leaves.map(link));
    }
    tree.receivers(&root, [link(FULL_RATE)]);
    for router in &tree.routers {
        router.node.borrow_mut().drops_at_random = dropping == Dropping::Random;
    }
    let rates = SUBTREES.iter().flat_map(|it| it.leaves).chain([FULL_RATE]).map(|it| it as f64);
    let mut times: Vec<_> = rates.zip(tree.finish()).collect();
    times.sort_by(|(a, _), (b, _)| a.total_cmp(b));

    let mut lacking = vec![times.len(); packets as usize];
    for number in tree.of_receivers(|it| Some(it.first_pass.clone())).concat() {
        lacking[number as usize] -= 1;
    }
    let count = |least: usize| lacking.iter().filter(|&&it| it >= least).count() as f64;
    let links = (times.len() + tree.routers.len()) as f64;
    Delivery {
        widely_missed: 100.0 * count(times.len().div_ceil(2)) / count(1),
        traffic: tree.network.total_bytes() as f64 / (links * f64::from(packets) * FRAME),
        times,
    }
}

/// Sends a file of `packets` packets under each way of dropping.
fn uneven_tree(seed: u64, packets: u32) -> Findings {
    let experiment = format!("{packets} packets");
    let runs = Dropping::ALL.map(|it| (it.name(), deliver(seed, packets, it)));
    let row = |measure, value: &dyn Fn(&Delivery) -> f64| {
        let cells = || runs.iter().map(|(name, run)| (*name, value(run)));
        let plain = Row::new(&experiment, measure, cells());
        let over =
            |other: Dropping| plain.value(Dropping::FittedTable.name()) / plain.value(other.name());
        let ratios =
            [(OVER_SMALL_TABLE, over(Dropping::SmallTable)), (OVER_RANDOM, over(Dropping::Random))];
        Row::new(&experiment, measure, cells().chain(ratios))
    };
    let shared = row(Measure::benefit("losses shared by half or more, %"), &|it| it.widely_missed);
    let traffic = row(Measure::cost("traffic, over one copy on each link"), &|it| it.traffic);
    // A receiver that never finished has no time, and so spoils the worst one.
    let slowness = row(Measure::cost("worst time, over the link's own"), &|run| {
        let own_time = |kilobits: f64| f64::from(packets) * FRAME * 8e-3 / kilobits;
        let ratios = run.times.iter().map(|&(rate, time)| time / own_time(rate));
        ratios.max_by(f64::total_cmp).unwrap_or(f64::NAN)
    });
    let comparisons = vec![
        Comparison::new(&shared, Dropping::FittedTable.name(), Published::Between(65.0, 70.0))
            .differs_because(WHY_MORE_LOSSES_ARE_SHARED),
        Comparison::new(&shared, OVER_SMALL_TABLE, Published::Value(1.75))
            .differs_because(WHY_A_SMALL_TABLE_HARMS_LESS),
        Comparison::new(&traffic, OVER_SMALL_TABLE, Published::Value(0.82))
            .differs_because(WHY_NO_TRAFFIC_IS_SAVED),
    ];
    let rows = vec![
        shared
            .with_target(OVER_SMALL_TABLE, Target::AtLeast(1.0))
            .with_target(OVER_RANDOM, Target::AtLeast(1.0)),
        traffic,
        slowness.with_target(Dropping::Direct.name(), Target::AtMost(1.25)),
    ];
    let plot = Plot {
        title: experiment,
        axes: Axes { x: "the receiver's link, kbit/s", y: "seconds" },
        curves: runs.into_iter().map(|(name, run)| (name.into(), run.times)).collect(),
    };
    let caption = "weir's values under each way of dropping:";
    Findings { comparisons, tables: vec![Table { caption, rows }], plots: vec![plot] }
}
