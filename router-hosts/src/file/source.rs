//! What a sender reads: a file, a block device, or a tree.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use router_protocols::priority::{Cargo, Manifest};

use super::error::{Error, disk};
use super::hash::hash;
use super::omissions::Omissions;
use super::pack::PackedTree;
use super::storage::{Version, attributes_of, claim_device, device_size};

/// The bytes of a transfer.
#[derive(Debug)]
pub(super) struct Source {
    /// The first of the paths that were given.
    path: PathBuf,
    name: Vec<u8>,
    content: Content,
    size: u64,
    pub(super) cargo: Cargo,
    pub(super) omissions: Omissions,
    /// Whether the source is a device that is mounted or otherwise in use.
    pub(super) is_in_use: bool,
}

#[derive(Debug)]
enum Content {
    /// A regular file, and its version from before it was hashed.
    File(File, Version),
    Device(File),
    Tree(PackedTree),
}

impl Source {
    /// Opens one file or block device, or else packs all of `paths` as a tree.
    pub(super) fn open(paths: &[&Path]) -> Result<Self, Error> {
        let path = paths.first().copied().unwrap_or(Path::new(""));
        // Opening a pipe would wait for its writer.
        let kind = fs::metadata(path).map_err(disk("read", path))?.file_type();
        let (mut omissions, mut is_in_use) = (Omissions::default(), false);
        let mut name = path.file_name().unwrap_or_default().as_bytes().to_vec();
        let (size, cargo, content) = if paths.len() > 1 || kind.is_dir() {
            let tree = PackedTree::new(paths, &mut omissions)?;
            name.clone_from(&tree.name);
            (tree.size, Cargo::Tree, Content::Tree(tree))
        } else if kind.is_block_device() {
            let claim = claim_device(path, false);
            is_in_use = claim.is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy);
            let device = File::open(path).map_err(disk("read", path))?;
            (
                device_size(&device).map_err(disk("read", path))?,
                Cargo::Bytes,
                Content::Device(device),
            )
        } else if kind.is_file() {
            let file = File::open(path).map_err(disk("read", path))?;
            let metadata = file.metadata().map_err(disk("read", path))?;
            let cargo = Cargo::File(attributes_of(&metadata));
            (metadata.len(), cargo, Content::File(file, Version::of(&metadata)))
        } else {
            let problem = "is not a regular file, a directory or a block device; use `weir pipe`";
            return Err(Error::Unsuitable(path.into(), problem));
        };
        if size > Manifest::MAX_SIZE {
            return Err(Error::Unsuitable(path.into(), "is larger than 2.79 TB; split it"));
        }
        if size == 0 && matches!(content, Content::Device(_)) {
            return Err(Error::Unsuitable(
                path.into(),
                "is a device without a medium; name another",
            ));
        }
        Ok(Self { path: path.into(), name, content, size, cargo, omissions, is_in_use })
    }

    /// Reads the whole source once, for its hash.
    pub(super) fn manifest(&mut self) -> Result<Manifest, Error> {
        let hash = hash(self.cargo, self.size, |buffer, offset| self.read_at(buffer, offset))?;
        Ok(Manifest { name: self.name.clone(), size: self.size, hash })
    }

    pub(super) fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<(), Error> {
        let result = match &mut self.content {
            Content::File(file, _) | Content::Device(file) => {
                file.read_exact_at(buffer, offset).map_err(disk("read", &self.path))
            }
            Content::Tree(tree) => tree.read_at(buffer, offset),
        };
        // Reading fails if a file has shrunk, and then the change is the error to report.
        result.or_else(|error| self.require_unchanged().and(Err(error)))
    }

    /// Fails if the file that is being read has changed. A change in a device shows only in the hash.
    pub(super) fn require_unchanged(&self) -> Result<(), Error> {
        match &self.content {
            Content::File(file, version) => version.require_of(file, &self.path),
            Content::Device(_) => Ok(()),
            Content::Tree(tree) => tree.require_unchanged(),
        }
    }
}
