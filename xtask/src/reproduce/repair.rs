//! `cargo xtask reproduce repair`.

use router_sim::repair::experiments::{self, RECEIVERS, SCHEMES};
use router_sim::results::Outcome;

use super::table;

const SEEDS: u64 = 5;

pub fn run(seed: u64) -> Vec<Outcome> {
    eprintln!("Simulating");
    let seeds = seed..=seed.saturating_add(SEEDS - 1);
    let trees = [experiments::small_tree(seeds.clone()), experiments::large_tree(seeds)];
    println!(
        "\nProbing at intervals, and measuring on repairs; over {SEEDS} seeds (tolerances in brackets):\n"
    );
    table::print_beside_published(&SCHEMES, &trees);
    let growth = [experiments::growth(seed)];
    println!("\nBy the number of receivers:\n");
    table::print(&RECEIVERS, &growth, table::figures);
    trees.into_iter().chain(growth).collect()
}
