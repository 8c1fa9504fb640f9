//! Tables that read well in a terminal and in the docs.

/// Prints a Markdown table with aligned columns. A row that is shorter than the headings ends in
/// empty cells.
pub fn print(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) {
    let mut lines = vec![headings.iter().map(ToString::to_string).collect::<Vec<_>>()];
    lines.extend(rows);
    lines.iter_mut().for_each(|line| line.resize(headings.len(), String::new()));
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..headings.len()).map(width).collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    for line in lines {
        let cells: Vec<_> =
            line.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        println!("| {} |", cells.join(" | "));
    }
}
