//! A file on its way in: the bytes at their places, then which packets are missing, then a footer
//! (docs/wire.md). Cutting off those two leaves the file.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use router_protocols::priority::{Manifest, PacketSet};
use rustix::fs::{FallocateFlags, OFlags, RenameFlags};
use rustix::io::Errno;

use super::target::parent;
use super::{Error, disk, hash};

const SUFFIX: &str = ".weir-part";
const MAGIC: &[u8; 8] = b"weirpart";
const VERSION: u32 = 1;
/// Neighbouring packets are written together, up to this many bytes.
const RUN: usize = 256 << 10;

#[derive(Debug)]
pub(super) struct Partial {
    file: File,
    path: PathBuf,
    manifest: Manifest,
    /// What has not been written yet, and where it goes.
    run: (u64, Vec<u8>),
}

fn footer(manifest: &Manifest) -> Vec<u8> {
    [&manifest.hash[..], &manifest.size.to_be_bytes(), &VERSION.to_be_bytes(), MAGIC].concat()
}

/// Beside `destination`, and with a name that still fits.
fn path_for(destination: &Path) -> PathBuf {
    let name = destination.file_name().unwrap_or_default().as_bytes();
    let name = [&name[..name.len().min(255 - SUFFIX.len())], SUFFIX.as_bytes()].concat();
    destination.with_file_name(std::ffi::OsStr::from_bytes(&name))
}

impl Partial {
    /// Opens what an earlier run has left of the same file, or else takes the room for a new one.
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
        let mut partial = Self { file, path, manifest, run: (0, Vec::new()) };
        if let Some(have) = partial.earlier()? {
            return Ok((partial, have));
        }
        let have = PacketSet::empty(partial.manifest.packets());
        if let Err(error) = partial.reserve(&have) {
            partial.discard();
            return Err(disk("write", &partial.path)(error));
        }
        partial.save(&have)?;
        Ok((partial, have))
    }

    fn earlier(&self) -> Result<Option<PacketSet>, Error> {
        let (footer, length) =
            (footer(&self.manifest), self.file.metadata().map_err(disk("read", &self.path))?.len());
        let mut tail = [0; 12];
        if length.checked_sub(12).is_none_or(|at| self.file.read_exact_at(&mut tail, at).is_err())
            || !tail.ends_with(MAGIC)
        {
            return Ok(None);
        }
        if !footer.ends_with(&tail) {
            return Err(Error::Unsuitable(
                self.path.clone(),
                "is from a later version of weir; use that, or remove it",
            ));
        }
        let mut state = vec![0; self.manifest.packets().div_ceil(8) as usize + footer.len()];
        let is_read = length == self.manifest.size + state.len() as u64
            && self.file.read_exact_at(&mut state, self.manifest.size).is_ok();
        let bits = state.strip_suffix(&footer[..]).filter(|_| is_read);
        Ok(bits.and_then(|bits| PacketSet::from_bytes(self.manifest.packets(), bits)))
    }

    /// Fails now, and not after most of the transfer, if the disk has no room.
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
        // The footer vouches for the bits, so they come first.
        self.file.write_all_at(have.as_bytes(), self.manifest.size)?;
        self.file.write_all_at(&footer, footer_at)
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        if offset != self.run.0 + self.run.1.len() as u64 || self.run.1.len() >= RUN {
            self.flush()?;
            self.run.0 = offset;
        }
        self.run.1.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.file.write_all_at(&self.run.1, self.run.0).map_err(disk("write", &self.path))?;
        self.run.1.clear();
        Ok(())
    }

    /// Notes what has come. After a power cut the note may claim too much, and the hash tells.
    pub(super) fn save(&mut self, have: &PacketSet) -> Result<(), Error> {
        self.flush()?;
        self.file
            .write_all_at(have.as_bytes(), self.manifest.size)
            .map_err(disk("write", &self.path))
    }

    /// Checks the file, and puts it at `destination` in one step.
    pub(super) fn finish(self, destination: &Path, may_replace: bool) -> Result<(), Error> {
        let Manifest { size, hash: expected, .. } = self.manifest;
        if hash(&self.file, size).map_err(disk("read", &self.path))? != expected {
            self.discard();
            return Err(Error::Mismatch);
        }
        // The long wait comes while an interruption still leaves something to resume.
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
    }
}
