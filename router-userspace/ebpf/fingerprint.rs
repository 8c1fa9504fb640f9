//! Ties the committed eBPF object to its sources. Shared by the build script and by xtask.

use std::path::{Path, PathBuf};
use std::{fs, io};

use sha2::{Digest, Sha256};

/// The object, from the workspace's root.
pub const OBJECT: &str = "router-userspace/ebpf/weir.o";
/// The fingerprint that it had when it was built.
pub const FINGERPRINT: &str = "router-userspace/ebpf/weir.sha256";
/// The crates that it is built from.
pub const SOURCES: [&str; 2] = ["router-common", "router-ebpf"];
/// Names an object to embed instead.
pub const OBJECT_VARIABLE: &str = "WEIR_EBPF_OBJECT";

/// A digest of the object and of everything that it is built from.
pub fn compute(root: &Path) -> io::Result<String> {
    let mut files = Vec::new();
    for source in SOURCES {
        files.push(root.join(source).join("Cargo.toml"));
        find_rust_files(&root.join(source).join("src"), &mut files)?;
    }
    files.sort();
    let mut digest = Sha256::new_with_prefix(fs::read(root.join(OBJECT))?);
    for file in files {
        // A checkout may have other line endings, and still build the same object.
        digest.update(fs::read_to_string(file)?.replace('\r', ""));
    }
    Ok(format!("{:x}\n", digest.finalize()))
}

fn find_rust_files(directory: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            find_rust_files(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(())
}
