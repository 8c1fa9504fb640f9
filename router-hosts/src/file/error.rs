//! Why a transfer fails.

use std::io;
use std::path::{Path, PathBuf};

use router_protocols::priority::{Failure, Stopped};

use crate::{ParseError, SocketError};

/// Why a file has not got across.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A socket of this host has failed.
    #[error(transparent)]
    Socket(#[from] SocketError),
    /// The sender has stopped, or something on the way keeps its packets out. The packets that have
    /// arrived are kept.
    #[error("{0}; run this again to resume")]
    Stopped(Stopped),
    /// A file on this host cannot be read or written.
    #[error("cannot {verb} {}{}", .path.display(), cure(.source))]
    Disk {
        /// What could not be done, such as "read".
        verb: &'static str,
        /// The file or directory concerned.
        path: PathBuf,
        /// The operating system's error.
        source: io::Error,
    },
    /// The file at the path cannot be sent or replaced. The text gives the reason and the cure.
    #[error("{} {}", .0.display(), .1)]
    Unsuitable(PathBuf, &'static str),
    /// The sender's name for the file, given here, is not safe to use as a file name.
    #[error(
        "the sender calls the file {0:?}, which is no plain name; give the file a name of your own"
    )]
    BadName(String),
    /// The file at the path has changed while it was being sent.
    #[error("{} changed while it was being sent; send it again once it is complete", .0.display())]
    Changed(PathBuf),
    /// All packets have arrived, but the result does not have the sender's hash.
    #[error(
        "what arrived does not match the sender's checksum, and is discarded; the file may have changed while it was being sent"
    )]
    Mismatch,
    /// The block device to be written is smaller than the image. Nothing has been written to it.
    #[error(
        "{} holds {size} bytes, and the image has {needed}; use a larger device",
        .path.display()
    )]
    DeviceTooSmall {
        /// The device.
        path: PathBuf,
        /// The bytes that the device holds.
        size: u64,
        /// The bytes in the image.
        needed: u64,
    },
    /// A tree has arrived with the sender's hash, but cannot be read.
    #[error("the sender's tree is refused ({0}); use the same release of weir at both ends")]
    BadTree(ParseError),
}

impl Error {
    /// The reason that a receiver gives its sender for this error.
    pub(super) fn failure(&self) -> Failure {
        match self {
            Self::Socket(_) | Self::Stopped(_) => Failure::CutOff,
            Self::Disk { source, .. } => Failure::of_output(source),
            Self::Unsuitable(..) => Failure::Obstructed,
            Self::BadName(_) => Failure::BadName,
            Self::Changed(_) | Self::Mismatch => Failure::Mismatch,
            Self::DeviceTooSmall { .. } => Failure::DeviceTooSmall,
            Self::BadTree(_) => Failure::Other,
        }
    }
}

/// What the user can do about `error`, as a clause to append to its message.
fn cure(error: &io::Error) -> &'static str {
    match error.kind() {
        _ if Failure::of_output(error) == Failure::NoRoom => "; make room, or choose another disk",
        io::ErrorKind::PermissionDenied => "; run this as a user who may",
        io::ErrorKind::NotFound => "; check the path",
        _ => "",
    }
}

/// A function that turns an I/O error into "cannot `verb` `path`".
pub(super) fn disk(verb: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Disk { verb, path: path.into(), source }
}
