//! What both ends ask of files, file systems and block devices.

use std::fs::{File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use router_protocols::priority::Attributes;
use rustix::fs::{FallocateFlags, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

use super::error::{Error, disk};

/// The directory that holds `path`, which is `.` for a bare name.
pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether the file system of `file` has `bytes` free, or does not say.
pub(super) fn has_room(file: &File, bytes: u64) -> io::Result<bool> {
    let space = rustix::fs::fstatvfs(file)?;
    Ok(space.f_blocks == 0 || space.f_bfree.saturating_mul(space.f_frsize) >= bytes)
}

/// Empties `file`, and allocates `bytes` for it. If the disk has no room, this fails now rather than
/// after most of a transfer.
pub(super) fn reserve(file: &File, bytes: u64) -> io::Result<()> {
    file.set_len(0)?;
    if !has_room(file, bytes)? {
        return Err(Errno::NOSPC.into());
    }
    match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, bytes.max(1)) {
        Err(Errno::OPNOTSUPP) => Ok(()),
        result => Ok(result?),
    }
}

/// Opens a block device, and keeps it from being mounted while it is open. This fails with
/// [`io::ErrorKind::ResourceBusy`] if the device or one of its partitions is mounted, or is in use as
/// swap or in an array.
pub(super) fn claim_device(path: &Path, is_written: bool) -> io::Result<File> {
    File::options().read(true).write(is_written).custom_flags(OFlags::EXCL.bits() as i32).open(path)
}

/// The bytes in a block device, whose metadata give none.
pub(super) fn device_size(mut device: &File) -> io::Result<u64> {
    device.seek(SeekFrom::End(0))
}

/// What shows that a regular file has been changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Version {
    pub(super) size: u64,
    mtime: (i64, i64),
}

impl Version {
    pub(super) fn of(metadata: &Metadata) -> Self {
        Self { size: metadata.len(), mtime: (metadata.mtime(), metadata.mtime_nsec()) }
    }

    /// Fails unless `file`, which was opened at `path`, still has this version.
    pub(super) fn require_of(self, file: &File, path: &Path) -> Result<(), Error> {
        let now = Self::of(&file.metadata().map_err(disk("read", path))?);
        if now == self { Ok(()) } else { Err(Error::Changed(path.into())) }
    }
}

pub(super) fn attributes_of(metadata: &Metadata) -> Attributes {
    Attributes::new(metadata.mode(), metadata.mtime(), metadata.mtime_nsec() as u32)
}

/// The timestamps that give a file the mtime in `attributes`.
pub(super) fn timestamps(attributes: Attributes) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec {
            tv_sec: attributes.mtime,
            tv_nsec: attributes.mtime_nanos.into(),
        },
    }
}

/// Gives `file` the `attributes`, as far as its file system has such things.
pub(super) fn set_attributes(file: impl AsFd, attributes: Attributes) -> io::Result<()> {
    let mode = Mode::from_raw_mode(u32::from(attributes.permissions) & 0o777);
    for result in
        [rustix::fs::fchmod(&file, mode), rustix::fs::futimens(&file, &timestamps(attributes))]
    {
        if !matches!(result, Err(Errno::PERM | Errno::OPNOTSUPP)) {
            result?;
        }
    }
    Ok(())
}
