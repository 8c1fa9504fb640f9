//! Writing and reading the Markdown tables of results.
//!
//! The first two columns of every table name the experiment and the measure. An experiment's name
//! stands in the first of its rows only.

use std::collections::BTreeMap;

/// The place of a cell among the tables of one paper.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CellName {
    pub(super) experiment: String,
    pub(super) measure: String,
    pub(super) column: String,
}

impl std::fmt::Display for CellName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} / {} / {}", self.experiment, self.measure, self.column)
    }
}

/// Writes `cells` as a table. Rows and columns come in the order in which cells first name them.
pub(super) fn write(cells: &[(CellName, String)]) -> String {
    let mut headings = vec!["experiment", "measure"];
    for (name, _) in cells {
        if !headings.contains(&name.column.as_str()) {
            headings.push(&name.column);
        }
    }
    let mut lines = vec![headings.clone(), vec!["---"; headings.len()]];
    let mut previous = "";
    for row in
        cells.chunk_by(|(a, _), (b, _)| a.experiment == b.experiment && a.measure == b.measure)
    {
        let (CellName { experiment, measure, .. }, _) = &row[0];
        let text_under = |heading: &&str| {
            row.iter().find(|(name, _)| name.column == *heading).map_or("", |(_, text)| text)
        };
        let start = [if experiment == previous { "" } else { experiment }, measure];
        lines.push(
            start.into_iter().chain(headings[start.len()..].iter().map(text_under)).collect(),
        );
        previous = experiment;
    }
    align_table(&lines)
}

/// Writes `lines` of equally many cells as the rows of a Markdown table, with aligned columns.
pub fn align_table(lines: &[Vec<impl AsRef<str>>]) -> String {
    let width = |column: usize| lines.iter().map(|it| it[column].as_ref().chars().count()).max();
    let widths: Vec<_> = (0..lines.first().map_or(0, Vec::len)).filter_map(width).collect();
    let padded = |line: &Vec<_>| {
        let cells = line.iter().map(AsRef::<str>::as_ref).zip(&widths);
        let cells: Vec<_> = cells.map(|(cell, &width)| format!("{cell:width$}")).collect();
        format!("| {} |\n", cells.join(" | "))
    };
    lines.iter().map(padded).collect()
}

/// Reads the cells of all tables in `text` that [`write`] has written.
pub(super) fn read(text: &str) -> BTreeMap<CellName, String> {
    let (mut cells, mut headings, mut experiment) = (BTreeMap::new(), Vec::new(), "");
    for line in text.lines().filter_map(|line| line.strip_prefix('|')?.strip_suffix('|')) {
        match &line.split('|').map(str::trim).collect::<Vec<_>>()[..] {
            ["experiment", "measure", columns @ ..] => headings = columns.to_vec(),
            ["---", ..] | [] | [_] => {}
            [first, measure, texts @ ..] => {
                experiment = if first.is_empty() { experiment } else { first };
                for (&column, &text) in headings.iter().zip(texts) {
                    let name = CellName {
                        experiment: experiment.into(),
                        measure: (*measure).into(),
                        column: column.into(),
                    };
                    cells.insert(name, text.into());
                }
            }
        }
    }
    cells
}
