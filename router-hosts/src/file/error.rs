//! Why a transfer fails.

use std::io;
use std::path::{Path, PathBuf};

use router_protocols::priority::Stopped;

use crate::SocketError;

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

pub(super) fn disk(verb: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Disk { verb, path: path.into(), source }
}
