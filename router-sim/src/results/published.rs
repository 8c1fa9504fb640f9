//! The figures that the papers have published, and whether weir reproduces them.

use std::fmt;

use super::figure::Row;

/// The fraction of a published figure by which weir's value may differ and still reproduce it.
///
/// One tolerance holds for every figure. It is wider than the few percent that Moritani and Atsumi
/// put down to chance in their own runs. It is narrower than the saving of 18% that Qi and Tokuda
/// claim, so that a scheme without any effect cannot pass for theirs.
pub const TOLERANCE: f64 = 0.1;

/// Keeps floating-point error from deciding a value that lies exactly on the tolerance.
const ROUNDING_ERROR: f64 = 1e-9;

/// A figure as its paper states it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Published {
    /// The paper gives this number.
    Value(f64),
    /// The paper gives two numbers, and the figure is their quotient.
    Ratio {
        /// The number for the paper's own scheme.
        scheme: f64,
        /// The number for the scheme that the paper compares its own with.
        baseline: f64,
    },
    /// The paper gives this upper bound.
    AtMost(f64),
    /// The paper gives a range from the first number to the second.
    Between(f64, f64),
    /// The paper says that something occurs, and not how often.
    AboveZero,
}

impl Published {
    /// Whether `value` is within [`TOLERANCE`] of the published number, bound or range.
    fn is_reproduced_by(self, value: f64) -> bool {
        let (least, most) = match self {
            Self::Value(number) => (number, number),
            Self::Ratio { scheme, baseline } => (scheme / baseline, scheme / baseline),
            Self::AtMost(most) => (0.0, most),
            Self::Between(least, most) => (least, most),
            Self::AboveZero => return value > 0.0,
        };
        let tolerance = TOLERANCE + ROUNDING_ERROR;
        (least * (1.0 - tolerance)..=most * (1.0 + tolerance)).contains(&value)
    }
}

impl fmt::Display for Published {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Value(number) => write!(f, "{number}"),
            Self::Ratio { scheme, baseline } => {
                f.write_str(&super::figure::format_value(scheme / baseline))
            }
            Self::AtMost(most) => write!(f, "≤ {most}"),
            Self::Between(least, most) => write!(f, "{least} to {most}"),
            Self::AboveZero => f.write_str("more than 0"),
        }
    }
}

/// The verdict on a published figure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// weir's value is within [`TOLERANCE`] of the published figure.
    Reproduced,
    /// weir's value is further than [`TOLERANCE`] from the published figure.
    NotReproduced {
        /// Why the two differ, in whole sentences.
        reason: &'static str,
    },
}

/// A published figure beside the value that weir measures for it.
#[derive(Clone, Debug, PartialEq)]
pub struct Comparison {
    /// A short name for the set-up.
    pub experiment: String,
    /// The quantity with its unit, and the variant that was run.
    pub measure: String,
    /// The paper's figure.
    pub published: Published,
    /// weir's value.
    pub measured: f64,
    reason: Option<&'static str>,
}

impl Comparison {
    /// Compares the value of `row` under the heading `column` with a `published` figure.
    pub fn new(row: &Row, column: &str, published: Published) -> Self {
        Self {
            experiment: row.experiment.clone(),
            measure: format!("{}; {column}", row.measure.name),
            published,
            measured: row.value(column),
            reason: None,
        }
    }

    /// Gives the reason that is shown if the figure is not reproduced.
    #[must_use]
    pub fn differs_because(self, reason: &'static str) -> Self {
        Self { reason: Some(reason), ..self }
    }

    /// Returns the figure's mark. A figure that is not reproduced and has no reason has no mark,
    /// which fails `cargo xtask reproduce` and the tests.
    pub fn mark(&self) -> Option<Mark> {
        if self.published.is_reproduced_by(self.measured) {
            return Some(Mark::Reproduced);
        }
        self.reason.map(|reason| Mark::NotReproduced { reason })
    }
}
