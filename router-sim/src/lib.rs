//! A network in virtual time, for the papers' experiments.
//!
//! Its routers run the verdicts of the kernel programs on real frames, under the state machines of
//! the daemon. A run depends on its seed alone.

mod host;
pub mod hostile;
pub mod layered;
mod network;
mod noise;
pub mod ordered;
pub mod priority;
pub mod quality;
pub mod repair;
pub mod results;
mod router;
pub mod tables;
mod tree;
