//! Makes the files and directories of a received tree.
//!
//! Every name is made relative to an open directory, and no symbolic link is followed on the way. So
//! neither the tree nor what is already in the target can lead a write elsewhere.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use router_protocols::priority::tree::{self, Entry, Kind};
use router_protocols::priority::{Attributes, Manifest};
use rustix::fs::{AtFlags, FallocateFlags, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::error::{Error, disk};
use super::hash::hash_of_part;
use super::omissions::{LEADS_OUTSIDE, Omissions};
use super::placing::{IN_THE_WAY, Occupant, occupant, rename, require_plain_name, require_same};
use super::storage::{has_room, set_attributes, timestamps};

/// A file is copied in steps of this many bytes. If room is short, each step is then freed in the
/// download.
const STEP: u64 = 1 << 20;

/// A download of a tree, whose hash is right, and the directory that it goes into.
pub(super) struct Unpacking<'a> {
    pub(super) download: &'a File,
    pub(super) manifest: &'a Manifest,
    pub(super) root: &'a Path,
    pub(super) may_replace: bool,
}

/// An entry, and where it comes from and goes to.
struct Located<'a> {
    entry: &'a Entry<'a>,
    /// The entry's path below the root.
    path: PathBuf,
    /// Where a file's content starts in the download.
    start: u64,
}

/// A directory into which entries are being put.
struct OpenDirectory {
    fd: OwnedFd,
    /// The attributes to give it once it is filled, unless it keeps those that it had.
    attributes: Option<Attributes>,
}

