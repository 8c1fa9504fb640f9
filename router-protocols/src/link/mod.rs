//! One view of a link's load, for every mechanism: its capacity, its queue and its cross traffic.

mod capacity;
mod config;
mod monitor;

pub use self::config::{Buffer, LinkConfig, Qdisc};
pub(crate) use self::monitor::{Competition, Steering};
pub use self::monitor::{Monitor, TICK};
