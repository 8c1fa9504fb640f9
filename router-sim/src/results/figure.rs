//! weir's own measured values, with their targets.

use std::fmt;

/// The fraction of a recorded value by which a new one may be worse. The simulator is seeded, so a
/// value moves only when the code changes.
pub const SLACK: f64 = 0.05;

/// A bound that weir has set itself for a measured value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    /// The value has to equal this number.
    Exactly(f64),
    /// The value may not exceed this number.
    AtMost(f64),
    /// The value may not be under this number.
    AtLeast(f64),
    /// The value has to lie from the first number to the second.
    Between(f64, f64),
}

impl Target {
    /// Whether `value` meets the target. A failed measurement, which is not a number, meets none.
    pub fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::Exactly(wanted) => value == wanted,
            Self::AtMost(most) => value <= most,
            Self::AtLeast(least) => value >= least,
            Self::Between(least, most) => (least..=most).contains(&value),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exactly(wanted) => write!(f, "= {wanted}"),
            Self::AtMost(most) => write!(f, "≤ {most}"),
            Self::AtLeast(least) => write!(f, "≥ {least}"),
            Self::Between(least, most) => write!(f, "{least} to {most}"),
        }
    }
}

/// Which of two values of a measure is the better.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Better {
    Lower,
    Higher,
    Nearer { ideal: f64 },
    Neither,
}

/// A quantity that an experiment measures, and the direction in which it improves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Measure {
    /// The quantity's name in a table, with its unit.
    pub name: &'static str,
    better: Better,
}

impl Measure {
    /// A quantity of which less is better, such as loss.
    pub const fn cost(name: &'static str) -> Self {
        Self { name, better: Better::Lower }
    }

    /// A quantity of which more is better, such as throughput.
    pub const fn benefit(name: &'static str) -> Self {
        Self { name, better: Better::Higher }
    }

    /// A quantity that is the better the nearer it is to `ideal`, such as a ratio of fair shares.
    pub const fn ideally(ideal: f64, name: &'static str) -> Self {
        Self { name, better: Better::Nearer { ideal } }
    }

    /// A quantity that only describes the run, so that no value of it is worse than another.
    pub const fn descriptive(name: &'static str) -> Self {
        Self { name, better: Better::Neither }
    }

    /// Whether `value` is worse than `recorded` by more than [`SLACK`]. A failed measurement,
    /// which is not a number, is worse than any recorded number.
    pub(super) fn has_worsened(self, value: f64, recorded: f64) -> bool {
        let value = rounded(value);
        let worsening = match self.better {
            Better::Lower => value - recorded,
            Better::Higher => recorded - value,
            Better::Nearer { ideal } => (value - ideal).abs() - (recorded - ideal).abs(),
            Better::Neither => 0.0,
        };
        !recorded.is_nan() && (value.is_nan() || worsening > SLACK * recorded.abs())
    }
}

/// Rounds to three significant digits, but keeps all whole digits and at most four decimals.
fn rounded(value: f64) -> f64 {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 4.0);
    let scale = 10_f64.powi(decimals as i32);
    // Adding zero turns a negative zero into a positive one.
    (value * scale).round() / scale + 0.0
}

/// Writes a measured value as tables show it. A dash stands for a value that is not a number.
pub(super) fn format_value(value: f64) -> String {
    if value.is_nan() { "-".into() } else { rounded(value).to_string() }
}

/// One measured value of weir's, which fills one cell of a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Figure {
    /// The heading of the cell's column, which names the variant that was run.
    pub column: String,
    /// The value, or not a number if the measurement has failed or does not apply.
    pub value: f64,
    /// The bound that weir has set itself for the value, if there is one.
    pub target: Option<Target>,
}

impl Figure {
    /// Whether the figure has a target and does not meet it.
    pub fn misses_target(&self) -> bool {
        self.target.is_some_and(|target| !target.is_met_by(self.value))
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format_value(self.value))?;
        if let Some(target) = self.target {
            write!(f, " ({target})")?;
        }
        if self.misses_target() { f.write_str(" MISS") } else { Ok(()) }
    }
}

/// One line of a table: one measure of one experiment, in each variant that was run.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    /// A short name for the set-up.
    pub experiment: String,
    /// The quantity that all figures of the row state.
    pub measure: Measure,
    /// The row's cells, from left to right.
    pub figures: Vec<Figure>,
}

impl Row {
    /// Makes a row without targets from each column's heading and value.
    pub fn new(
        experiment: &str,
        measure: Measure,
        cells: impl IntoIterator<Item = (impl ToString, f64)>,
    ) -> Self {
        let figures = cells
            .into_iter()
            .map(|(column, value)| Figure { column: column.to_string(), value, target: None })
            .collect();
        Self { experiment: experiment.into(), measure, figures }
    }

    /// Sets the target of the figure under the heading `column`, and panics if there is none.
    #[must_use]
    pub fn with_target(mut self, column: &str, target: Target) -> Self {
        let index = self.index_of(column);
        self.figures[index].target = Some(target);
        self
    }

    /// Sets one target for every figure of the row.
    #[must_use]
    pub fn with_target_for_all(mut self, target: Target) -> Self {
        self.figures.iter_mut().for_each(|figure| figure.target = Some(target));
        self
    }

    /// Returns the value under the heading `column`, and panics if there is none.
    pub fn value(&self, column: &str) -> f64 {
        self.figures[self.index_of(column)].value
    }

    fn index_of(&self, column: &str) -> usize {
        let index = self.figures.iter().position(|figure| figure.column == column);
        index.expect("an experiment names only the columns that it has made")
    }
}
