//! Tables of figures.

use router_sim::results::{Outcome, Row};

use crate::markdown;

/// Prints what the paper says, and our figures under these headings.
pub fn print_beside_published(headings: &[&str], outcomes: &[Outcome]) {
    let cells = |row: &Row| [row.published.into()].into_iter().chain(figures(row)).collect();
    print(&[&["published"], headings].concat(), outcomes, cells);
}

pub fn figures(row: &Row) -> Vec<String> {
    row.figures.iter().map(ToString::to_string).collect()
}

/// Prints a Markdown table. An experiment's name stands in its first row only.
pub fn print(headings: &[&str], outcomes: &[Outcome], cells: impl Fn(&Row) -> Vec<String>) {
    let rows: Vec<_> = super::rows(outcomes).collect();
    let line = |(index, row): (usize, &&Row)| {
        let is_first = index == 0 || rows[index - 1].experiment != row.experiment;
        let start = [if is_first { row.experiment } else { "" }, row.measure];
        start.map(String::from).into_iter().chain(cells(row)).collect()
    };
    markdown::print(
        &[&["experiment", "measure"], headings].concat(),
        rows.iter().enumerate().map(line),
    );
}
