//! Scenarios that need kernel features, devices or daemons which many machines lack, or that change the
//! machine. `cargo xtask vm` runs them.

mod daemons;
mod devices;
mod nics;
mod service;
