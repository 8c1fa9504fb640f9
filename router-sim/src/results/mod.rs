//! What an experiment yields, and how that is judged.
//!
//! An experiment yields [`Findings`]. A figure that a paper has published is set beside weir's in a
//! [`Comparison`], and is marked as reproduced or not. Each of weir's own values is a [`Figure`],
//! which has to meet its target and may not be worse than `docs/experiments.md` records.

mod figure;
mod findings;
mod markdown;
mod page;
mod plot;
mod published;

pub use self::figure::{Figure, Measure, Row, SLACK, Target};
pub use self::findings::{Findings, Table};
pub use self::markdown::align_table;
#[cfg(test)]
pub(crate) use self::page::assert_no_faults;
pub use self::page::{PAGE, RECORDED_SEED, Recorded, Tally, replace_block};
pub use self::plot::{Axes, Curve, Plot};
pub use self::published::{Comparison, Mark, Published, TOLERANCE};

#[cfg(test)]
mod tests;
