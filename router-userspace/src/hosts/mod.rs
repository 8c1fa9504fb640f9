//! The commands that run on hosts.

pub mod file;
pub mod layered;
pub mod ordered;
pub mod pipe;
pub mod video;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use router_hosts::Endpoint;
use tokio::signal::unix::{SignalKind, signal};

use crate::config::values;

#[derive(Args)]
pub struct Group {
    #[arg(value_name = "GROUP:PORT", value_parser = values::endpoint)]
    group: SocketAddr,
    /// The address of the interface to use [default: the one that the routes choose]
    #[arg(long, value_name = "ADDRESS")]
    interface: Option<IpAddr>,
}

impl Group {
    fn endpoint(&self) -> Endpoint {
        let mut endpoint = Endpoint::new(self.group);
        endpoint.interface = self.interface;
        endpoint
    }
}

/// Ends after `duration`, or when the user says so.
pub async fn end(duration: Option<Duration>) -> Result<()> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        () = tokio::time::sleep(duration.unwrap_or(Duration::MAX)) => {}
    }
    Ok(())
}
