//! Why a receiver gives up, as it tells its sender.

use std::io;

/// Why a receiver has given up. The reason travels as a code, so no receiver can put text of its own
/// before the sender's user.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// Anything for which there is no other code, or a code of a later release.
    #[error("see its log")]
    Other = 1,
    /// The receiver's user has ended it.
    #[error("it was interrupted")]
    Interrupted,
    /// The receiver's time limit has passed.
    #[error("its timeout has passed")]
    TimedOut,
    /// The receiver's file system is full.
    #[error("its disk has no room")]
    NoRoom,
    /// The receiver's block device is smaller than the image.
    #[error("its device is too small")]
    DeviceTooSmall,
    /// The receiver cannot use its output for what is on offer.
    #[error("its output is in use, or holds something that it may not replace")]
    Obstructed,
    /// The receiver does not take one of the sender's names.
    #[error("it refuses the name of a file")]
    BadName,
    /// A read or a write has failed for another reason than a full disk.
    #[error("it cannot write its output")]
    Unwritable,
    /// What has arrived does not have the sender's hash.
    #[error("what it received has another checksum")]
    Mismatch,
    /// Packets no longer pass between the two ends.
    #[error("it has lost touch with the sender")]
    CutOff,
    /// Whatever read the receiver's output has closed it.
    #[error("its reader has closed the output")]
    ReaderGone,
    /// The receiver lacks a part of a stream that the sender no longer holds.
    #[error("it lacks packets that the sender no longer holds")]
    Behind,
}

impl Failure {
    const ALL: [Self; 12] = [
        Self::Other,
        Self::Interrupted,
        Self::TimedOut,
        Self::NoRoom,
        Self::DeviceTooSmall,
        Self::Obstructed,
        Self::BadName,
        Self::Unwritable,
        Self::Mismatch,
        Self::CutOff,
        Self::ReaderGone,
        Self::Behind,
    ];

    /// The reason to give for an `error` from the receiver's output.
    pub fn of_output(error: &io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, FileTooLarge, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::NoRoom,
            BrokenPipe => Self::ReaderGone,
            _ => Self::Unwritable,
        }
    }

    /// The failure with this code on the wire, where zero stands for none.
    pub(super) fn from_code(code: u8) -> Option<Self> {
        let known = Self::ALL.into_iter().find(|&failure| failure as u8 == code);
        (code != 0).then(|| known.unwrap_or(Self::Other))
    }
}
