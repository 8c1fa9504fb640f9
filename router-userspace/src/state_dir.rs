//! The directory that holds one router's control socket and pins.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

/// Proof that no other process is in charge of a state directory. It ends with the process.
#[derive(Debug)]
pub struct Lock {
    _file: File,
}

impl StateDir {
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn socket(&self) -> PathBuf {
        self.0.join("control.sock")
    }

    /// Where a BPF file system is mounted.
    pub fn pins(&self) -> PathBuf {
        self.0.join("bpf")
    }

    /// What is attached where.
    pub fn record(&self) -> PathBuf {
        self.0.join("attached.json")
    }

    /// Makes the directory if need be, and takes charge of it.
    pub fn lock(&self) -> Result<Lock> {
        let path = self.0.display();
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
        let file = made.and_then(|()| File::open(&self.0)).with_context(|| {
            format!("cannot use {path} as the state directory; choose another with --state-dir")
        })?;
        match file.try_lock() {
            Ok(()) => Ok(Lock { _file: file }),
            Err(TryLockError::WouldBlock) => bail!(
                "another weir is running on {path}; stop it, or give this one its own --state-dir"
            ),
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {path}")),
        }
    }
}
