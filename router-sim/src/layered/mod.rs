//! The experiments of Nakauchi, Morikawa and Aoyama on layered multicast (their §4).

mod dumbbell;
pub mod experiments;
mod programs;
mod trace;

pub use self::dumbbell::{PACKET_SIZE, QUEUE_PACKETS, Scenario, Simulated, simulate};
pub use self::trace::{REPORT_INTERVAL, Trace};

#[cfg(test)]
mod cameras;
#[cfg(test)]
mod tests;
