//! Where a transfer goes. The sender can choose no more than names within a directory.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use router_protocols::priority::Cargo;

use super::error::{Error, disk};
use super::placing::require_plain_name;
use super::storage::{claim_device, parent};

/// As many symbolic links are followed as Linux would follow.
const MOST_LINKS: usize = 40;

/// A file, a block device or a stream to write, or a directory to write into.
#[derive(Clone, Debug)]
pub struct Target {
    path: PathBuf,
    /// What `path` was when the target was made. It is never [`Destination::Tree`].
    kind: Destination,
    is_directory: bool,
    may_replace: bool,
    records: Option<PathBuf>,
}

/// How a transfer reaches its path.
#[derive(Clone, Debug)]
pub(super) enum Destination {
    /// It is collected beside the path, and renamed.
    File,
    /// It is collected in the directory at the path, and unpacked there.
    Tree,
    /// It is written straight onto this block device.
    Device(Arc<File>),
    /// It is collected in a temporary file, and then copied to the pipe or character device at the path.
    Stream,
    /// The same, to this process's standard output.
    Stdout,
}

impl Target {
    /// A target at `path`, which depends on what is there, or what a symbolic link there leads to:
    ///
    /// - A regular file is replaced once the new one is whole.
    /// - In a directory, files are put under the sender's names, and replace nothing. The directory
    ///   is made if `path` ends with a slash, or if a tree is offered.
    /// - A block device is written in place. It is refused if it is in use, and cannot be mounted for
    ///   as long as the target exists.
    /// - A pipe or a character device is given the file once that is whole and checked.
    pub fn new(path: PathBuf) -> Result<Self, Error> {
        if path.as_os_str().as_bytes().ends_with(b"/") && !path.is_dir() {
            fs::create_dir_all(&path).map_err(disk("make the directory", &path))?;
        }
        let metadata = fs::metadata(&path).ok();
        let is = |test: fn(&fs::FileType) -> bool| {
            metadata.as_ref().is_some_and(|it| test(&it.file_type()))
        };
        let is_directory = is(fs::FileType::is_dir);
        let followed = if is_directory { Some(path.clone()) } else { follow_links(&path)? };
        let (path, kind) = match followed {
            None if metadata.as_ref().is_some_and(is_stdout) => return Ok(Self::stdout()),
            _ if is(FileTypeExt::is_block_device) => {
                let device = claim_device(&path, true).map_err(|error| match error.kind() {
                    io::ErrorKind::ResourceBusy => {
                        let problem =
                            "is mounted or in use, or a partition of it is; unmount it first";
                        Error::Unsuitable(path.clone(), problem)
                    }
                    _ => disk("write", &path)(error),
                })?;
                (path, Destination::Device(device.into()))
            }
            _ if is(FileTypeExt::is_socket) => {
                return Err(Error::Unsuitable(path, "is a socket; name a file or a directory"));
            }
            Some(path) if metadata.is_none() || is_directory || is(fs::FileType::is_file) => {
                let directory = if is_directory { &path } else { parent(&path) };
                fs::read_dir(directory).map_err(disk("write into", directory))?;
                (path, Destination::File)
            }
            _ => (path, Destination::Stream),
        };
        Ok(Self { path, kind, is_directory, may_replace: false, records: None })
    }

    /// The standard output of this process. It is given the file once that is whole and checked.
    /// Until then the file is kept in `TMPDIR`, or else in `/var/tmp`.
    pub fn stdout() -> Self {
        let (path, kind) = ("stdout".into(), Destination::Stdout);
        Self { path, kind, is_directory: false, may_replace: false, records: None }
    }

    /// Allows a file in the target directory to be replaced by a received one of the same name.
    #[must_use]
    pub fn replacing(self) -> Self {
        Self { may_replace: true, ..self }
    }

    /// Has the progress on a block device recorded in `directory`, so that it can be resumed. If
    /// nothing can be written there, the transfer goes on without a record.
    #[must_use]
    pub fn recording_in(self, directory: PathBuf) -> Self {
        Self { records: Some(directory), ..self }
    }

    /// Whether the target is the standard output, on which nothing else should then be written.
    pub fn is_stdout(&self) -> bool {
        matches!(self.kind, Destination::Stdout)
    }

    /// Whether the target is a block device, which a transfer that fails leaves half written.
    pub fn is_device(&self) -> bool {
        matches!(self.kind, Destination::Device(_))
    }

    pub(super) fn records(&self) -> Option<&Path> {
        self.records.as_deref()
    }

    /// Whether files may be replaced by the files of `cargo`.
    pub(super) fn may_replace(&self, cargo: Cargo) -> bool {
        self.may_replace || !self.is_directory && cargo != Cargo::Tree
    }

    /// The path for `cargo` that the sender calls `name`, and the way there.
    pub(super) fn resolve(
        &self,
        name: &[u8],
        cargo: Cargo,
    ) -> Result<(PathBuf, Destination), Error> {
        if self.is_directory || cargo == Cargo::Tree {
            require_plain_name(name)?;
        }
        let path = self.path.clone();
        match cargo {
            Cargo::Tree if !matches!(self.kind, Destination::File) || path.is_file() => Err(
                Error::Unsuitable(path, "cannot take the several files on offer; name a directory"),
            ),
            Cargo::Tree => {
                fs::create_dir_all(&path).map_err(disk("make the directory", &path))?;
                Ok((path, Destination::Tree))
            }
            _ if self.is_directory => Ok((path.join(OsStr::from_bytes(name)), Destination::File)),
            _ => Ok((path, self.kind.clone())),
        }
    }
}

/// The path at the end of the symbolic links at `path`, whether or not anything is there. The result
/// is none if one of the links is in /proc, and so stands for a file that is open, not for a path.
fn follow_links(path: &Path) -> Result<Option<PathBuf>, Error> {
    let mut followed = path.to_owned();
    for _ in 0..MOST_LINKS {
        let Ok(link) = fs::read_link(&followed) else { return Ok(Some(followed)) };
        let file_system = rustix::fs::statfs(parent(&followed));
        if file_system.is_ok_and(|it| it.f_type == rustix::fs::PROC_SUPER_MAGIC) {
            return Ok(None);
        }
        followed = followed.with_file_name("").join(link);
    }
    Err(Error::Unsuitable(path.into(), "is a loop of symbolic links; name another path"))
}

fn is_stdout(metadata: &Metadata) -> bool {
    let stdout = rustix::fs::fstat(io::stdout());
    stdout.is_ok_and(|it| (it.st_dev, it.st_ino) == (metadata.dev(), metadata.ino()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_from_the_network_never_leads_out_of_the_directory() {
        let (directory, file) =
            (Target::new("/".into()).unwrap(), Target::new("/own".into()).unwrap());
        for name in
            ["", ".", "..", "../up", "/etc/passwd", "a/b", ".profile", "nul\0", "escape\x1b[2J"]
        {
            assert!(
                matches!(directory.resolve(name.as_bytes(), Cargo::Bytes), Err(Error::BadName(_))),
                "{name:?}"
            );
            assert_eq!(file.resolve(name.as_bytes(), Cargo::Bytes).unwrap().0, Path::new("/own"));
        }
        assert_eq!(
            directory.resolve("disk 1..é.img".as_bytes(), Cargo::Bytes).unwrap().0,
            Path::new("/disk 1..é.img")
        );
    }
}
