//! Files and directories, read as the bytes of one tree without making a copy of them.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use router_protocols::priority::tree::{self, Entry, Kind};
use rustix::fs::OFlags;

use super::error::{Error, disk};
use super::omissions::{LEADS_OUTSIDE, Omissions};
use super::placing::is_plain_name;
use super::storage::{Version, attributes_of};

/// A tree whose index is in memory, and whose contents are read from the files when they are needed.
#[derive(Debug, Default)]
pub(super) struct PackedTree {
    /// The name of the first entry.
    pub(super) name: Vec<u8>,
    /// The bytes in the index and in the files.
    pub(super) size: u64,
    index: Vec<u8>,
    /// The files that are not empty, in the order of the index.
    files: Vec<PackedFile>,
    /// The file that was read last, and its place in `files`.
    open: Option<(usize, File)>,
}

#[derive(Debug)]
struct PackedFile {
    path: PathBuf,
    /// Where the file's content starts, counted from the end of the index.
    start: u64,
    version: Version,
}

impl PackedTree {
    /// Lists `paths` and all that lies below them. Symbolic links are followed only among `paths`.
    pub(super) fn new(paths: &[&Path], omissions: &mut Omissions) -> Result<Self, Error> {
        let (mut packed, mut names) = (Self::default(), BTreeSet::new());
        for &path in paths {
            let (metadata, name) =
                (fs::metadata(path).map_err(disk("read", path))?, name_of(path)?);
            let problem = if !metadata.is_dir() && !metadata.is_file() {
                "is not a regular file or a directory; send it by itself"
            } else if !is_plain_name(&name) {
                "has a hidden or odd name, which receivers refuse; send a directory that holds it"
            } else if !names.insert(name.clone()) {
                "has the same name as an earlier argument; send the directories that hold them"
            } else {
                if packed.name.is_empty() {
                    packed.name.clone_from(&name);
                }
                packed.add(path, &name, &metadata, 0, omissions)?;
                continue;
            };
            return Err(Error::Unsuitable(path.into(), problem));
        }
        packed.index.splice(..0, tree::header(packed.index.len()));
        packed.size = packed.size.saturating_add(packed.index.len() as u64);
        Ok(packed)
    }

    fn add(
        &mut self,
        path: &Path,
        name: &[u8],
        metadata: &Metadata,
        depth: u8,
        omissions: &mut Omissions,
    ) -> Result<(), Error> {
        let link;
        let kind = if metadata.is_dir() {
            Kind::Directory
        } else if metadata.is_file() {
            Kind::File(metadata.len())
        } else if metadata.is_symlink() {
            link = fs::read_link(path).map_err(disk("read", path))?.into_os_string().into_vec();
            // The link is listed all the same, so that the receivers can name it too.
            if !tree::stays_inside(&link, depth.into()) {
                omissions.push(path.into(), LEADS_OUTSIDE);
            }
            Kind::Link(&link)
        } else {
            omissions.push(path.into(), "it is a device, a pipe or a socket");
            return Ok(());
        };
        Entry::new(depth, name, attributes_of(metadata), kind).encode(&mut self.index);
        if self.index.len() > tree::MAX_INDEX {
            let problem = "is one file too many for one transfer; send the tree in parts";
            return Err(Error::Unsuitable(path.into(), problem));
        }
        match kind {
            Kind::File(size @ 1..) => {
                let (path, version) = (path.into(), Version::of(metadata));
                self.files.push(PackedFile { path, start: self.size, version });
                self.size = self.size.saturating_add(size);
            }
            Kind::Directory => {
                for name in names_in(path).map_err(disk("read", path))? {
                    let path = path.join(&name);
                    let too_deep = || {
                        Error::Unsuitable(
                            path.clone(),
                            "lies too deep; send a directory nearer to it",
                        )
                    };
                    let depth = depth.checked_add(1).ok_or_else(too_deep)?;
                    let metadata = fs::symlink_metadata(&path).map_err(disk("read", &path))?;
                    self.add(&path, name.as_bytes(), &metadata, depth, omissions)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Fills `buffer` from `offset` of the tree. The whole buffer has to lie within the tree.
    pub(super) fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<(), Error> {
        let index =
            usize::try_from(offset).ok().and_then(|at| self.index.get(at..)).unwrap_or_default();
        let (head, mut rest) = buffer.split_at_mut(index.len().min(buffer.len()));
        head.copy_from_slice(&index[..head.len()]);
        let mut offset = offset.saturating_sub(self.index.len() as u64);
        while !rest.is_empty() {
            let place = self.files.partition_point(|file| file.start <= offset) - 1;
            let PackedFile { path, start, version } = &self.files[place];
            let file = match self.open.take().filter(|(open, _)| *open == place) {
                Some((_, file)) => file,
                None => {
                    // The path may have become a pipe, whose opening would wait.
                    let flags = OFlags::NONBLOCK.bits() as i32;
                    let file = File::options().read(true).custom_flags(flags).open(path);
                    let file = file.map_err(disk("read", path))?;
                    version.require_of(&file, path)?;
                    file
                }
            };
            let (_, file) = self.open.insert((place, file));
            let length = (start + version.size - offset).min(rest.len() as u64);
            let part;
            (part, rest) = rest.split_at_mut(length as usize);
            file.read_exact_at(part, offset - start).map_err(disk("read", path))?;
            offset += length;
        }
        Ok(())
    }

    /// Fails if the file that was read last has changed. Each of the others is checked when it is opened.
    pub(super) fn require_unchanged(&self) -> Result<(), Error> {
        let Some((place, file)) = &self.open else { return Ok(()) };
        let PackedFile { path, version, .. } = &self.files[*place];
        version.require_of(file, path)
    }
}

/// The name under which `path` arrives. For a path such as `.` it is the directory's real name.
fn name_of(path: &Path) -> Result<Vec<u8>, Error> {
    if let Some(name) = path.file_name() {
        return Ok(name.as_bytes().into());
    }
    let real = path.canonicalize().map_err(disk("read", path))?;
    Ok(real.file_name().unwrap_or_default().as_bytes().into())
}

/// The names in a directory. They are sorted, so that the same tree always has the same hash.
fn names_in(directory: &Path) -> io::Result<BTreeSet<OsString>> {
    fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name())).collect()
}
