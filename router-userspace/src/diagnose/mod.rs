//! The reasoning behind `weir explain` and `weir doctor`: why traffic does not arrive, and what to do
//! about it.

mod codec;
mod doctor;
mod explanation;
mod offloads;
mod thinning;

pub use self::doctor::{ACTIONABLE_DROPS, Finding, OLDER_QUERIES_MEANING, Severity, examine};
pub use self::explanation::explain;
