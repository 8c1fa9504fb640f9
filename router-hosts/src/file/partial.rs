//! An unfinished download: where its packets are written, and how it is checked and put in place.

use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use router_protocols::priority::{Cargo, Manifest, PacketSet};
use rustix::fs::Advice;

use super::error::{Error, disk};
use super::hash::hash;
use super::omissions::Omissions;
use super::placing::{IN_THE_WAY, Occupant, occupant, rename, require_same};
use super::record::Record;
use super::storage::{device_size, parent, reserve, set_attributes};
use super::target::{Destination, Target};
use super::unpack::Unpacking;
use crate::ParseError;

const SUFFIX: &str = ".weir-part";
/// Neighbouring packets are written together, up to this many bytes.
const RUN: usize = 256 << 10;

/// What is on offer, and where it goes.
#[derive(Clone, Debug)]
pub(super) struct Download {
    pub(super) manifest: Manifest,
    cargo: Cargo,
    /// Where the finished download will be.
    pub(super) path: PathBuf,
    destination: Destination,
    may_replace: bool,
    /// The directory for the record of a block device.
    records: Option<PathBuf>,
}

/// A download that is being written.
#[derive(Debug)]
pub(super) struct Partial {
    download: Download,
    /// The file or device that the packets are written to.
    file: File,
    /// The path to name in errors about `file`.
    file_path: PathBuf,
    /// None if the download cannot be resumed.
    record: Option<Record>,
    /// Neighbouring packets that have not been written yet.
    run: Vec<u8>,
    /// The offset in the file at which `run` belongs.
    run_offset: u64,
}

/// The path of the partial download for `destination`. It lies in the same directory, and its name
/// is shortened if it would be too long.
fn path_for(destination: &Path) -> PathBuf {
    let name = destination.file_name().unwrap_or_default().as_bytes();
    let name = [&name[..name.len().min(255 - SUFFIX.len())], SUFFIX.as_bytes()].concat();
    destination.with_file_name(OsStr::from_bytes(&name))
}

impl Download {
    pub(super) fn new(target: &Target, manifest: Manifest, cargo: Cargo) -> Result<Self, Error> {
        let (path, destination) = target.resolve(&manifest.name, cargo)?;
        let (may_replace, records) = (target.may_replace(cargo), target.records().map(Into::into));
        Ok(Self { manifest, cargo, path, destination, may_replace, records })
    }

    /// Opens what an earlier run has left of the download, or else makes sure of the room for it.
    /// Also returns the packets that are already there. If the finished file is there, nothing is opened.
    pub(super) fn open(self) -> Result<(Option<Partial>, PacketSet), Error> {
        let Manifest { size, hash, ref name } = self.manifest;
        let nothing = || PacketSet::empty(self.manifest.packets());
        let beside = |path: &Path| {
            // What will get permissions of its own is nobody else's to read until then.
            let mode = if self.cargo == Cargo::Bytes { 0o666 } else { 0o600 };
            let (record, have) = Record::open(path_for(path), mode, size, &self.manifest)?;
            let file = record.file.try_clone().map_err(disk("write", &record.path))?;
            Ok::<_, Error>((file, record.path.clone(), Some(record), have))
        };
        let (file, file_path, record, have) = match &self.destination {
            Destination::File if self.require_replaceable()? && !self.may_replace => {
                require_same(&self.path, size, hash)?;
                return Ok((None, PacketSet::full(self.manifest.packets())));
            }
            Destination::File => beside(&self.path)?,
            Destination::Tree => beside(&self.path.join(OsStr::from_bytes(name)))?,
            Destination::Device(device) => {
                let held = device_size(device).map_err(disk("write", &self.path))?;
                if held < size {
                    return Err(Error::DeviceTooSmall {
                        path: self.path,
                        size: held,
                        needed: size,
                    });
                }
                let (record, have) = self.record_for(device).unzip();
                let file = device.try_clone().map_err(disk("write", &self.path))?;
                (file, self.path.clone(), record, have.unwrap_or_else(nothing))
            }
            Destination::Stream | Destination::Stdout => {
                let directory = PathBuf::from(
                    std::env::var_os("TMPDIR")
                        .filter(|it| !it.is_empty())
                        .unwrap_or("/var/tmp".into()),
                );
                let file = tempfile::tempfile_in(&directory)
                    .and_then(|it| reserve(&it, size).map(|()| it));
                (
                    file.map_err(disk("keep the file in TMPDIR, which is", &directory))?,
                    directory,
                    None,
                    nothing(),
                )
            }
        };
        let partial =
            Partial { download: self, file, file_path, record, run: Vec::new(), run_offset: 0 };
        Ok((Some(partial), have))
    }

