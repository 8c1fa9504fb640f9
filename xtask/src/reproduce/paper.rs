//! The five papers, and the simulated experiments that belong to each.

use clap::ValueEnum;
use router_sim::results::Findings;
use router_sim::{layered, ordered, priority, quality, repair};

/// A paper, named after the mechanism of weir that follows it.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Paper {
    /// Nakauchi, Morikawa and Aoyama, on thinning layered video
    Layered,
    /// Moritani and Atsumi, on measuring round trips on the repair traffic
    Repair,
    /// Qi and Tokuda, on dropping a file's packets by priority
    Priority,
    /// Nguyen, Kobayashi, Yamaoka and Sakai, on equal picture quality
    Quality,
    /// Hosoya, Mizuno and Sato, on congestion control for ordered multicast
    Ordered,
}

impl Paper {
    /// Returns the name of the paper's picture, and of its block on the page of experiments.
    pub fn name(self) -> &'static str {
        match self {
            Self::Layered => "layered",
            Self::Repair => "repair",
            Self::Priority => "priority",
            Self::Quality => "quality",
            Self::Ordered => "ordered",
        }
    }

    /// Runs all of the paper's experiments in the simulator.
    pub fn simulate(self, seed: u64) -> Findings {
        let experiments: &[fn(u64) -> Findings] = match self {
            Self::Layered => &layered::experiments::ALL,
            Self::Repair => &repair::experiments::ALL,
            Self::Priority => &priority::experiments::ALL,
            Self::Quality => &quality::experiments::ALL,
            Self::Ordered => &ordered::experiments::ALL,
        };
        experiments.iter().map(|experiment| experiment(seed)).collect()
    }
}
