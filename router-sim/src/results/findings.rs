//! All that one or more experiments have found, and the text that shows it.

use std::fmt;

use super::figure::{Figure, Row, format_value};
use super::markdown::{self, CellName};
use super::plot::Plot;
use super::published::{Comparison, Mark};

/// The heading of the column that holds each published figure's mark.
pub(super) const MARK_COLUMN: &str = "mark";
/// The text of a mark that says that a figure is reproduced.
pub(super) const REPRODUCED: &str = "reproduced";

/// A table of weir's own values.
#[derive(Clone, Debug, PartialEq)]
pub struct Table {
    /// The sentence above the table, which says what its columns are.
    pub caption: &'static str,
    /// The table's lines, from the top down.
    pub rows: Vec<Row>,
}

/// The results of one experiment, or of several when collected from an iterator.
///
/// Displaying them gives Markdown: the published figures with their marks, the reasons for those
/// that are not reproduced, and then weir's own values.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Findings {
    /// The published figures, each beside weir's value.
    pub comparisons: Vec<Comparison>,
    /// weir's own values.
    pub tables: Vec<Table>,
    /// The curves to draw.
    pub plots: Vec<Plot>,
}

impl FromIterator<Self> for Findings {
    /// Joins the findings of several experiments. Tables with one caption become one table.
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let mut all = Self::default();
        for part in parts {
            all.comparisons.extend(part.comparisons);
            all.plots.extend(part.plots);
            for table in part.tables {
                match all.tables.iter_mut().find(|it| it.caption == table.caption) {
                    Some(earlier) => earlier.rows.extend(table.rows),
                    None => all.tables.push(table),
                }
            }
        }
        all
    }
}

impl Findings {
    /// Returns the rows of all tables of weir's own values.
    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        self.tables.iter().flat_map(|table| &table.rows)
    }

    /// Describes each of weir's own values that misses its target.
    pub fn missed_targets(&self) -> Vec<String> {
        let of_row = |row: &Row| {
            let misses = row.figures.iter().filter(|figure| figure.misses_target());
            misses.map(|it| format!("{}: {it}", figure_cell(row, it))).collect::<Vec<_>>()
        };
        self.rows().flat_map(of_row).collect()
    }

    /// Describes each published figure that is not reproduced and has no reason.
    pub fn unmarked(&self) -> Vec<String> {
        let describe = |it: &Comparison| {
            format!(
                "{} / {}: {} does not reproduce {}, and no reason is given; add one to the experiment",
                it.experiment,
                it.measure,
                format_value(it.measured),
                it.published
            )
        };
        self.comparisons.iter().filter(|it| it.mark().is_none()).map(describe).collect()
    }

    fn write_comparisons(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut cells, mut reasons) = (Vec::new(), Vec::new());
        for comparison in &self.comparisons {
            let mark = match comparison.mark() {
                Some(Mark::Reproduced) => REPRODUCED.into(),
                Some(Mark::NotReproduced { reason }) => {
                    let earlier = reasons.iter().position(|&it| it == reason);
                    reasons.extend(earlier.is_none().then_some(reason));
                    format!("not reproduced ({})", earlier.map_or(reasons.len(), |it| it + 1))
                }
                None => "not reproduced, NO REASON".into(),
            };
            cells.extend([
                (comparison_cell(comparison, "published"), comparison.published.to_string()),
                (comparison_cell(comparison, "weir"), format_value(comparison.measured)),
                (comparison_cell(comparison, MARK_COLUMN), mark),
            ]);
        }
        write!(f, "\nThe published figures, beside weir's:\n\n{}", markdown::write(&cells))?;
        if !reasons.is_empty() {
            f.write_str("\nWhy figures are not reproduced:\n\n")?;
        }
        (1..).zip(reasons).try_for_each(|(number, reason)| writeln!(f, "{number}. {reason}"))
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.comparisons.is_empty() {
            self.write_comparisons(f)?;
        }
        for Table { caption, rows } in &self.tables {
            let of_row = |row: &Row| {
                let cell = |figure| (figure_cell(row, figure), figure.to_string());
                row.figures.iter().map(cell).collect::<Vec<_>>()
            };
            let cells: Vec<_> = rows.iter().flat_map(of_row).collect();
            write!(f, "\n{caption}\n\n{}", markdown::write(&cells))?;
        }
        Ok(())
    }
}

/// Names the cell that shows `figure` in `row`.
pub(super) fn figure_cell(row: &Row, figure: &Figure) -> CellName {
    CellName {
        experiment: row.experiment.clone(),
        measure: row.measure.name.into(),
        column: figure.column.clone(),
    }
}

/// Names the cell under the heading `column` in the row that shows `comparison`.
pub(super) fn comparison_cell(comparison: &Comparison, column: &str) -> CellName {
    CellName {
        experiment: comparison.experiment.clone(),
        measure: comparison.measure.clone(),
        column: column.into(),
    }
}
