//! Tables that read well in a terminal and in the docs.

use router_sim::results::align_table;

/// Prints a Markdown table with aligned columns. A row that is shorter than the headings ends in
/// empty cells.
pub fn print(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) {
    let mut lines = vec![headings.iter().map(ToString::to_string).collect::<Vec<_>>()];
    lines.push(vec!["---".into(); headings.len()]);
    lines.extend(rows);
    lines.iter_mut().for_each(|line| line.resize(headings.len(), String::new()));
    print!("{}", align_table(&lines));
}
