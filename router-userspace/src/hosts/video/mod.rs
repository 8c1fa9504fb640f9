//! `weir video send` and `weir video recv`.

mod encoder;
mod input;
mod recv;
mod send;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use router_hosts::Endpoint;

use crate::config::values;

/// Of the lines of JSON.
const REPORT_VERSION: u32 = 1;

#[derive(Subcommand)]
pub enum Command {
    /// Encode a file or a pipe as H.264, at the rate that routers and receivers allow
    Send(send::Send),
    /// Report a stream's loss and rate, here and to its sender
    Recv(recv::Recv),
}

#[derive(Args)]
struct Common {
    /// The receiving host, or a group
    #[arg(value_name = "ADDRESS:PORT", value_parser = values::rtp_endpoint)]
    destination: SocketAddr,
    /// The address of the interface to use [default: the one that the routes choose]
    #[arg(long, value_name = "ADDRESS")]
    interface: Option<IpAddr>,
    /// Stop after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    duration: Option<Duration>,
    /// Print each report as a line of JSON
    #[arg(long)]
    json: bool,
}

impl Common {
    fn endpoint(&self) -> Endpoint {
        let mut endpoint = Endpoint::new(self.destination);
        endpoint.interface = self.interface;
        endpoint
    }
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Send(send) => send.run().await,
            Self::Recv(recv) => recv.run().await,
        }
    }
}
