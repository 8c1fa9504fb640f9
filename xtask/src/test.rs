//! `cargo xtask test`: every check and test.

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::ebpf::fingerprint::{OBJECT, OBJECT_VARIABLE};
use crate::{ebpf, setup};

pub fn run(shell: &Shell) -> Result<()> {
    setup::everything(shell)?;
    cmd!(shell, "cargo fmt --all --check").run()?;
    let scripts = shell.read_dir("netns-scripts")?;
    let scripts = scripts.iter().filter(|path| path.extension().is_some_and(|it| it == "sh"));
    cmd!(shell, "shellcheck --external-sources --source-path=SCRIPTDIR .ci/run {scripts...}")
        .run()?;

    ebpf::lint(shell)?;
    let rebuilt = ebpf::build(shell)?;
    if shell.read_binary_file(&rebuilt)? == shell.read_binary_file(OBJECT)? {
        eprintln!("The eBPF sources build to exactly the committed object.");
    } else {
        eprintln!("This toolchain builds another eBPF object than the committed one; testing it.");
        shell.set_var(OBJECT_VARIABLE, rebuilt);
    }

    cmd!(shell, "cargo check --workspace --all-targets --locked").run()?;
    cmd!(shell, "cargo clippy --workspace --all-targets --locked -- -D warnings").run()?;
    // Tests load programs and make namespaces, so they run as root; the compiler does not.
    let runner =
        (!setup::is_root()).then_some(["--config", "target.'cfg(unix)'.runner = 'sudo -E'"]);
    let runner = runner.into_iter().flatten();
    Ok(cmd!(shell, "cargo test --workspace --locked --no-fail-fast {runner...}").run()?)
}
