//! The control plane of one router, as both the daemon and the simulator run it.
//!
//! A [`Controller`] reads the data plane's maps on a schedule, keeps each interface to its quotas,
//! runs the mechanisms, and writes their decisions back. It reaches the maps through [`MapAccess`]
//! alone. Whatever needs real I/O comes out as an [`Effect`], and [`Status`] shows its state.
//!
//! A program that drives a controller has four duties:
//!
//! 1. Describe each interface with [`Controller::handle_interface`], and again when it changes.
//! 2. Call [`Controller::handle_tick`], and again after the time that it returns.
//! 3. Pass on what arrives, with [`Controller::handle_frame`] and
//!    [`Controller::handle_next_notice`].
//! 4. After any of those calls, call [`Controller::poll_effect`] until it returns `None`.

mod channel_context;
mod config;
mod control_loop;
mod effect;
mod maps;
pub(crate) mod mechanisms;
mod quota;
mod routes;
mod schedule;
mod status;
mod tables;
mod writer;

pub use self::config::ControllerConfig;
pub use self::control_loop::Controller;
pub use self::effect::{Effect, MapFailure};
pub use self::maps::{KeyedMap, MapAccess, MapError};
pub use self::quota::{CHANNEL_QUOTA, SESSION_QUOTA, STREAM_QUOTA};
pub use self::status::Status;
pub use crate::decision::RateChange;
pub use crate::port::Port;

#[cfg(test)]
mod tests;
