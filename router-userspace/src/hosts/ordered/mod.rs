//! `weir ordered serve` and `weir ordered join`.

mod errors;
mod join;
mod serve;

use anyhow::Result;
use clap::Subcommand;

use self::join::Join;
use self::serve::Serve;

#[derive(Subcommand)]
pub enum Command {
    /// Run one of the group's servers
    Serve(Serve),
    /// Send the lines of stdin, and print everybody's in the group's order
    Join(Join),
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Serve(serve) => serve.run().await,
            Self::Join(join) => join.run().await,
        }
    }
}
