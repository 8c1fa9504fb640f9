//! `cargo xtask circles`: fails if the modules of a crate import each other in a circle.
//!
//! The children of each module are compared with each other and with the module's own code. A
//! child counts together with all the modules inside it. The uses among them must go one way.
//!
//! A name counts for the module that defines it, through any re-exports and globs. `mod` and
//! `pub use` lines are not uses. Code under `#[cfg(test)]` is exempt, and so is the `compat.rs`
//! beside a crate's root, which keeps released paths alive. The check reads names and knows no
//! types, so a call of a method is not a use of the module that holds the method's `impl` block.

mod graph;
mod mentions;
mod resolve;
mod sources;
#[cfg(test)]
mod tests;
mod tree;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde::Deserialize;
use xshell::{Shell, cmd};

#[derive(Args, Default)]
pub struct Circles {
    /// Check only the package of this name, such as router-common
    package: Option<String>,
    /// Check the workspace in this directory instead of the one that xtask was built from
    #[arg(long, value_name = "DIRECTORY")]
    workspace: Option<PathBuf>,
}

/// The part of the output of `cargo metadata` that leads to the root file of each crate.
#[derive(Deserialize)]
struct Metadata {
    workspace_root: PathBuf,
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    targets: Vec<CargoTarget>,
}

/// One crate of a package: a library, a binary, an example, a test or a build script.
#[derive(Deserialize)]
struct CargoTarget {
    name: String,
    src_path: PathBuf,
}

impl Circles {
    pub fn run(&self, shell: &Shell) -> Result<()> {
        let _inside = shell.push_dir(self.workspace.as_deref().unwrap_or(Path::new(".")));
        let metadata = cmd!(shell, "cargo metadata --no-deps --format-version 1").quiet().read()?;
        let Metadata { workspace_root, mut packages } = serde_json::from_str(&metadata)?;
        if let Some(wanted) = &self.package {
            let names: Vec<_> = packages.iter().map(|package| package.name.clone()).collect();
            packages.retain(|package| package.name == *wanted);
            ensure!(!packages.is_empty(), "no package is named {wanted}; try {}", names.join(", "));
        }
        let (mut modules, mut circles) = (0, 0);
        for target in packages.iter().flat_map(|package| &package.targets) {
            let tree = sources::read(&target.name, &target.src_path, &workspace_root)
                .with_context(|| format!("cannot read the modules of {}", target.name))?;
            modules += tree.modules().count();
            for circle in graph::circles(&tree) {
                println!("{circle}");
                circles += 1;
            }
        }
        ensure!(
            circles == 0,
            "modules import each other in circles ({circles} found); move what both sides need \
             into a module that uses neither"
        );
        println!("No circle among {modules} modules.");
        Ok(())
    }
}
