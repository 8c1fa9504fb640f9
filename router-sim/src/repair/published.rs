//! The results that Moritani and Atsumi have published, and why weir's differ where they do.

use crate::results::Measure;

pub(super) const THROUGHPUT: Measure = Measure::benefit("throughput, kbit/s");
pub(super) const NAKS: Measure = Measure::cost("NAKs from receivers");
pub(super) const NAKS_PER_LOSS: Measure = Measure::cost("NAKs per loss");
pub(super) const NEEDLESS_REPAIRS: Measure = Measure::cost("needless repairs per loss");
pub(super) const REPAIR_DELAY: Measure = Measure::cost("repair delay over srcRTT");
pub(super) const PROBES: Measure = Measure::cost("probe packets");

/// One line of a table in the paper: a measure, and its value under each way of finding round trips.
pub(super) struct Claim {
    pub(super) measure: Measure,
    /// The value with a probe every 0.5 s, which the paper gives for its small tree only.
    pub(super) every_half_second: Option<f64>,
    /// The value with a probe every second, which is the paper's baseline.
    pub(super) every_second: f64,
    /// The value with a probe every 5 s, which the paper gives for its small tree only.
    pub(super) every_five_seconds: Option<f64>,
    /// The value under the paper's own scheme, which measures on the repair traffic.
    pub(super) on_repairs: f64,
    /// The reason that is shown for each figure of the line that is not reproduced.
    pub(super) reason: &'static str,
}

const WHY_THROUGHPUT_DIFFERS: &str = "The paper says that its throughput depends on the congestion \
    control and on chance, and not on how round trips are measured. It runs the protocol AER/NCA, \
    and weir runs PGM with pgmcc.";
const WHY_THE_SMALL_TREE_HAS_FEWER_NAKS: &str = "The paper's NAKs, divided by its NAKs per loss, \
    give about 1080 losses with a probe every second and 300 with its own scheme. So nearly all of \
    its gain comes from losing fewer packets. weir's receivers lose fewer than either, and about \
    as many under every scheme, so they send fewer NAKs and gain nothing. Why the paper's losses \
    differ so much is not known.";
const WHY_THE_LARGE_TREE_HAS_FEWER_NAKS: &str = "The paper's NAKs, divided by its NAKs per loss, \
    give about 20,400 losses with probes and 14,200 with its own scheme. weir's receivers lose far \
    fewer than either, and about as many under both. The cause is not known; the protocol differs, \
    and the core of the tree is our guess.";
const WHY_NAKS_PER_LOSS_DIFFER: &str = "A receiver asks again when the confirmation of its NAK or \
    the repair is late, and both have to cross the congested link. How often that happens depends on \
    timers whose values the paper does not give. Which difference matters is not known.";
const WHY_NO_REPAIR_IS_NEEDLESS: &str = "weir merges repeated NAKs, and sends a repair once down \
    each branch that has asked for it. So a timer that fires early causes next to no needless \
    repairs under any scheme, and a ratio of two such values says nothing.";
const WHY_THE_DELAY_DIFFERS: &str = "weir's estimates of srcRTT do come nearer to the truth on \
    repairs, but that speeds up its repairs little or not at all. The cause is not known. A repair has to queue \
    for the congested link whatever the timers say, and the paper's protocol and timers differ.";
const WHY_THE_SMALL_TREE_HAS_FEWER_PROBES: &str = "In 40 s the paper counts 83, 44 and 14 probes \
    from each receiver, which is three to six more than the intervals give. weir sends just the 80, \
    40 and 8, so the difference matters most at the longest interval.";
const WHY_THE_LARGE_TREE_HAS_FEWER_PROBES: &str = "126 nodes that each probe once a second for \
    50 s make 12,600 packets with the answers, which is what weir sends. Why the paper counts almost \
    twice as many is not known.";

/// The paper's Table 5, on the tree with four receivers.
pub(super) const SMALL_TREE: [Claim; 6] = [
    Claim {
        measure: THROUGHPUT,
        every_half_second: Some(468.8),
        every_second: 511.7,
        every_five_seconds: Some(503.2),
        on_repairs: 517.6,
        reason: WHY_THROUGHPUT_DIFFERS,
    },
    Claim {
        measure: NAKS,
        every_half_second: Some(1042.0),
        every_second: 1076.0,
        every_five_seconds: Some(776.0),
        on_repairs: 278.0,
        reason: WHY_THE_SMALL_TREE_HAS_FEWER_NAKS,
    },
    Claim {
        measure: NAKS_PER_LOSS,
        every_half_second: Some(1.715),
        every_second: 0.995,
        every_five_seconds: Some(1.833),
        on_repairs: 0.913,
        reason: WHY_NAKS_PER_LOSS_DIFFER,
    },
    Claim {
        measure: NEEDLESS_REPAIRS,
        every_half_second: Some(0.05),
        every_second: 0.061,
        every_five_seconds: Some(0.097),
        on_repairs: 0.019,
        reason: WHY_NO_REPAIR_IS_NEEDLESS,
    },
    Claim {
        measure: REPAIR_DELAY,
        every_half_second: Some(3.352),
        every_second: 3.082,
        every_five_seconds: Some(2.851),
        on_repairs: 1.558,
        reason: WHY_THE_DELAY_DIFFERS,
    },
    Claim {
        measure: PROBES,
        every_half_second: Some(1328.0),
        every_second: 704.0,
        every_five_seconds: Some(224.0),
        on_repairs: 48.0,
        reason: WHY_THE_SMALL_TREE_HAS_FEWER_PROBES,
    },
];

/// The paper's Table 6, on the tree with 96 receivers.
pub(super) const LARGE_TREE: [Claim; 6] = [
    Claim {
        measure: THROUGHPUT,
        every_half_second: None,
        every_second: 456.3,
        every_five_seconds: None,
        on_repairs: 435.3,
        reason: WHY_THROUGHPUT_DIFFERS,
    },
    Claim {
        measure: NAKS,
        every_half_second: None,
        every_second: 27164.0,
        every_five_seconds: None,
        on_repairs: 18323.0,
        reason: WHY_THE_LARGE_TREE_HAS_FEWER_NAKS,
    },
    Claim {
        measure: NAKS_PER_LOSS,
        every_half_second: None,
        every_second: 1.33,
        every_five_seconds: None,
        on_repairs: 1.29,
        reason: WHY_NAKS_PER_LOSS_DIFFER,
    },
    Claim {
        measure: NEEDLESS_REPAIRS,
        every_half_second: None,
        every_second: 0.108,
        every_five_seconds: None,
        on_repairs: 0.075,
        reason: WHY_NO_REPAIR_IS_NEEDLESS,
    },
    Claim {
        measure: REPAIR_DELAY,
        every_half_second: None,
        every_second: 3.179,
        every_five_seconds: None,
        on_repairs: 2.911,
        reason: WHY_THE_DELAY_DIFFERS,
    },
    Claim {
        measure: PROBES,
        every_half_second: None,
        every_second: 23892.0,
        every_five_seconds: None,
        on_repairs: 786.0,
        reason: WHY_THE_LARGE_TREE_HAS_FEWER_PROBES,
    },
];