/// Gives each of `entries` its path, and the start of its content, which is `start` for the first.
fn locate<'a>(entries: &'a [Entry<'a>], mut start: u64) -> impl Iterator<Item = Located<'a>> {
    let mut names = Vec::new();
    entries.iter().map(move |entry| {
        names.truncate(entry.depth.into());
        names.push(OsStr::from_bytes(entry.name));
        let located = Located { entry, path: names.iter().collect(), start };
        start += if let Kind::File(size) = entry.kind { size } else { 0 };
        located
    })
}

fn is_left_out(entry: &Entry<'_>) -> bool {
    matches!(entry.kind, Kind::Link(link) if !tree::stays_inside(link, entry.depth.into()))
}

impl Unpacking<'_> {
    /// Makes the tree, and returns what was left out. If anything is in the way, nothing is made.
    pub(super) fn run(&self) -> Result<Omissions, Error> {
        let size = self.manifest.size;
        let read = |offset: usize, length: usize| {
            let mut bytes = vec![0; size.saturating_sub(offset as u64).min(length as u64) as usize];
            let result = self.download.read_exact_at(&mut bytes, offset as u64);
            result.map(|()| bytes).map_err(disk("read the download in", self.root))
        };
        let length = tree::parse_header(&read(0, tree::HEADER)?).map_err(Error::BadTree)?;
        let index = read(tree::HEADER, length)?;
        let start = (tree::HEADER + index.len()) as u64;
        let entries = tree::parse_entries(&index, size - start).map_err(Error::BadTree)?;
        locate(&entries, start).try_for_each(|it| self.require_free(&it))?;

        let failed = || disk("write into", self.root);
        let root = File::open(self.root).map_err(failed())?;
        let is_tight = !has_room(self.download, size + size / 8).map_err(failed())?;
        if is_tight {
            // The download is about to get holes, and without its footer no later run trusts it.
            self.download.set_len(size).map_err(failed())?;
        }
        // A link that is already in the target is the user's, and stays wherever it leads.
        let is_new_link = |it: &Located<'_>| {
            matches!(it.entry.kind, Kind::Link(_))
                && (is_left_out(it.entry) || !self.root.join(&it.path).is_symlink())
        };
        let new_links = locate(&entries, start).filter(is_new_link).collect();
        let made = self.make_all(&root, locate(&entries, start), is_tight);
        // Stray links go even after a failure, since the next run would take them for the user's.
        let omissions = made.and(self.remove_stray_links(&root, new_links))?;
        rustix::fs::syncfs(root).map_err(|error| failed()(error.into()))?;
        Ok(omissions)
    }

    /// Makes those of `entries` that are not left out.
    fn make_all<'a>(
        &self,
        root: &File,
        entries: impl Iterator<Item = Located<'a>>,
        is_tight: bool,
    ) -> Result<(), Error> {
        let (mut open, failed) = (Vec::new(), || disk("write into", self.root));
        for located in entries.filter(|it| !is_left_out(it.entry)) {
            close_below(&mut open, located.entry.depth.into()).map_err(failed())?;
            let made = match open.last() {
                Some(OpenDirectory { fd, .. }) => self.make(fd, &located, is_tight),
                None => self.make(root, &located, is_tight),
            };
            open.extend(made.map_err(disk("write", &self.root.join(located.path)))?);
        }
        close_below(&mut open, 0).map_err(failed())
    }

    /// Fails if the entry's name is refused, or its place holds something that has to stay.
    fn require_free(&self, Located { entry, path, start }: &Located<'_>) -> Result<(), Error> {
        if entry.depth == 0 {
            require_plain_name(entry.name)?;
        }
        let path = self.root.join(path);
        let is_link = |link| fs::read_link(&path).is_ok_and(|it| it.as_os_str().as_bytes() == link);
        match (entry.kind, occupant(&path)?) {
            (_, Occupant::None) | (Kind::Directory, Occupant::Directory) => Ok(()),
            (Kind::File(_), Occupant::File) if self.may_replace => Ok(()),
            (Kind::File(size), Occupant::File) => {
                let hash = hash_of_part(self.download, *start, size);
                require_same(&path, size, hash.map_err(disk("read the download for", &path))?)
            }
            (Kind::Link(link), _) if is_left_out(entry) || is_link(link) => Ok(()),
            _ => Err(Error::Unsuitable(path, IN_THE_WAY)),
        }
    }

    /// Makes one entry in `directory`. If the entry is a directory itself, it is returned open.
    fn make(
        &self,
        directory: impl AsFd,
        &Located { entry, start, .. }: &Located<'_>,
        is_tight: bool,
    ) -> io::Result<Option<OpenDirectory>> {
        let (directory, name) = (directory.as_fd(), OsStr::from_bytes(entry.name));
        let present = rustix::fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW).ok();
        match (entry.kind, present.map(|it| FileType::from_raw_mode(it.st_mode))) {
            (Kind::Directory, present) => {
                if present.is_none() {
                    rustix::fs::mkdirat(directory, name, Mode::RWXU)?;
                }
                let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                let fd = rustix::fs::openat(directory, name, flags, Mode::empty())?;
                if present.is_some() && self.may_replace {
                    let writable = u32::from(entry.attributes.permissions) | 0o700;
                    set_attributes(&fd, Attributes::new(writable, entry.attributes.mtime, 0))?;
                }
                let attributes =
                    (present.is_none() || self.may_replace).then_some(entry.attributes);
                return Ok(Some(OpenDirectory { fd, attributes }));
            }
            (Kind::File(_), Some(FileType::RegularFile)) if !self.may_replace => {}
            (Kind::File(size), None | Some(FileType::RegularFile)) => {
                // No tree can hold a name with its own hash in it.
                let draft =
                    format!(".weir-new-{:.16}", blake3::Hash::from(self.manifest.hash).to_hex());
                let remove_draft = || rustix::fs::unlinkat(directory, &draft, AtFlags::empty());
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let create =
                    || rustix::fs::openat(directory, &draft, flags, Mode::RUSR | Mode::WUSR);
                let file = File::from(
                    create().or_else(|error| remove_draft().map_or(Err(error), |()| create()))?,
                );
                self.copy(start..start + size, &file, is_tight)
                    .and_then(|()| set_attributes(&file, entry.attributes))
                    .and_then(|()| {
                        rename(directory, draft.as_ref(), name.as_ref(), self.may_replace)
                    })
                    .inspect_err(|_| _ = remove_draft())?;
            }
            (Kind::Link(_), Some(FileType::Symlink)) => {}
            (Kind::Link(link), None) => {
                rustix::fs::symlinkat(OsStr::from_bytes(link), directory, name)?;
                let times = timestamps(entry.attributes);
                rustix::fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
            }
            _ => return Err(Errno::EXIST.into()),
        }
        Ok(None)
    }

    /// Copies a `range` of the download into `file`.
    fn copy(&self, range: Range<u64>, mut file: &File, is_tight: bool) -> io::Result<()> {
        let mut download = self.download;
        download.seek(SeekFrom::Start(range.start))?;
        for start in range.clone().step_by(STEP as usize) {
            let length = (range.end - start).min(STEP);
            if io::copy(&mut download.take(length), &mut file)? < length {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if is_tight {
                // The hole overlaps the one before, since only whole blocks are freed. Where no holes
                // can be made, the copying goes on for as long as there is room.
                let (from, flags) = (
                    start.saturating_sub(STEP),
                    FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                );
                let _ = rustix::fs::fallocate(download, flags, from, start + length - from);
            }
        }
        Ok(())
    }

    /// Removes those of `links` that lead outside by way of a link that was in the target before.
    /// Returns those, and the links that were never made.
    fn remove_stray_links(&self, root: &File, links: Vec<Located<'_>>) -> Result<Omissions, Error> {
        let mut omissions = Omissions::default();
        for Located { entry, path, .. } in links {
            if !is_left_out(entry) {
                let (flags, beneath) = (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::BENEATH);
                if rustix::fs::openat2(root, &path, flags, Mode::empty(), beneath).err()
                    != Some(Errno::XDEV)
                {
                    continue;
                }
                let link = self.root.join(&path);
                fs::remove_file(&link).map_err(disk("remove", &link))?;
            }
            omissions.push(self.root.join(path), LEADS_OUTSIDE);
        }
        Ok(omissions)
    }
}

/// Closes the directories beyond the first `depth`, the deepest first, and gives them their attributes.
fn close_below(open: &mut Vec<OpenDirectory>, depth: usize) -> io::Result<()> {
    for OpenDirectory { fd, attributes } in open.drain(depth..).rev() {
        attributes.map_or(Ok(()), |attributes| set_attributes(fd, attributes))?;
    }
    Ok(())
}
