//! `docs/experiments.md` as the record of weir's values.
//!
//! The page holds what `cargo xtask reproduce` prints, in named blocks between two HTML comments.
//! New results are checked against those blocks, so the manual and the check cannot disagree.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use super::figure::format_value;
use super::findings::{Findings, MARK_COLUMN, REPRODUCED, comparison_cell, figure_cell};
use super::markdown::{self, CellName};
use super::published::{Comparison, Mark};

/// The path of the page that records the results, from the workspace's directory.
pub const PAGE: &str = "docs/experiments.md";
/// The simulator's seed in the runs that the page records.
pub const RECORDED_SEED: u64 = 1;

const BLOCK_END: &str = "<!-- end of the output -->";
const CURE: &str = "if that is intended, run `cargo xtask reproduce --record`";

/// Finds the text of the block called `name` in `page`, or says which comments the page lacks.
fn find_block(page: &str, name: &str) -> Result<Range<usize>, String> {
    let opening = format!("<!-- output of reproduce: {name} -->\n");
    let find = || {
        let start = page.find(&opening)? + opening.len();
        Some(start..start + page[start..].find(BLOCK_END)?)
    };
    find().ok_or_else(|| format!("{PAGE} needs the lines {} and {BLOCK_END}", opening.trim_end()))
}

/// Puts `findings` into the block called `name` of `page`. It is an error if there is no such block.
pub fn replace_block(page: &mut String, name: &str, findings: &Findings) -> Result<(), String> {
    page.replace_range(find_block(page, name)?, &format!("{findings}\n"));
    Ok(())
}

/// How many of some published figures are reproduced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The number of figures that are reproduced.
    pub reproduced: usize,
    /// The number of all figures.
    pub published: usize,
}

impl Tally {
    /// Counts the marks of `comparisons`.
    pub fn of<'a>(comparisons: impl IntoIterator<Item = &'a Comparison>) -> Self {
        Self::count(comparisons.into_iter().map(|it| it.mark() == Some(Mark::Reproduced)))
    }

    fn count(are_reproduced: impl Iterator<Item = bool>) -> Self {
        are_reproduced.fold(Self::default(), |sum, is_reproduced| Self {
            reproduced: sum.reproduced + usize::from(is_reproduced),
            published: sum.published + 1,
        })
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} published figures are reproduced", self.reproduced, self.published)
    }
}

/// The values and marks that the page records.
#[derive(Debug)]
pub struct Recorded(BTreeMap<CellName, String>);

impl Recorded {
    /// Reads the block called `name` of `page`. It is an error if there is no such block.
    pub fn read(page: &str, name: &str) -> Result<Self, String> {
        Ok(Self(markdown::read(&page[find_block(page, name)?])))
    }

    /// Counts the marks in all blocks of `page`.
    pub fn tally(page: &str) -> Tally {
        let cells = markdown::read(page).into_iter();
        let marks = cells.filter(|(name, _)| name.column == MARK_COLUMN);
        Tally::count(marks.map(|(_, mark)| mark == REPRODUCED))
    }

    /// Describes each way in which `findings` are worse than the record: a value that has worsened
    /// by more than the slack, a figure that is no longer reproduced, or a result that is not recorded.
    pub fn regressions(&self, findings: &Findings) -> Vec<String> {
        let mut regressions = Vec::new();
        let mut report = |name: &CellName, what: &str| {
            regressions.push(format!("{name}: {what}; {CURE}"));
        };
        for row in findings.rows() {
            for figure in &row.figures {
                let name = figure_cell(row, figure);
                match self.value(&name) {
                    None => report(&name, &format!("{PAGE} records no value")),
                    Some(old) if row.measure.has_worsened(figure.value, old) => {
                        let new = format_value(figure.value);
                        report(&name, &format!("{new} is worse than the recorded {old}"));
                    }
                    Some(_) => {}
                }
            }
        }
        for comparison in &findings.comparisons {
            let name = comparison_cell(comparison, MARK_COLUMN);
            match self.0.get(&name) {
                None => report(&name, &format!("{PAGE} records no mark")),
                Some(old) if old == REPRODUCED && comparison.mark() != Some(Mark::Reproduced) => {
                    report(&name, "the figure is no longer reproduced");
                }
                Some(_) => {}
            }
        }
        regressions
    }

    /// Returns the number with which a cell starts. A dash is read as not a number.
    fn value(&self, name: &CellName) -> Option<f64> {
        match self.0.get(name)?.split(' ').next()? {
            "-" => Some(f64::NAN),
            number => number.parse().ok(),
        }
    }
}

/// Reads a file of the workspace.
#[cfg(test)]
pub(super) fn read_file(path: &str) -> String {
    std::fs::read_to_string(format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Runs `experiment`, and fails wherever `cargo xtask reproduce` would for the page's block `name`.
#[cfg(test)]
pub(crate) fn assert_no_faults(name: &str, experiment: fn(u64) -> Findings) {
    let (recorded, findings) =
        (Recorded::read(&read_file(PAGE), name).unwrap(), experiment(RECORDED_SEED));
    assert!(findings.rows().next().is_some(), "the experiment has measured nothing");
    let faults =
        [findings.unmarked(), findings.missed_targets(), recorded.regressions(&findings)].concat();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
