//! The released version of weir: its sources from the repository's history, and its binary.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Result, ensure};
use testbed::shape::Shape;
use xshell::{Shell, cmd};

use crate::root::Prepared;
use crate::setup;

/// The commit that users run, and that every later commit has to stay compatible with.
pub const COMMIT: &str = "b445dc0";

/// The directory in which the sources and the binary of the release are kept between runs.
pub struct Release(PathBuf);

impl Release {
    pub fn within(directory: &Path) -> Self {
        Self(directory.join(format!("released-{COMMIT}")))
    }

    pub fn sources(&self) -> PathBuf {
        self.0.join("sources")
    }

    fn binary(&self) -> PathBuf {
        self.0.join("weir")
    }

    /// Copies the released sources out of the repository's history, unless they are there already.
    pub fn export(&self, shell: &Shell) -> Result<()> {
        if self.sources().exists() {
            return Ok(());
        }
        let archive = cmd!(shell, "git archive {COMMIT}").quiet().ignore_status().output()?;
        ensure!(
            archive.status.success(),
            "this clone lacks the released commit {COMMIT}; get the whole history, as with \
             `git fetch --unshallow`"
        );
        // An interrupted run must not leave a part of the sources under the name of the whole.
        let draft = shell.create_dir(self.0.join("draft"))?;
        cmd!(shell, "tar --extract --directory {draft}").stdin(archive.stdout).quiet().run()?;
        Ok(std::fs::rename(draft, self.sources())?)
    }

    /// Builds the released binary, unless it is there already.
    pub fn build(&self, shell: &Shell) -> Result<()> {
        if self.binary().exists() {
            return Ok(());
        }
        setup::compiler(shell)?;
        eprintln!("Building the released commit {COMMIT}, which is needed only once");
        // The two versions have the same package names and numbers. In one target directory, cargo
        // would take what it has built of one for the other.
        let (_inside, target) = (shell.push_dir(self.sources()), self.0.join("target"));
        cmd!(
            shell,
            "cargo build --quiet --locked --package router-userspace --target-dir {target}"
        )
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .env("CARGO_INCREMENTAL", "0")
        .quiet()
        .run()?;
        std::fs::rename(target.join("debug/weir"), self.binary())?;
        Ok(shell.remove_path(target)?)
    }
}

/// The two versions of weir that the checks compare.
pub struct Versions {
    /// The binary of the released commit.
    pub released: PathBuf,
    /// The binary of the workspace as it is now.
    pub present: PathBuf,
    /// The sources of the released commit, for the examples in its manual.
    pub released_sources: PathBuf,
    /// The fields of the released reports, once a check has collected them.
    pub released_shape: OnceLock<Shape>,
    /// The directory in which encoded clips are kept between runs.
    pub clips: PathBuf,
}

/// The two binaries in the roles of one exchange.
#[derive(Clone, Copy)]
pub struct Pairing<'a> {
    /// The binary that sends or serves.
    pub first: &'a Path,
    /// The binary of the other version, which has to understand the first.
    pub other: &'a Path,
}

impl Versions {
    /// `released` is a binary to use in place of the one that [`Release::build`] makes.
    pub fn new(Prepared { weir, directory }: Prepared, released: Option<PathBuf>) -> Self {
        let release = Release::within(&directory);
        Self {
            released: released.unwrap_or_else(|| release.binary()),
            present: weir,
            released_sources: release.sources(),
            released_shape: OnceLock::new(),
            clips: directory,
        }
    }

    pub fn released_first(&self) -> Pairing<'_> {
        Pairing { first: &self.released, other: &self.present }
    }

    pub fn present_first(&self) -> Pairing<'_> {
        Pairing { first: &self.present, other: &self.released }
    }
}
