//! What is built for the guest, and which tests it runs.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::Value;
use testbed::{Clip, Codec, GUEST_PACKAGE_VARIABLE};
use xshell::{Shell, cmd};

use super::{emulator, guest};
use crate::{package, root, setup, target};

const OPTIONS: &str = "--include-ignored --test-threads 1 --nocapture --color never";
const PASSED: &str = "every test in the guest has passed";
/// The scenarios that need the guest, and then those that Linux 6.1 could answer differently.
const SCENARIOS: [&str; 4] =
    ["guest::", "modes::", "local_sockets::under_xdp", "with_a_priority_tag"];

#[derive(Args)]
pub struct Vm {
    /// Run only the fixtures and the scenarios whose names contain one of these
    filters: Vec<String>,
}

impl Vm {
    pub fn run(&self, shell: &Shell) -> Result<()> {
        // Whatever runs cargo or fetches packages comes first, because the rest may run as root in another process.
        if !root::is_prepared() {
            self.make_guest(shell, &target().join("vm"))?;
        }
        let Some(prepared) = root::prepare(shell, "debug")? else { return Ok(()) };
        let _inside = shell.push_dir(prepared.directory.with_file_name("vm"));
        emulator::boot(shell, &guest::unpack_kernel(shell)?)?;
        ensure!(shell.read_file("console.log")?.contains(PASSED), "a test has failed in the guest");
        Ok(())
    }

    /// Builds and fetches all that the guest needs, in `directory`.
    fn make_guest(&self, shell: &Shell, directory: &Path) -> Result<()> {
        setup::emulator(shell)?;
        let [fixtures, scenarios] = test_programs(shell)?.map(|it| quoted(&it.to_string_lossy()));
        Clip::get(Codec::H264, &shell.create_dir(target().join("tmp"))?)?;
        let package =
            package::build(shell, &target().join("debug/weir"), &directory.join("package"))?;
        let _inside = shell.push_dir(directory);
        emulator::unpack(shell)?;
        let names = |usual: &[&str]| match self.filters.is_empty() {
            true => usual.join(" "),
            false => self.filters.iter().map(|it| quoted(it)).collect::<Vec<_>>().join(" "),
        };
        let tests = format!(
            "export {GUEST_PACKAGE_VARIABLE}={}; uname -r; {fixtures} {} {OPTIONS}; first=$?; \
             {scenarios} {} {OPTIONS} && [ $first = 0 ] && echo {PASSED}",
            quoted(&package.to_string_lossy()),
            names(&["fixtures::"]),
            names(&SCENARIOS),
        );
        guest::pack_initramfs(shell, &guest::unpack_kernel(shell)?, &tests)
    }
}

/// Builds the tests of the binary and the scenarios, and returns their paths.
fn test_programs(shell: &Shell) -> Result<[PathBuf; 2]> {
    let lines =
        cmd!(shell, "cargo test --workspace --locked --no-run --message-format json").read()?;
    let tests = lines.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let tests: Vec<_> = tests.filter(|it| it["profile"]["test"] == true).collect();
    let find = |name: &str| {
        let test = tests.iter().find(|it| it["target"]["name"] == name);
        test.and_then(|it| it["executable"].as_str())
            .map(PathBuf::from)
            .context("a test is not built")
    };
    Ok([find("weir")?, find("scenarios")?])
}

/// Quotes `word`, so that a shell reads it as one word.
fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
