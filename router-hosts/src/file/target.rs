//! Where a received file goes. The sender can choose no more than the file's name.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::error::{Error, disk};

/// A file to write, or a directory to write into.
#[derive(Clone, Debug)]
pub struct Target {
    path: PathBuf,
    is_directory: bool,
    may_replace: bool,
}

impl Target {
    /// A target at `path`. A file there is replaced once the new one is whole. If `path` is a
    /// directory, the new file is put in it under the sender's name, and replaces nothing.
    pub fn new(path: PathBuf) -> Result<Self, Error> {
        let is_directory = path.is_dir() || path.as_os_str().as_bytes().ends_with(b"/");
        let directory = if is_directory { &path } else { parent(&path) };
        fs::read_dir(directory).map_err(disk("write into", directory))?;
        if !is_directory && fs::metadata(&path).is_ok_and(|it| !it.is_file()) {
            return Err(Error::Unsuitable(
                path,
                "is not a regular file; receive into one, and copy that",
            ));
        }
        Ok(Self { path, is_directory, may_replace: !is_directory })
    }

    /// Allows a file in the target directory to be replaced by a received one of the same name.
    #[must_use]
    pub fn replacing(self) -> Self {
        Self { may_replace: true, ..self }
    }

    pub(super) fn may_replace(&self) -> bool {
        self.may_replace
    }

    /// The path for a file that the sender calls `name`.
    pub(super) fn resolve(&self, name: &[u8]) -> Result<PathBuf, Error> {
        if !self.is_directory {
            return Ok(self.path.clone());
        }
        // Hidden files are refused too, since some program may read its settings from one.
        let text = String::from_utf8_lossy(name);
        if text.is_empty()
            || text.starts_with('.')
            || text.contains(|c: char| c == '/' || c.is_control())
        {
            return Err(Error::BadName(text.into()));
        }
        Ok(self.path.join(OsStr::from_bytes(name)))
    }
}

/// The directory that holds `path`, which is `.` for a bare name.
pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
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
                matches!(directory.resolve(name.as_bytes()), Err(Error::BadName(_))),
                "{name:?}"
            );
            assert_eq!(file.resolve(name.as_bytes()).unwrap(), Path::new("/own"));
        }
        assert_eq!(
            directory.resolve("disk 1..é.img".as_bytes()).unwrap(),
            Path::new("/disk 1..é.img")
        );
    }
}
