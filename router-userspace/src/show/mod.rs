//! `weir show`. In the daemon, [`report`] makes a topic's report from the router's status. In the
//! command, [`render`] narrows that report with a [`Filter`] and lays it out.

pub mod cells;
mod channels;
mod drops;
mod filter;
mod groups;
mod interfaces;
mod listing;
mod maps;
pub mod overload;
mod priority;
mod quality;
mod repair;
mod rtt;
mod sessions;
mod streams;
mod topics;

pub use self::filter::Filter;
pub use self::topics::{render, report};
