//! The scripts in `testbed/peers`, which drive stock programs such as ZeroMQ and GStreamer.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Bench;

/// Debian's own Python, which is the only one that finds the modules of Debian's packages.
pub(crate) const PYTHON: &str = "/usr/bin/python3";

/// The path of a file in `testbed/peers`.
pub(crate) fn peer(script: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("peers").join(script)
}

/// A command that runs one of the Python scripts in `testbed/peers` on `node`.
pub fn python(bench: &Bench, node: &str, script: &str) -> Command {
    let mut command = bench.command(node, PYTHON);
    command.arg(peer(script));
    command
}