    /// Whether a regular file is at the path. Anything else there is an error.
    fn require_replaceable(&self) -> Result<bool, Error> {
        match occupant(&self.path)? {
            Occupant::Directory | Occupant::Other => {
                Err(Error::Unsuitable(self.path.clone(), IN_THE_WAY))
            }
            occupant => Ok(occupant == Occupant::File),
        }
    }

    fn record_for(&self, device: &File) -> Option<(Record, PacketSet)> {
        let (directory, number) = (self.records.as_ref()?, device.metadata().ok()?.rdev());
        DirBuilder::new().recursive(true).mode(0o700).create(directory).ok()?;
        let name = format!("device-{}-{}", rustix::fs::major(number), rustix::fs::minor(number));
        Record::open(path_for(&directory.join(name)), 0o600, 0, &self.manifest).ok()
    }
}

impl Partial {
    /// Why what an earlier run had left could not be resumed, if it had left anything.
    pub(super) fn discarded(&self) -> Option<ParseError> {
        self.record.as_ref()?.discarded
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
        self.file
            .write_all_at(&self.run, self.run_offset)
            .map_err(disk("write", &self.file_path))?;
        if let Some(record) = &mut self.record {
            record.handle_write(self.run_offset..self.run_offset + self.run.len() as u64);
        }
        self.run.clear();
        Ok(())
    }

    /// Writes what has arrived, and records that it is the packets in `have`.
    pub(super) fn save(&mut self, have: &PacketSet) -> Result<(), Error> {
        self.flush()?;
        self.record.as_mut().map_or(Ok(()), |record| record.save(have))
    }

    /// Checks the hash, and puts the download in its place. Returns what was left out of a tree.
    pub(super) fn finish(self) -> Result<Omissions, Error> {
        self.check()?;
        let Download { manifest, path, destination, may_replace, .. } = &self.download;
        let copy_to = |output: io::Result<File>| {
            let copied =
                output.and_then(|mut it| io::copy(&mut (&self.file).take(manifest.size), &mut it));
            copied.map(drop).map_err(disk("write all of the file to", path))
        };
        match destination {
            Destination::File => self.rename()?,
            Destination::Tree => {
                let (download, may_replace) = (&self.file, *may_replace);
                let omissions = Unpacking { download, manifest, root: path, may_replace }.run()?;
                self.discard();
                return Ok(omissions);
            }
            Destination::Device(_) => self.discard(),
            Destination::Stream => copy_to(File::options().append(true).open(path))?,
            Destination::Stdout => {
                copy_to(io::stdout().as_fd().try_clone_to_owned().map(File::from))?;
            }
        }
        Ok(Omissions::default())
    }

    /// Fails, and discards the download, unless it has the sender's hash.
    fn check(&self) -> Result<(), Error> {
        let Download { manifest, cargo, destination, .. } = &self.download;
        if matches!(destination, Destination::Device(_)) {
            // The hash has to be that of the medium, and not of the page cache.
            let forget = |()| Ok(rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed)?);
            self.file.sync_all().and_then(forget).map_err(disk("write", &self.file_path))?;
        }
        let found =
            hash(*cargo, manifest.size, |buffer, offset| self.file.read_exact_at(buffer, offset));
        if found.map_err(disk("read", &self.file_path))? != manifest.hash {
            self.discard();
            return Err(Error::Mismatch);
        }
        Ok(())
    }

    /// Cuts the record off the file, and puts the file at its path in one step.
    fn rename(&self) -> Result<(), Error> {
        let Download { manifest, cargo, path, may_replace, .. } = &self.download;
        // The slow sync comes before the record is cut off, so that an interruption during it
        // leaves a download that can be resumed.
        self.file.sync_data().map_err(disk("write", &self.file_path))?;
        self.download.require_replaceable()?;
        let complete = || {
            self.file.set_len(manifest.size)?;
            if let Cargo::File(attributes) = *cargo {
                set_attributes(&self.file, attributes)?;
            }
            self.file.sync_all()
        };
        complete().map_err(disk("write", &self.file_path))?;
        rename(rustix::fs::CWD, &self.file_path, path, *may_replace)
            .and_then(|()| File::open(parent(path))?.sync_all())
            .map_err(disk("put the file at", path))
    }

    fn discard(&self) {
        self.record.iter().for_each(Record::discard);
    }
}
