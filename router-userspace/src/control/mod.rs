//! The control socket between the commands and the daemon: its requests and replies as types, a client
//! and a server. Each request and each reply is one line of JSON, as docs/wire.md describes.

mod client;
pub mod decision;
pub mod explanation;
pub mod report;
mod request;
mod server;
mod setting;

pub use self::client::{NotRunning, ask, ask_for_entries};
pub use self::request::{Request, Traffic};
pub use self::server::{Call, Server};
pub use self::setting::{Setting, parse_rate};

#[cfg(test)]
mod tests;
