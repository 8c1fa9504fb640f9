//! Sets of three films on one link, at equal rates through a bridge and at weir's rates.

use std::path::Path;

use anyhow::{Result, ensure};
use testbed::sharing::{Comparison, FilmSet, Outcome};

use crate::markdown;

/// Sends each set `runs` times, prints the run in which its films lie furthest apart, and fails if any
/// run misses a target.
pub fn run(weir: &Path, runs: usize) -> Result<()> {
    let (mut worst, mut misses) = (Vec::new(), Vec::new());
    for set in [FilmSet::STEADY, FilmSet::CHANGING, FilmSet::HELD_OUT] {
        eprintln!("Sending the set \"{}\"", set.name);
        let all = (0..runs).map(|_| set.compare(weir)).collect::<Result<Vec<_>>>()?;
        misses.extend(all.iter().flat_map(Comparison::misses));
        worst
            .extend(all.into_iter().max_by(|a, b| a.shared.spread().total_cmp(&b.shared.spread())));
    }
    print(&worst);
    ensure!(misses.is_empty(), "these targets are missed:\n{}", misses.join("\n"));
    Ok(())
}

/// Prints a table with a row for each film of the `comparisons`, and one that sums up each set.
pub fn print(comparisons: &[Comparison]) {
    let mut rows = Vec::new();
    for Comparison { set, equal, shared } in comparisons {
        let mut title = format!("{}, {} kbit/s", set.name, set.kilobits);
        let mut row = |name: String, cell: &dyn Fn(&Outcome) -> String| {
            rows.push(vec![std::mem::take(&mut title), name, cell(equal), cell(shared)]);
        };
        for (index, film) in set.films.iter().enumerate() {
            row(film.name(), &|it| format!("{:.1}", it.films[index].psnr));
        }
        row("best less worst; missing frames".into(), &|it| {
            format!("{:.1}; {}", it.spread(), it.missing_frames())
        });
    }
    println!("PSNR in dB, as ffmpeg measures it at the receiver:\n");
    markdown::print(&["set", "film", "equal rates, bridge", "weir"], rows.into_iter());
}
