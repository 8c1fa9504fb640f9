//! Debian packages that tests need the files of. They are only unpacked, because installing them would start
//! their daemons.

use std::path::PathBuf;

use anyhow::{Result, ensure};

/// The directory for tools that are not installed from Debian packages.
pub fn cache() -> PathBuf {
    let usual = || std::env::home_dir().unwrap_or_else(std::env::temp_dir).join(".cache/weir");
    std::env::var_os(CACHE_VARIABLE).map_or_else(usual, PathBuf::from)
}

/// Names the [`cache`], for tests that run as another user than the one who has filled it.
pub const CACHE_VARIABLE: &str = "WEIR_CACHE";

/// The directory with the files of the Debian package `name`.
pub fn unpacked(name: &str) -> Result<PathBuf> {
    let directory = cache().join(name);
    ensure!(
        directory.is_dir(),
        "{} is missing; `cargo xtask setup` unpacks it",
        directory.display()
    );
    Ok(directory)
}
