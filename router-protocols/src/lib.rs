//! weir's state machines and wire formats. Nothing here does I/O or reads a clock.
//!
//! Input goes to `handle_*` methods along with the time, and what must happen next comes out of
//! `poll_*` methods. The daemon and the simulator drive the same machines.

mod address;
mod compat;
pub mod frame;
pub mod layered;
pub mod link;
pub mod membership;
mod meter;
pub mod ordered;
mod pacer;
mod parse;
mod policy;
pub mod priority;
pub mod quality;
pub mod repair;
pub mod router;

#[expect(deprecated, reason = "a released name keeps its path")]
pub use self::compat::Malformed;
pub use self::parse::{Format, ParseError};
pub use self::policy::Policy;
