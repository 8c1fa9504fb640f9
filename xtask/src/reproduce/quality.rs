//! `cargo xtask reproduce quality`.

use router_sim::quality::experiments::{self, COLUMNS};
use router_sim::results::Outcome;

use super::table;

pub fn run(seed: u64) -> Vec<Outcome> {
    eprintln!("Simulating");
    let outcomes =
        [experiments::one_link(seed), experiments::four_links(seed, 300.0, 900.0)].concat();
    println!("\nIn the simulator (tolerances in brackets):\n");
    table::print_beside_published(&COLUMNS, &outcomes);
    outcomes
}
