//! `cargo xtask reproduce priority`.

use router_sim::priority::experiments::{self, COLUMNS, SIZES};
use router_sim::results::Outcome;

use super::table;

pub fn run(seed: u64) -> Vec<Outcome> {
    eprintln!("Simulating");
    let outcomes = SIZES.map(|packets| experiments::uneven_tree(seed, packets));
    println!("\nThe first three columns are under `stepwise` (tolerances in brackets):\n");
    table::print_beside_published(&COLUMNS, &outcomes);
    outcomes.into()
}
