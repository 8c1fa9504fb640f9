//! The two experiments on layered multicast that also run on the real data plane.

use std::path::Path;

use anyhow::Result;
use router_sim::layered::{Scenario, experiments};
use router_sim::results::Findings;

/// The name of the block of the page of experiments that shows the runs in the kernel.
pub const BLOCK: &str = "layered in the kernel";

/// Runs both experiments in network namespaces with the binary `weir`, with shorter waits than in
/// the simulator. Only weir's own values are returned: the published figures are marked once, by the
/// seeded simulator.
pub fn run(weir: &Path) -> Result<Findings> {
    let mut failure = None;
    let mut run = |scenario: &Scenario| {
        let blank = vec![Default::default(); scenario.streams.len()];
        if failure.is_some() {
            return blank;
        }
        eprintln!(
            "Running {} s in network namespaces, with {}",
            scenario.end,
            scenario.policy.name()
        );
        testbed::dumbbell::run(weir, scenario).unwrap_or_else(|error| {
            failure = Some(error);
            blank
        })
    };
    let both = [
        experiments::cross_traffic(10.0, &mut run),
        experiments::second_stream(6.0..36.0, &mut run),
    ];
    let Findings { tables, .. } = both.into_iter().collect();
    failure.map_or(Ok(Findings { tables, ..Findings::default() }), Err)
}
