//! What each topic of `weir show` has to provide.

use anyhow::Result;

use super::filter::Filterable;
use crate::control::report::Entry;
use crate::status::RouterStatus;

/// A kind of entry that can be collected from a router's status and laid out as a table.
pub trait Listing: Entry + Filterable {
    const HEADINGS: &[&str];
    /// What is printed in place of a table without rows.
    const IF_EMPTY: &str;

    /// All entries of this kind, in the order in which they are shown.
    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>>;
    /// The rows of the table that show this entry, with a cell for each heading.
    fn rows(&self) -> Vec<Vec<String>>;
}
