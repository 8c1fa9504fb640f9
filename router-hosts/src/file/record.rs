//! The record of which packets a download lacks (docs/wire.md). In a partial download it follows the
//! content, and for a block device it is a file of its own.
//!
//! ```text
//! | content, with holes | a bit for each missing packet | hash (32) | size (8) | version (4) | "weirpart" |
//!                                                        \_______________________ footer ________________/
//! ```

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use router_protocols::priority::{Manifest, PAYLOAD, PacketSet};
use rustix::fs::OFlags;

use super::error::{Error, disk};
use super::placing::IN_THE_WAY;
use super::storage::reserve;
use crate::{Format, ParseError};

const MAGIC: &[u8; 8] = b"weirpart";
const VERSION: u32 = 1;
/// The bits are saved in pages of this many bytes, and only those pages that have changed.
const PAGE: usize = 4096;

/// An open record, which is locked against other receivers.
#[derive(Debug)]
pub(super) struct Record {
    pub(super) file: File,
    pub(super) path: PathBuf,
    /// The offset of the bits in the file.
    start: u64,
    changed_pages: BTreeSet<usize>,
    /// Why what the file held when it was opened could not be resumed, if it held anything.
    pub(super) discarded: Option<ParseError>,
}

pub(super) fn fault(field: &'static str, reason: &'static str) -> ParseError {
    Format::PartialDownload.error(field, reason)
}

/// The one fault for which a record is left alone, since a later weir can resume it.
fn later_version() -> ParseError {
    fault("version", "is not one that this weir knows")
}

/// The bytes that end the record for the file `manifest`.
fn footer(manifest: &Manifest) -> Vec<u8> {
    [&manifest.hash[..], &manifest.size.to_be_bytes(), &VERSION.to_be_bytes(), MAGIC].concat()
}

impl Record {
    /// Opens what an earlier run has left at `path` for the same file, or else makes a new file of
    /// `mode`, with `start` bytes reserved before the record. Also returns the packets that are there.
    pub(super) fn open(
        path: PathBuf,
        mode: u32,
        start: u64,
        manifest: &Manifest,
    ) -> Result<(Self, PacketSet), Error> {
        if fs::symlink_metadata(&path).is_ok_and(|it| !it.is_file()) {
            return Err(Error::Unsuitable(path, IN_THE_WAY));
        }
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(mode);
        let file = options.custom_flags(OFlags::NOFOLLOW.bits() as i32).open(&path);
        let file = file.map_err(disk("create", &path))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                let problem = "is being received already; give this receiver another path";
                return Err(Error::Unsuitable(path, problem));
            }
            // Some file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => {}
        }
        let length = file.metadata().map_err(disk("read", &path))?.len();
        let mut record =
            Self { file, path, start, changed_pages: BTreeSet::new(), discarded: None };
        match record.earlier(length, manifest) {
            Ok(have) => return Ok((record, have)),
            Err(error) if error == later_version() => {
                let problem = "is from a later version of weir; use that, or remove it";
                return Err(Error::Unsuitable(record.path, problem));
            }
            Err(error) => record.discarded = (length > 0).then_some(error),
        }
        let have = record.lay_out(manifest).inspect_err(|_| record.discard());
        let have = have.map_err(disk("write", &record.path))?;
        Ok((record, have))
    }

    /// Reads which packets an earlier run has recorded in the file, which is `length` bytes long.
    fn earlier(&self, length: u64, manifest: &Manifest) -> Result<PacketSet, ParseError> {
        let mut end = length;
        let mut read_back = |field, size: usize| {
            let (mut bytes, error) =
                (vec![0; size], fault(field, "is cut short or cannot be read"));
            end = end.checked_sub(size as u64).ok_or(error)?;
            self.file.read_exact_at(&mut bytes, end).map(|()| bytes).map_err(|_| error)
        };
        let (Manifest { size, hash, .. }, packets) = (manifest, manifest.packets());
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
        if end != self.start {
            return Err(fault("content", "is not as long as the footer says"));
        }
        PacketSet::from_bytes(packets, &bits)
            .ok_or(fault("missing packets", "include some beyond the end of the file"))
    }

    /// Lays the file out for a new download, and returns the empty set of packets.
    fn lay_out(&self, manifest: &Manifest) -> io::Result<PacketSet> {
        let footer_at = self.start + u64::from(manifest.packets().div_ceil(8));
        reserve(&self.file, footer_at + 1)?;
        let have = PacketSet::empty(manifest.packets());
        // A footer says that the bits before it are valid, so the bits are written first.
        self.file.write_all_at(have.as_bytes(), self.start)?;
        self.file.write_all_at(&footer(manifest), footer_at)?;
        Ok(have)
    }

    /// Notes that these `bytes` of the content have been written.
    pub(super) fn handle_write(&mut self, bytes: Range<u64>) {
        let page = |offset| (offset / (PAYLOAD * 8 * PAGE) as u64) as usize;
        if !bytes.is_empty() {
            self.changed_pages.extend(page(bytes.start)..=page(bytes.end - 1));
        }
    }

    /// Records that the packets in `have` have arrived. After a power cut the record may claim
    /// packets that never reached the disk; the hash reveals that in the end.
    pub(super) fn save(&mut self, have: &PacketSet) -> Result<(), Error> {
        while let Some(page) = self.changed_pages.pop_first() {
            let bits = have.as_bytes().chunks(PAGE).nth(page).unwrap_or_default();
            let offset = self.start + (page * PAGE) as u64;
            self.file.write_all_at(bits, offset).map_err(disk("write", &self.path))?;
        }
        Ok(())
    }

    pub(super) fn discard(&self) {
        // If an error has led here, that is the one to report.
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
        let part = directory.path().join("a.weir-part");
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
            Record::open(part.clone(), 0o600, 1303, manifest)
                .map(|(_, have)| [have.lacks(0), have.lacks(1)])
        };
        assert_eq!(open(1, &manifest).unwrap(), [true, false]);
        assert_eq!(open(1, &Manifest { hash: [8; 32], ..manifest.clone() }).unwrap(), [true, true]);
        assert!(open(2, &manifest).unwrap_err().to_string().contains("later version"));
        assert_eq!(fs::read(&part).unwrap(), stored(2));

        let discarded = |bytes: &[u8]| {
            fs::write(&part, bytes).unwrap();
            let (record, _) = Record::open(part.clone(), 0o600, 1303, &manifest).unwrap();
            record.discarded.map(|error| error.to_string())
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
