//! `weir video send` and `weir video recv`.

mod args;
#[cfg(feature = "encoder")]
mod encoder;
#[cfg(feature = "encoder")]
mod input;
mod recv;
#[cfg(feature = "encoder")]
mod report;
#[cfg_attr(not(feature = "encoder"), path = "no_encoder.rs")]
mod send;
#[cfg(feature = "encoder")]
mod source;

use anyhow::Result;
use clap::Subcommand;

#[derive(Subcommand)]
pub enum Command {
    /// Encode a file or a pipe as H.264, at the rate that routers and receivers allow
    Send(send::Send),
    /// Report a stream's loss and rate, here and to its sender
    Recv(recv::Recv),
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Send(send) => send.run().await,
            Self::Recv(recv) => recv.run().await,
        }
    }
}
