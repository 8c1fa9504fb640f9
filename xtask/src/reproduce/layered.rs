//! `cargo xtask reproduce layered`.

use std::path::Path;

use anyhow::Result;
use router_sim::layered::{Scenario, experiments};
use router_sim::results::{Figure, Outcome};

use super::{rows, table};

/// With `weir`, two of the experiments run in the kernel too.
pub fn run(seed: u64, weir: Option<&Path>) -> Result<Vec<Outcome>> {
    // These come first, while nothing else keeps the machine busy.
    let real = weir.map(in_the_kernel).transpose()?.unwrap_or_default();
    eprintln!("Simulating");
    let simulated = experiments::ALL.map(|experiment| experiment(seed));
    println!("\nIn the simulator (tolerances in brackets):\n");
    table::print_beside_published(&["stepwise", "direct"], &simulated);
    if !real.is_empty() {
        print_real(&real, &simulated);
    }
    Ok(simulated
        .into_iter()
        .chain(real.into_iter().map(|it| Outcome { plot: None, ..it }))
        .collect())
}

/// The two experiments that also run on the real data plane, with shorter waits.
fn in_the_kernel(weir: &Path) -> Result<Vec<Outcome>> {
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
    let outcomes = vec![
        experiments::cross_traffic(10.0, &mut run),
        experiments::second_stream(6.0, 30.0, &mut run),
    ];
    failure.map_or(Ok(outcomes), Err)
}

fn print_real(real: &[Outcome], simulated: &[Outcome]) {
    println!("\nIn the kernel, and that less the simulator's figure:\n");
    table::print(&["stepwise", "difference", "direct", "difference"], real, |row| {
        let twin =
            rows(simulated).find(|it| (it.experiment, it.measure) == (row.experiment, row.measure));
        let cells = |(real, simulated): (&Figure, &Figure)| {
            [
                real.to_string(),
                format!("{:+}", ((real.value - simulated.value) * 100.0).round() / 100.0 + 0.0),
            ]
        };
        row.figures
            .iter()
            .zip(twin.into_iter().flat_map(|it| &it.figures))
            .flat_map(cells)
            .collect()
    });
}
