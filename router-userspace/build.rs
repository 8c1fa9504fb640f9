//! Chooses the eBPF object to embed, and refuses one that is older than its sources or that the target
//! cannot run.

#[path = "ebpf/fingerprint.rs"]
mod fingerprint;

use std::path::PathBuf;
use std::{env, fs, io};

use fingerprint::{FINGERPRINT, OBJECT, OBJECT_VARIABLE, SOURCES};

fn main() -> io::Result<()> {
    let package = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default());
    let root = package.join("..");
    println!("cargo::rerun-if-env-changed={OBJECT_VARIABLE}");
    if env::var("CARGO_CFG_TARGET_ENDIAN").is_ok_and(|order| order == "big") {
        println!(
            "cargo::error=weir's eBPF programs are little-endian; build it for a little-endian target"
        );
    }
    // A test runs this script for a big-endian target, for which there may be no compiler.
    println!("cargo::rustc-env=BUILD_SCRIPT={}", env::current_exe()?.display());
    // A packaged crate has no sources beside it to compare with.
    if SOURCES.iter().all(|source| root.join(source).is_dir()) {
        for path in SOURCES.into_iter().chain([OBJECT, FINGERPRINT]) {
            println!("cargo::rerun-if-changed={}", root.join(path).display());
        }
        if fs::read_to_string(root.join(FINGERPRINT))?.trim() != fingerprint::compute(&root)?.trim()
        {
            println!(
                "cargo::error={OBJECT} does not match its sources; run `cargo xtask build-ebpf`"
            );
        }
    }
    let object = env::var_os(OBJECT_VARIABLE).map_or(package.join("ebpf/weir.o"), PathBuf::from);
    println!("cargo::rustc-env=EMBEDDED_OBJECT={}", object.display());
    Ok(())
}
