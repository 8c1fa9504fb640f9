//! `cargo xtask reproduce ordered`.

use router_sim::ordered::experiments::{self, CONTROLS, DOMAINS, Narrowing};
use router_sim::results::Outcome;

use super::table;

const SIZES: [(&str, usize); 3] =
    [("16 members", 16), ("100 members", 100), ("1000 members", 1000)];

pub fn run(seed: u64) -> Vec<Outcome> {
    eprintln!("Simulating");
    let congestion = [Narrowing::Near, Narrowing::Far].map(|it| experiments::congestion(seed, it));
    println!("\nBy congestion control (tolerances in brackets):\n");
    table::print(&CONTROLS, &congestion, table::figures);
    let storms = [experiments::storms(seed, 1000)];
    println!();
    table::print(&["in 1000 runs"], &storms, table::figures);
    let scale = [experiments::scale(seed, &SIZES)];
    println!("\nBy the number of domains:\n");
    let domains = DOMAINS.map(|count| count.to_string());
    table::print(&domains.each_ref().map(String::as_str), &scale, table::figures);
    congestion.into_iter().chain(storms).chain(scale).collect()
}
