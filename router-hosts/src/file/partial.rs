//! The file in which a receiver keeps an unfinished download (docs/wire.md). Cutting off all that
//! follows the content leaves the finished file.
//!
//! ```text
//! | content, with holes | a bit for each missing packet | hash (32) | size (8) | version (4) | "weirpart" |
//!                                                        \_______________________ footer ________________/
//! ```

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use router_protocols::priority::{Manifest, PacketSet};
use rustix::fs::{FallocateFlags, OFlags, RenameFlags};
use rustix::io::Errno;

use super::error::{Error, disk};
use super::hash::hash;
use super::target::parent;
use crate::{Format, ParseError};

const SUFFIX: &str = ".weir-part";
const MAGIC: &[u8; 8] = b"weirpart";
const VERSION: u32 = 1;
/// Neighbouring packets are written together, up to this many bytes.
const RUN: usize = 256 << 10;

/// An unfinished download, which is locked against other receivers while it is open.
#[derive(Debug)]
pub(super) struct Partial {
    file: File,
    path: PathBuf,
    manifest: Manifest,
    /// Neighbouring packets that have not been written yet.
    run: Vec<u8>,
    /// The offset in the file at which `run` belongs.
    run_offset: u64,
    /// Why the content that the file had when it was opened could not be resumed, if it had any.
    pub(super) discarded: Option<ParseError>,
}

fn fault(field: &'static str, reason: &'static str) -> ParseError {
    Format::PartialDownload.error(field, reason)
}

/// The one fault for which a partial download is left alone, since a later weir can resume it.
fn later_version() -> ParseError {
    fault("version", "is not one that this weir knows")
}

/// The bytes that end a partial download of the file `manifest`.
fn footer(manifest: &Manifest) -> Vec<u8> {
    [&manifest.hash[..], &manifest.size.to_be_bytes(), &VERSION.to_be_bytes(), MAGIC].concat()
}

/// The path of the partial download for `destination`. It lies in the same directory, and its name
/// is shortened if it would be too long.
fn path_for(destination: &Path) -> PathBuf {
    let name = destination.file_name().unwrap_or_default().as_bytes();
    let name = [&name[..name.len().min(255 - SUFFIX.len())], SUFFIX.as_bytes()].concat();
    destination.with_file_name(std::ffi::OsStr::from_bytes(&name))
}

