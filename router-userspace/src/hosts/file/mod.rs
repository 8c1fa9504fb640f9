//! `weir file send` and `weir file recv`.

mod progress;
mod recv;
mod send;
mod trust;

use std::path::Path;

use anyhow::Result;
use clap::Subcommand;
use router_hosts::file::Omissions;
use tracing::warn;

use self::recv::Recv;
use self::send::Send;
use crate::state_dir::StateDir;
use crate::terminal;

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

/// `path` on one line, in a form that cannot steer a terminal.
fn shown(path: &Path) -> String {
    terminal::harmless(&path.to_string_lossy()).replace('\n', "\\n")
}

fn warn_of(Omissions { named, more, .. }: &Omissions) {
    for (path, reason) in named {
        warn!("{} is left out, since {reason}", shown(path));
    }
    if *more > 0 {
        warn!("{more} more are left out");
    }
}
