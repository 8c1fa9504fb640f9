//! A file, a disk or a tree to many receivers. Through weir routers, each gets it at its own link's speed.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use std::path::Path;
//!
//! use router_hosts::Endpoint;
//! use router_hosts::file::{Rate, Receiver, Sender, SenderOptions, Target};
//!
//! let endpoint = Endpoint::new("239.2.2.2:5555".parse()?);
//! let mut sender = Sender::open(endpoint, Path::new("disk.img"), SenderOptions::new(Rate::kbit(40_000)))?;
//! sender.run(|stats| eprintln!("{} packets", stats.packets)).await?;
//!
//! // On other hosts:
//! let mut receiver = Receiver::join(endpoint, Target::new("disk.img".into())?)?;
//! let path = receiver.run(|status| eprintln!("{} bytes", status.bytes)).await?;
//! # Ok(()) }
//! ```
//!
//! Both ends read and write their files on the thread that runs them.

mod error;
mod hash;
mod omissions;
mod pack;
mod partial;
mod placing;
mod receiver;
mod record;
mod sender;
mod source;
mod storage;
mod target;
mod unpack;

pub use router_common::units::Rate;
pub use router_protocols::priority::{
    Distrust, Failure, Key, Member, PAYLOAD, Progress, SenderStats, Stopped, Trust,
};

pub use self::error::Error;
pub use self::omissions::Omissions;
pub use self::receiver::{Receiver, Status};
pub use self::sender::{Sender, SenderOptions};
pub(crate) use self::storage::parent;
pub use self::target::Target;

/// How often each end reports its progress to its caller, and checks on its file.
const REPORT_INTERVAL: std::time::Duration = std::time::Duration::from_millis(100);
