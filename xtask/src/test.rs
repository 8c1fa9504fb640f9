//! `cargo xtask test`: every check and test.
//!
//! The scenarios are the tests in `tests/`, which run the real binary in network namespaces. They
//! mostly wait for packets, so the other checks run beside them at idle priority.

use std::fs::File;
use std::process::Command;

use anyhow::{Result, anyhow, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::circles::Circles;
use crate::ebpf::fingerprint::{OBJECT, OBJECT_VARIABLE};
use crate::{ebpf, setup, target};

const SCENARIOS_AT_ONCE: &str = "3";

pub fn run(shell: &Shell) -> Result<()> {
    setup::compiler(shell)?;
    std::thread::scope(|scope| {
        let installer = scope.spawn(|| setup::tests(&Shell::new()?));
        let built = cargo_test(shell).arg("--no-run").run();
        installer.join().map_err(|_| anyhow!("the installation has panicked"))?.and(Ok(built?))
    })?;
    let path = target().join("check.log");
    let log = File::create(&path)?;
    let mut check = Command::new("chrt");
    check.args(["--idle", "0"]).arg(std::env::current_exe()?).arg("check");
    let mut check = check.stdout(log.try_clone()?).stderr(log).spawn()?;
    let scenarios = cargo_test(shell)
        .args(["--test", "scenarios", "--", "--test-threads", SCENARIOS_AT_ONCE])
        .run();
    let checked = check.wait()?;
    // A log that is cut to its last lines should show what has failed.
    if scenarios.is_ok() || !checked.success() {
        eprint!("{}", String::from_utf8_lossy(&shell.read_binary_file(path)?));
    }
    scenarios?;
    ensure!(checked.success(), "`cargo xtask check` has failed");
    Ok(())
}

/// `cargo xtask check`: the lints and every test that is not in `tests/`.
pub fn check(shell: &Shell) -> Result<()> {
    setup::tests(shell)?;
    cmd!(shell, "cargo fmt --all --check").run()?;
    Circles::default().run(shell)?;
    let mut scripts =
        [shell.read_dir("netns-scripts")?, shell.read_dir("packaging")?, shell.read_dir("xtask")?]
            .concat();
    scripts.retain(|path| path.extension().is_some_and(|it| it == "sh"));
    cmd!(shell, "shellcheck --external-sources --source-path=SCRIPTDIR .ci/run {scripts...}")
        .run()?;
    ebpf::lint(shell)?;
    let rebuilt = ebpf::build(shell)?;
    check_without_encoder(shell)?;
    cmd!(shell, "cargo clippy --workspace --all-targets --locked -- -D warnings").run()?;
    cargo_test(shell)
        .args(["--lib", "--bins", "--test", "released", "--example", "xtask"])
        .run()?;
    cargo_test(shell).args(["--doc", "--exclude", "router-ebpf"]).run()?;
    if shell.read_binary_file(&rebuilt)? == shell.read_binary_file(OBJECT)? {
        eprintln!("The eBPF sources build to exactly the committed object.");
        return Ok(());
    }
    eprintln!("This toolchain builds another eBPF object than the committed one; testing it too.");
    Ok(cargo_test(shell).args(["--bins", "fixtures::"]).env(OBJECT_VARIABLE, rebuilt).run()?)
}

/// Checks that the router builds without its default features, and that nothing is then left of the C++.
fn check_without_encoder(shell: &Shell) -> Result<()> {
    cmd!(shell, "cargo check --workspace --all-targets --no-default-features --locked").run()?;
    let crates = cmd!(
        shell,
        "cargo tree --package router-userspace --no-default-features --edges no-dev --locked"
    )
    .read()?;
    ensure!(!crates.contains("openh264"), "the router needs OpenH264 even without its encoder");
    Ok(())
}

/// A `cargo test` command. The tests load BPF programs and make namespaces, so they run as root,
/// while the compiler runs as the calling user.
fn cargo_test(shell: &Shell) -> Cmd<'_> {
    let runner =
        (!setup::is_root()).then_some(["--config", "target.'cfg(unix)'.runner = 'sudo -E'"]);
    cmd!(shell, "cargo test --workspace --locked --no-fail-fast")
        .args(runner.into_iter().flatten())
        .env(testbed::CACHE_VARIABLE, testbed::cache())
}
