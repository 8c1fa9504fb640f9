//! What an experiment yields: figures with their tolerances, and curves to draw.

use std::fmt;
use std::ops::RangeInclusive;

/// A measured number, and where it has to lie.
#[derive(Clone, Debug, PartialEq)]
pub struct Figure {
    /// What was measured.
    pub value: f64,
    /// Infinite on a side with no limit; none for a figure that is only reported.
    pub tolerance: Option<RangeInclusive<f64>>,
}

impl Figure {
    /// Whether it lies where it has to. A measurement that failed, and is not a number, does not.
    pub fn holds(&self) -> bool {
        self.tolerance.as_ref().is_none_or(|tolerance| tolerance.contains(&self.value))
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.value.is_nan() && self.tolerance.is_none() {
            return f.write_str("-");
        }
        write!(f, "{}", (self.value * 100.0).round() / 100.0)?;
        match self.tolerance.clone().map(RangeInclusive::into_inner) {
            None => return Ok(()),
            Some((low, high)) if low == high => write!(f, " (= {low})")?,
            Some((low, high)) if low.is_infinite() => write!(f, " (≤ {high})")?,
            Some((low, high)) if high.is_infinite() => write!(f, " (≥ {low})")?,
            Some((low, high)) => write!(f, " ({low} to {high})")?,
        }
        if self.holds() { Ok(()) } else { f.write_str(" MISS") }
    }
}

/// One line of a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    /// The set-up.
    pub experiment: &'static str,
    /// What is measured, with its unit.
    pub measure: &'static str,
    /// What the paper says.
    pub published: &'static str,
    /// One for each column.
    pub figures: Vec<Figure>,
}

/// Curves on common axes.
#[derive(Clone, Debug, PartialEq)]
pub struct Plot {
    /// What it shows.
    pub title: &'static str,
    /// What runs along and up it.
    pub axes: [&'static str; 2],
    /// Each curve's name and points.
    pub curves: Vec<(String, Vec<(f64, f64)>)>,
}

/// The outcome of one experiment.
#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    /// Its figures.
    pub rows: Vec<Row>,
    /// Its picture.
    pub plot: Option<Plot>,
}

/// No more than `limit`.
pub fn at_most(limit: f64) -> Option<RangeInclusive<f64>> {
    Some(f64::NEG_INFINITY..=limit)
}

/// No less than `limit`.
pub fn at_least(limit: f64) -> Option<RangeInclusive<f64>> {
    Some(limit..=f64::INFINITY)
}

#[cfg(test)]
pub(crate) fn assert_holds(Outcome { mut rows, .. }: Outcome) {
    rows.retain(|row| !row.figures.iter().all(|figure| figure.holds()));
    assert_eq!(rows, []);
}
