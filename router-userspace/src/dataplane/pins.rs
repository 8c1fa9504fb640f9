//! What outlives the controller: the pinned maps and links, and the file that lists what is
//! attached.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use router_common::LAYOUT_VERSION;
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use super::{AttachRecord, syscall};
use crate::state_dir::{Lock, StateDir};

const LINK_PREFIX: &str = "link_";
const MAPS_PREFIX: &str = "layout_";

/// The pins of one state directory.
pub struct Pins {
    directory: PathBuf,
    record: PathBuf,
    _lock: Lock,
}

impl Pins {
    /// Takes charge of the state directory, unless another process has.
    pub fn lock(state_dir: &StateDir) -> Result<Self> {
        Ok(Self {
            directory: state_dir.pins(),
            record: state_dir.record(),
            _lock: state_dir.lock()?,
        })
    }

    /// The directory of this weir's pinned maps. Each layout has one of its own, so that no map is
    /// ever read with another's layout.
    pub fn maps(&self) -> PathBuf {
        self.maps_of(LAYOUT_VERSION)
    }

    pub fn maps_of(&self, layout: u32) -> PathBuf {
        self.directory.join(format!("{MAPS_PREFIX}{layout}"))
    }

    /// The path of the pinned link for the hook `place` of the device numbered `index`. Every later
    /// weir finds the link by this name.
    pub(super) fn link(&self, index: u32, place: &str) -> PathBuf {
        self.directory.join(format!("{LINK_PREFIX}{index}_{place}"))
    }

    pub fn is_mounted(&self) -> bool {
        let magic = rustix::fs::statfs(&self.directory).map(|fs| fs.f_type as u32);
        magic == Ok(libc::BPF_FS_MAGIC as u32)
    }

    /// Gives the pins a file system of their own, unless they have one.
    pub fn mount(&self) -> Result<()> {
        if self.is_mounted() {
            return Ok(());
        }
        let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
        fs::create_dir_all(&self.directory)
            .and_then(|()| {
                Ok(rustix::mount::mount("weir", &self.directory, "bpf", flags, c"mode=700")?)
            })
            .with_context(|| {
                format!("cannot mount a BPF file system on {}; run weir as root, or mount one there first", self.directory.display())
            })
    }

    pub fn read_record(&self) -> Option<AttachRecord> {
        serde_json::from_slice(&fs::read(&self.record).ok()?).ok()
    }

    pub fn write_record(&self, record: &AttachRecord) -> Result<()> {
        let draft = self.record.with_extension("new");
        fs::write(&draft, serde_json::to_vec_pretty(record)?)
            .and_then(|()| fs::rename(&draft, &self.record))
            .with_context(|| format!("cannot write {}", self.record.display()))
    }

    fn named(&self, prefix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(&self.directory).into_iter().flatten().flatten();
        entries
            .filter(|it| it.file_name().as_bytes().starts_with(prefix.as_bytes()))
            .map(|it| it.path())
            .collect()
    }

    /// Removes the pinned maps of this weir's layout if `ours` is set, and otherwise those of all
    /// other layouts.
    pub fn remove_maps(&self, ours: bool) -> Result<()> {
        for path in self.named(MAPS_PREFIX).into_iter().filter(|it| (*it == self.maps()) == ours) {
            fs::remove_dir_all(&path)
                .with_context(|| format!("cannot remove {}", path.display()))?;
        }
        Ok(())
    }

    /// Detaches every pinned program, and removes the pins and the file that lists what is
    /// attached.
    pub fn remove(&self) -> Result<()> {
        if self.is_mounted() {
            for link in self.named(LINK_PREFIX) {
                // This fails for the link of a device that is gone, which needs no detaching.
                let _ = syscall::detach_link(&link);
                fs::remove_file(link)?;
            }
            self.remove_maps(true).and(self.remove_maps(false))?;
            match rustix::mount::unmount(&self.directory, UnmountFlags::DETACH) {
                // Without the right to unmount, somebody else has mounted the file system, as the
                // systemd service does.
                Err(Errno::PERM) => {}
                result => result
                    .with_context(|| format!("cannot unmount {}", self.directory.display()))?,
            }
        }
        // Neither the directory nor the file exists if nothing was attached.
        let _ = (fs::remove_dir(&self.directory), fs::remove_file(&self.record));
        Ok(())
    }
}
