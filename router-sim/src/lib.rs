//! A network in virtual time, for the papers' experiments.
//!
//! Its routers run the verdicts of the kernel programs on real frames, under the state machines of
//! the daemon. A run depends on its seed alone.

pub mod host;
pub mod hostile;
pub mod layered;
pub mod network;
pub mod noise;
pub mod ordered;
pub mod priority;
pub mod quality;
pub mod repair;
pub mod results;
pub mod router;
pub mod tables;
mod tree;
