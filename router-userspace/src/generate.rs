//! `weir generate`: manual pages and shell completions, from the command line's own description.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Command, Subcommand};
use clap_complete::Shell;

use crate::terminal;

#[derive(Subcommand)]
pub enum Generate {
    /// Print completions for a shell
    Completions { shell: Shell },
    /// Write a manual page for each command into a directory
    Manual { directory: PathBuf },
}

impl Generate {
    pub fn run(self, mut command: Command) -> Result<()> {
        match self {
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut command, "weir", &mut script);
                Ok(terminal::print(&String::from_utf8_lossy(&script))?)
            }
            Self::Manual { directory } => std::fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(command, &directory))
                .with_context(|| {
                    format!("cannot write to {}; name a directory of yours", directory.display())
                }),
        }
    }
}
