//! Senders and receivers that work with weir's routers, on tokio sockets.

mod burst;
mod clock;
mod compat;
pub mod file;
pub mod layered;
pub mod ordered;
pub mod pgm;
mod socket;
pub mod video;

pub use router_protocols::{Format, ParseError};

pub use self::socket::{Endpoint, SocketError};
