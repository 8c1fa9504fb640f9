//! One file to many receivers. Through weir routers, each gets it at its own link's speed.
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

mod partial;
mod receiver;
mod sender;
mod target;

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use router_common::units::Rate;
pub use router_protocols::priority::{Member, PAYLOAD, Progress, SenderStats, Stopped};

pub use self::receiver::{Receiver, Status};
pub use self::sender::{Sender, SenderOptions};
pub use self::target::Target;
pub(crate) use self::target::parent;
use crate::SocketError;

/// How often progress is reported, and the file looked after.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);

/// Why a file has not got across.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This host's network.
    #[error(transparent)]
    Socket(#[from] SocketError),
    /// The sender, or something on the way. What has come is kept.
    #[error("{0}; run this again to resume")]
    Stopped(Stopped),
    /// This host's disk.
    #[error("cannot {verb} {}{}", .path.display(), cure(.source))]
    Disk {
        /// What failed.
        verb: &'static str,
        /// On which file.
        path: PathBuf,
        /// Why.
        source: io::Error,
    },
    /// A file that cannot be sent or replaced, and the reason with its cure.
    #[error("{} {}", .0.display(), .1)]
    Unsuitable(PathBuf, &'static str),
    /// The sender's name for the file is no plain name.
    #[error(
        "the sender calls the file {0:?}, which is no plain name; give the file a name of your own"
    )]
    BadName(String),
    /// The file has changed under the sender.
    #[error("{} changed while it was being sent; send it again once it is complete", .0.display())]
    Changed(PathBuf),
    /// All packets came, and do not make the file.
    #[error(
        "what arrived does not match the sender's checksum, and is discarded; the file may have changed while it was being sent"
    )]
    Mismatch,
}

fn cure(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
            "; make room, or choose another disk"
        }
        io::ErrorKind::NotFound => "; check the path",
        _ => "",
    }
}

fn disk(verb: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Disk { verb, path: path.into(), source }
}

/// The BLAKE3 hash of the first `size` bytes of `file`.
fn hash(file: &File, size: u64) -> io::Result<[u8; 32]> {
    struct From<'a>(&'a File, u64);
    impl Read for From<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read_at(buffer, self.1).inspect(|&size| self.1 += size as u64)
        }
    }
    Ok(blake3::Hasher::new().update_reader(From(file, 0).take(size))?.finalize().into())
}
