//! weir's state machines and wire formats. Nothing here does I/O or reads a clock.
//!
//! Input goes to `handle_*` methods along with the time, and what must happen next comes out of
//! `poll_*` methods. The daemon and the simulator drive the same machines.

mod action;
mod address;
pub mod channel;
mod compat;
pub mod controller;
mod decision;
pub mod frame;
mod latest;
pub mod layered;
pub mod link;
pub mod membership;
mod meter;
pub mod ordered;
mod pacer;
mod parse;
mod policy;
mod port;
pub mod priority;
pub mod programs;
pub mod quality;
pub mod repair;
mod rtcp;
mod signing;

#[expect(deprecated, reason = "a released name keeps its path")]
#[doc(hidden)]
pub use self::compat::{Malformed, router};
pub use self::parse::{Format, ParseError};
pub use self::policy::Policy;
