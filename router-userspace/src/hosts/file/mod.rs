//! `weir file send` and `weir file recv`.

mod paths;
mod progress;
mod recv;
mod send;
mod trust;

use anyhow::Result;
use clap::Subcommand;

use self::recv::Recv;
use self::send::Send;
use crate::state_dir::StateDir;

#[derive(Subcommand)]
pub enum Command {
    /// Send files, directories or a disk to a group, and list who has received them
    Send(Send),
    /// Receive what is sent, or resume that; succeeds once it is whole
    Recv(Recv),
}

impl Command {
    pub async fn run(self, state_dir: &StateDir) -> Result<()> {
        match self {
            Self::Send(send) => send.run().await,
            Self::Recv(recv) => recv.run(state_dir).await,
        }
    }
}