impl Partial {
    /// Opens what an earlier run has left of the same file, or else reserves the disk space for a
    /// new download. Also returns the packets that are already there.
    pub(super) fn open(destination: &Path, manifest: Manifest) -> Result<(Self, PacketSet), Error> {
        let path = path_for(destination);
        let mut options = File::options();
        options.read(true).write(true).create(true).custom_flags(OFlags::NOFOLLOW.bits() as i32);
        let file = options.open(&path).map_err(disk("create", &path))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                return Err(Error::Unsuitable(
                    path,
                    "is being received already; give this receiver another path",
                ));
            }
            // Some file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => {}
        }
        let mut partial =
            Self { file, path, manifest, run: Vec::new(), run_offset: 0, discarded: None };
        let length = partial.file.metadata().map_err(disk("read", &partial.path))?.len();
        match partial.earlier(length) {
            Ok(have) => return Ok((partial, have)),
            Err(error) if error == later_version() => {
                let problem = "is from a later version of weir; use that, or remove it";
                return Err(Error::Unsuitable(partial.path, problem));
            }
            Err(error) => partial.discarded = (length > 0).then_some(error),
        }
        let have = PacketSet::empty(partial.manifest.packets());
        if let Err(error) = partial.reserve(&have) {
            partial.discard();
            return Err(disk("write", &partial.path)(error));
        }
        partial.save(&have)?;
        Ok((partial, have))
    }

    /// Reads which packets an earlier run has left in the file, which is `length` bytes long.
    fn earlier(&self, length: u64) -> Result<PacketSet, ParseError> {
        let mut end = length;
        let mut read_back = |field, size: usize| {
            let (mut bytes, error) =
                (vec![0; size], fault(field, "is cut short or cannot be read"));
            end = end.checked_sub(size as u64).ok_or(error)?;
            self.file.read_exact_at(&mut bytes, end).map(|()| bytes).map_err(|_| error)
        };
        let (Manifest { size, hash, .. }, packets) = (&self.manifest, self.manifest.packets());
        if read_back("magic number", MAGIC.len())? != MAGIC {
            return Err(fault("magic number", "is not `weirpart`"));
        }
        if read_back("version", size_of_val(&VERSION))? != VERSION.to_be_bytes() {
            return Err(later_version());
        }
        if read_back("size", size_of_val(size))? != size.to_be_bytes() {
            return Err(fault("size", "is not that of the file on offer"));
        }
        if read_back("hash", hash.len())? != hash {
            return Err(fault("hash", "is not that of the file on offer"));
        }
        let bits = read_back("missing packets", packets.div_ceil(8) as usize)?;
        if end != *size {
            return Err(fault("content", "is not as long as the footer says"));
        }
        PacketSet::from_bytes(packets, &bits)
            .ok_or(fault("missing packets", "include some beyond the end of the file"))
    }

    /// Lays the file out for a new download. If the disk has no room, this fails now rather than
    /// after most of the transfer.
    fn reserve(&self, have: &PacketSet) -> io::Result<()> {
        let (footer, footer_at) =
            (footer(&self.manifest), self.manifest.size + have.as_bytes().len() as u64);
        self.file.set_len(0)?;
        let space = rustix::fs::fstatvfs(&self.file)?;
        if space.f_blocks != 0 && space.f_bfree.saturating_mul(space.f_frsize) < footer_at {
            return Err(Errno::NOSPC.into());
        }
        match rustix::fs::fallocate(&self.file, FallocateFlags::empty(), 0, footer_at + 1) {
            Ok(()) | Err(Errno::OPNOTSUPP) => {}
            Err(error) => return Err(error.into()),
        }
        // A footer says that the bits before it are valid, so the bits are written first.
        self.file.write_all_at(have.as_bytes(), self.manifest.size)?;
        self.file.write_all_at(&footer, footer_at)
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        if offset != self.run_offset + self.run.len() as u64 || self.run.len() >= RUN {
            self.flush()?;
            self.run_offset = offset;
        }
        self.run.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.file.write_all_at(&self.run, self.run_offset).map_err(disk("write", &self.path))?;
        self.run.clear();
        Ok(())
    }

    /// Records that the packets in `have` have arrived. After a power cut the record may claim
    /// packets that never reached the disk; the hash reveals that in the end.
    pub(super) fn save(&mut self, have: &PacketSet) -> Result<(), Error> {
        self.flush()?;
        self.file
            .write_all_at(have.as_bytes(), self.manifest.size)
            .map_err(disk("write", &self.path))
    }

    /// Checks the file's hash, and puts the file at `destination` in one step.
    pub(super) fn finish(self, destination: &Path, may_replace: bool) -> Result<(), Error> {
        let Manifest { size, hash: expected, .. } = self.manifest;
        if hash(&self.file, size).map_err(disk("read", &self.path))? != expected {
            self.discard();
            return Err(Error::Mismatch);
        }
        // The slow sync comes before the footer is cut off, so that an interruption during it
        // leaves a download that can be resumed.
        let cut = self.file.sync_data().and_then(|()| self.file.set_len(size));
        cut.and_then(|()| self.file.sync_all()).map_err(disk("write", &self.path))?;
        let (here, flags) = (
            rustix::fs::CWD,
            if may_replace { RenameFlags::empty() } else { RenameFlags::NOREPLACE },
        );
        let renamed = match rustix::fs::renameat_with(here, &self.path, here, destination, flags) {
            // Some file systems know no flags.
            Err(Errno::INVAL) if fs::symlink_metadata(destination).is_err() => {
                fs::rename(&self.path, destination)
            }
            result => result.map_err(Into::into),
        };
        renamed
            .and_then(|()| File::open(parent(destination))?.sync_all())
            .map_err(disk("put the file at", destination))
    }

    fn discard(&self) {
        // The error that has led here is the one to report.
        let _ = fs::remove_file(&self.path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Version 1, as a receiver left it with the second of two packets.
    #[test]
    fn a_partial_file_of_version_one_opens_and_one_of_another_file_or_version_is_not_misread() {
        let directory = tempfile::tempdir().unwrap();
        let (destination, part) =
            (directory.path().join("a"), directory.path().join("a.weir-part"));
        let manifest = Manifest { name: "a".into(), size: 1303, hash: [7; 32] };
        let stored = |version: u8| {
            [
                &[0; 1300][..],
                b"end",
                &[0b01],
                &[7; 32],
                &[0, 0, 0, 0, 0, 0, 5, 0x17],
                &[0, 0, 0, version],
                b"weirpart",
            ]
            .concat()
        };
        let open = |version, manifest: &Manifest| {
            fs::write(&part, stored(version)).unwrap();
            Partial::open(&destination, manifest.clone())
                .map(|(_, have)| [have.lacks(0), have.lacks(1)])
        };
        assert_eq!(open(1, &manifest).unwrap(), [true, false]);
        assert_eq!(open(1, &Manifest { hash: [8; 32], ..manifest.clone() }).unwrap(), [true, true]);
        assert!(open(2, &manifest).unwrap_err().to_string().contains("later version"));
        assert_eq!(fs::read(&part).unwrap(), stored(2));

        let discarded = |bytes: &[u8]| {
            fs::write(&part, bytes).unwrap();
            let (partial, _) = Partial::open(&destination, manifest.clone()).unwrap();
            partial.discarded.map(|error| error.to_string())
        };
        let edited = |at: usize, byte| [&stored(1)[..at], &[byte], &stored(1)[at + 1..]].concat();
        assert_eq!([discarded(&[]), discarded(&stored(1))], [None, None]);
        for (bytes, fault) in [
            (stored(1)[..1000].to_vec(), "magic number: is not `weirpart`"),
            (stored(1)[1..].to_vec(), "content: is not as long as the footer says"),
            (edited(1303, 0b101), "missing packets: include some beyond the end of the file"),
            (edited(1304, 8), "hash: is not that of the file on offer"),
        ] {
            assert_eq!(discarded(&bytes), Some(format!("bad partial download: {fault}")));
        }
    }
}
