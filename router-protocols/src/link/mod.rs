//! One view of a link's load, for every mechanism: its capacity, its queue and its cross traffic.

mod capacity;
mod config;
mod loss;
mod mix;
mod monitor;
mod reading;

pub use self::config::{Buffer, LinkConfig, Qdisc};
pub(crate) use self::mix::Competition;
pub(crate) use self::monitor::Steering;
pub use self::monitor::{Monitor, TICK};
pub use self::reading::LinkReading;
pub(crate) use self::reading::LinkSettings;
