//! Builds and lints the eBPF object.

#[path = "../../../router-userspace/ebpf/fingerprint.rs"]
pub mod fingerprint;
mod module;

use std::path::{Path, PathBuf};

use anyhow::Result;
use xshell::{Cmd, Shell, cmd};

use self::fingerprint::{FINGERPRINT, OBJECT};
use crate::setup::{self, TOOLCHAIN_VARIABLE, has_own_toolchain};
use crate::{target, workspace};

const TARGET: &str = "bpfel-unknown-none";
pub const BASELINES: &str = "baselines.o";

/// `cargo xtask build-ebpf`: rebuilds the committed object, and notes the fingerprint of its
/// sources.
pub fn refresh(shell: &Shell) -> Result<()> {
    shell.copy_file(build(shell)?, OBJECT)?;
    shell.write_file(FINGERPRINT, fingerprint::compute(workspace())?)?;
    eprintln!("Wrote {OBJECT}");
    Ok(())
}

/// Builds the object from its sources, and returns its path.
pub fn build(shell: &Shell) -> Result<PathBuf> {
    link(shell, "--lib", "librouter_ebpf.so")
}

pub fn build_baselines(shell: &Shell) -> Result<()> {
    let object = link(shell, "--examples", "examples/libbaselines.so")?;
    Ok(shell.copy_file(object, shell.create_dir(target().join("tmp"))?.join(BASELINES))?)
}

/// Builds what cargo's flag `what` selects, and makes an object of its `product`.
fn link(shell: &Shell, what: &str, product: &str) -> Result<PathBuf> {
    let linker = setup::ebpf(shell)?;
    cargo(shell, "build", &linker).args(["--profile", "ebpf", what]).run()?;
    let product = target().join("bpf").join(TARGET).join("ebpf").join(product);
    let module = shell.read_file(&product)?;
    let (defined, object) = (product.with_extension("ll"), product.with_extension("o"));
    shell
        .write_file(&defined, module::describe_functions(&module::define_the_undefined(&module)))?;
    let exports = module::exported_symbols(&module).join(",");
    cmd!(shell, "{linker} -O0 --btf --cpu v3 --llvm-args=--max-store-memset=128 --export {exports} -o {object} {defined}")
        .quiet()
        .run()?;
    Ok(object)
}

pub fn lint(shell: &Shell) -> Result<()> {
    Ok(cargo(shell, "clippy", &setup::ebpf(shell)?)
        .args("--profile ebpf --lib --examples -- -D warnings".split(' '))
        .run()?)
}

/// A cargo command for the BPF target. Linking stops at optimised LLVM IR.
fn cargo<'a>(shell: &'a Shell, verb: &str, linker: &Path) -> Cmd<'a> {
    let cargo = match shell.var(TOOLCHAIN_VARIABLE) {
        Ok(toolchain) => cmd!(shell, "rustup run {toolchain} cargo {verb} -Zbuild-std=core"),
        Err(_) if verb == "clippy" => {
            cmd!(shell, "/usr/bin/cargo-clippy clippy").env("CARGO", "/usr/bin/cargo")
        }
        Err(_) => cmd!(shell, "/usr/bin/cargo {verb}"),
    };
    let cargo = if has_own_toolchain() { cargo } else { cargo.env("RUSTC", "/usr/bin/rustc") };
    let flags = "--cfg bpf_target_arch=\"x86_64\" -Ctarget-cpu=v3 -Clink-arg=--emit=llvm-ir";
    cargo
        .args(["--package", "router-ebpf", "--target", TARGET, "--locked", "--target-dir"])
        .arg(target().join("bpf"))
        .env("RUSTC_BOOTSTRAP", "1")
        .env_remove("RUSTFLAGS")
        .env("CARGO_TARGET_BPFEL_UNKNOWN_NONE_RUSTFLAGS", flags)
        .env("CARGO_TARGET_BPFEL_UNKNOWN_NONE_LINKER", linker)
}
