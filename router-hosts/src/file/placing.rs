//! The rules for putting a received file into a directory: which names it may take, and what it may
//! replace.

use std::fs::{self, File};
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use rustix::fs::{AtFlags, RenameFlags};
use rustix::io::Errno;

use super::error::{Error, disk};
use super::hash::hash_of_part;

/// The problem with a path whose occupant is never replaced.
pub(super) const IN_THE_WAY: &str =
    "is in the way, and only a regular file is ever replaced by another; move it away";

/// Whether a sender may use `name` directly in the target directory. Hidden names are refused too,
/// since some program may read its settings from such a file.
pub(super) fn is_plain_name(name: &[u8]) -> bool {
    let text = String::from_utf8_lossy(name);
    !text.is_empty()
        && !text.starts_with('.')
        && !text.contains(|c: char| c == '/' || c.is_control())
}

/// Refuses a sender's `name` unless it is plain.
pub(super) fn require_plain_name(name: &[u8]) -> Result<(), Error> {
    if is_plain_name(name) {
        Ok(())
    } else {
        Err(Error::BadName(String::from_utf8_lossy(name).into()))
    }
}

/// What is at a path, where symbolic links are not followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occupant {
    None,
    File,
    Directory,
    Other,
}

pub(super) fn occupant(path: &Path) -> Result<Occupant, Error> {
    match fs::symlink_metadata(path) {
        Ok(metadata) if metadata.is_file() => Ok(Occupant::File),
        Ok(metadata) if metadata.is_dir() => Ok(Occupant::Directory),
        Ok(_) => Ok(Occupant::Other),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Occupant::None),
        Err(error) => Err(disk("write", path)(error)),
    }
}

/// Succeeds if the regular file at `path`, which may not be replaced, has this `size` and `hash`.
pub(super) fn require_same(path: &Path, size: u64, hash: [u8; 32]) -> Result<(), Error> {
    let is_same =
        |file: File| Ok(file.metadata()?.len() == size && hash_of_part(&file, 0, size)? == hash);
    if File::open(path).and_then(is_same).map_err(disk("read", path))? {
        return Ok(());
    }
    Err(Error::Unsuitable(
        path.into(),
        "exists, and differs from the file on offer; move it away, or allow replacing it",
    ))
}

/// Renames a file within `directory`.
pub(super) fn rename(
    directory: BorrowedFd<'_>,
    from: &Path,
    to: &Path,
    may_replace: bool,
) -> io::Result<()> {
    let flags = if may_replace { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
    let is_free = || rustix::fs::statat(directory, to, AtFlags::SYMLINK_NOFOLLOW).is_err();
    match rustix::fs::renameat_with(directory, from, directory, to, flags) {
        // Some file systems know no flags.
        Err(Errno::INVAL) if is_free() => Ok(rustix::fs::renameat(directory, from, directory, to)?),
        result => Ok(result?),
    }
}
