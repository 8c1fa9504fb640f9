//! The table of a benchmark that plays clips across narrow links.

use anyhow::{Result, ensure};
use testbed::{Encoder, Footage};

use crate::markdown;

/// The title of a table of frames.
pub const FRAMES: &str =
    "Intact/damaged frames through weir, of the most that dropping can give; through a bridge";

/// One clip, with a cell for each link.
pub struct Row<Cell> {
    pub footage: Footage,
    pub encoder: Encoder,
    pub cells: Vec<Cell>,
}

/// Prints `rows` under a `title`. The links have these `percents` of each clip's rate.
pub fn print<Cell>(title: &str, percents: [u64; 3], rows: &[Row<Cell>], text: fn(&Cell) -> String) {
    println!("\n{title}\n");
    let row = |Row { footage, encoder, cells }: &Row<Cell>| {
        [footage.name().into(), encoder.name.into()]
            .into_iter()
            .chain(cells.iter().map(text))
            .collect()
    };
    let [first, second, third] = percents.map(|percent| format!("link at {percent}%"));
    markdown::print(&["clip", "encoder", &first, &second, &third], rows.iter().map(row));
}

/// Fails if any cell of `rows` misses its target.
pub fn require_targets<Cell>(rows: &[Row<Cell>], is_miss: fn(&Cell) -> bool) -> Result<()> {
    let cells = || rows.iter().flat_map(|row| &row.cells);
    let misses = cells().filter(|cell| is_miss(cell)).count();
    ensure!(misses == 0, "{misses} of {} cells miss their target", cells().count());
    Ok(())
}
