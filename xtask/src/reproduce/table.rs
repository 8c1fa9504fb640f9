//! Tables of figures.

use router_sim::results::{Outcome, Row};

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
    let headings =
        ["experiment", "measure"].iter().chain(headings).map(ToString::to_string).collect();
    let mut lines: Vec<Vec<String>> = vec![headings];
    for (index, row) in rows.iter().enumerate() {
        let is_first = index == 0 || rows[index - 1].experiment != row.experiment;
        let start = [if is_first { row.experiment } else { "" }, row.measure];
        let cells = start.map(String::from).into_iter().chain(cells(row));
        lines.push(cells.chain(std::iter::repeat(String::new())).take(lines[0].len()).collect());
    }
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..lines[0].len()).map(width).collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    for line in lines {
        let cells: Vec<_> =
            line.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        println!("| {} |", cells.join(" | "));
    }
}
