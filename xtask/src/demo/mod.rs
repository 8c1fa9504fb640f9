//! `cargo xtask demo`: one mechanism's job, without weir and with.

mod layered;
mod ordered;
mod repair;

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use testbed::sharing::FilmSet;
use xshell::Shell;

use crate::{Mechanism, bench, root, setup};

#[derive(Args)]
pub struct Demo {
    #[arg(default_value = "layered")]
    name: Mechanism,
    /// Use this binary, such as an installed one, instead of building one
    #[arg(long, value_name = "FILE")]
    weir: Option<PathBuf>,
}

impl Demo {
    pub fn run(self, shell: &Shell) -> Result<()> {
        if matches!(self.name, Mechanism::Repair | Mechanism::Priority) {
            setup::peers(shell)?;
        }
        let Some(mut prepared) = root::prepare(shell, "debug")? else { return Ok(()) };
        prepared.weir = self.weir.map_or(Ok(prepared.weir), std::path::absolute)?;
        match self.name {
            Mechanism::Layered => layered::run(&prepared),
            Mechanism::Repair => repair::run(&prepared.weir),
            Mechanism::Priority => bench::file::run(&prepared.weir, 1),
            Mechanism::Quality => {
                bench::quality::print(&[FilmSet::CHANGING.compare(&prepared.weir)?]);
                Ok(())
            }
            Mechanism::Ordered => ordered::run(&prepared.weir),
        }
    }
}
