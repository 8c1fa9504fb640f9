//! Block devices for tests.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::output;

/// A block device that shows a file, until this is dropped.
pub struct LoopDevice {
    /// The path of the device, such as `/dev/loop0`.
    pub path: String,
}

impl LoopDevice {
    /// Writes `content` to `file`, and attaches a free loop device to that.
    pub fn new(file: &Path, content: &[u8]) -> Result<Self> {
        std::fs::write(file, content)?;
        let path = output(Command::new("losetup").args(["--find", "--show"]).arg(file))?;
        Ok(Self { path: path.trim().into() })
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        if output(Command::new("losetup").args(["--detach", &self.path])).is_err() {
            eprintln!("remove what is left with: losetup --detach {}", self.path);
        }
    }
}
