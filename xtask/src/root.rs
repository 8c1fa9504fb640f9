//! Builds weir as the calling user, and then runs the rest of a task as root.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::{setup, target};

/// This variable is set in the process that runs as root. It holds the target directory.
const PREPARED: &str = "WEIR_XTASK_PREPARED";

/// What a task that runs as root has to work with.
pub struct Prepared {
    /// The binary that was built for the task.
    pub weir: PathBuf,
    /// The directory for files that a task keeps between runs.
    pub directory: PathBuf,
}

impl Prepared {
    /// The path of the eBPF object with the minimal programs that the benchmarks compare weir with.
    pub fn baselines(&self) -> PathBuf {
        self.directory.join(crate::ebpf::BASELINES)
    }
}

/// Whether this is the process that [`prepare`] has started.
pub fn is_prepared() -> bool {
    std::env::var_os(PREPARED).is_some()
}

/// Installs what benches need, and builds weir in the profile `build`, which is "debug" or
/// "release". If this process is not root, the whole task is then run again under sudo, and the
/// result is `None`.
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
