//! A reliable stream of bytes from one sender to many receivers: Pragmatic General Multicast (PGM,
//! RFC 3208) in UDP.
//!
//! Every receiver gets the whole stream in order, or an error. Both ends work with OpenPGM. With
//! weir routers on the way, NAKs are merged and timers follow the measured round trips.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use router_hosts::Endpoint;
//! use router_hosts::pgm::{Receiver, ReceiverOptions, Sender, SenderOptions};
//!
//! let endpoint = Endpoint::new("239.2.2.2:5555".parse()?);
//! let mut receiver = Receiver::join(endpoint, ReceiverOptions::default())?;
//!
//! let mut sender = Sender::start(endpoint, SenderOptions::default())?;
//! sender.send(b"hello").await?;
//! sender.finish().await?;
//!
//! while let Some(bytes) = receiver.recv().await? {
//!     println!("{bytes:?}");
//! }
//! # Ok(()) }
//! ```
//!
//! Each end runs in a task of its own, so it needs a tokio runtime, and goes on repairing while the
//! application is busy.

mod receiver;
mod sender;

pub use router_common::units::Rate;
pub use router_protocols::priority::{Failure, Member, Progress};
pub use router_protocols::repair::{Broken, MAX_PAYLOAD, Pace, ReceiverStats, SenderStats};

pub use self::receiver::{Receiver, ReceiverOptions};
pub use self::sender::{Roll, Sender, SenderOptions};
use crate::SocketError;

/// The largest UDP payload.
const MAX_DATAGRAM: usize = 65_536;

/// Why a stream could not be sent or received whole.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A socket of this host has failed.
    #[error(transparent)]
    Socket(#[from] SocketError),
    /// The sender has stopped, or packets have been lost beyond repair.
    #[error(transparent)]
    Broken(#[from] Broken),
    /// The stream has failed, and an earlier call has returned the reason; or the runtime is
    /// shutting down.
    #[error("the stream has failed already")]
    Failed,
}
