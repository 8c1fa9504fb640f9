//! Running the rest of a task as root, with a `weir` that was built without it.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::{setup, target};

/// Set in the process that runs as root, to the target directory.
const PREPARED: &str = "WEIR_XTASK_PREPARED";

pub struct Prepared {
    pub weir: PathBuf,
    /// For the files that the task keeps.
    pub directory: PathBuf,
}

impl Prepared {
    /// The object with the bare programs, once it has been built.
    pub fn baselines(&self) -> PathBuf {
        self.directory.join(crate::ebpf::BASELINES)
    }
}

/// Whether this is the process that [`prepare`] has started.
pub fn is_prepared() -> bool {
    std::env::var_os(PREPARED).is_some()
}

/// Installs what benches need and builds weir for "debug" or "release". Returns none once the whole task has been run again
/// under sudo.
pub fn prepare(shell: &Shell, build: &str) -> Result<Option<Prepared>> {
    let prepared = |target: PathBuf| Prepared {
        weir: target.join(build).join("weir"),
        directory: target.join("tmp"),
    };
    testbed::stop_on_interrupt()?;
    if let Some(target) = std::env::var_os(PREPARED) {
        return Ok(Some(prepared(target.into())));
    }
    setup::benches(shell)?;
    // For a debug build, the workspace's features are those that xtask itself was built with.
    let what = if build == "release" {
        "--package=router-userspace --release"
    } else {
        "--workspace --bins --examples"
    };
    cmd!(shell, "cargo build --locked").args(what.split(' ')).run()?;
    shell.create_dir(prepared(target()).directory)?;
    if setup::is_root() {
        return Ok(Some(prepared(target())));
    }
    eprintln!("Network namespaces need root, so the rest runs under sudo.");
    let (program, arguments, target) =
        (std::env::current_exe()?, std::env::args_os().skip(1), target());
    cmd!(shell, "sudo env {PREPARED}={target} {program} {arguments...}").quiet().run()?;
    Ok(None)
}
