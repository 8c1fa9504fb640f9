//! A network in virtual time, for the papers' experiments.
//!
//! The simulated routers run the verdicts of the kernel programs on real frames, under the daemon's
//! controller. A run depends on its seed alone.

#[cfg(test)]
mod admission;
mod cross_traffic;
mod host;
pub mod hostile;
pub mod layered;
pub mod mpegts;
mod network;
pub mod ordered;
pub mod priority;
pub mod quality;
pub mod repair;
pub mod results;
mod router;
pub mod tables;
mod tree;
