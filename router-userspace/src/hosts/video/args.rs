//! What `weir video send` and `weir video recv` share.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use clap::Args;
use router_hosts::Endpoint;

use crate::config::values;

/// The `version` field in each line that `--json` prints.
pub const REPORT_VERSION: u32 = 1;

#[derive(Args)]
pub struct VideoArgs {
    /// The receiving host, or a group
    #[arg(value_name = "ADDRESS:PORT", value_parser = values::rtp_endpoint)]
    pub destination: SocketAddr,
    /// The address of the interface to use [default: the one that the routes choose]
    #[arg(long, value_name = "ADDRESS")]
    interface: Option<IpAddr>,
    /// Stop after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    pub duration: Option<Duration>,
    /// Print each report as a line of JSON
    #[arg(long)]
    pub json: bool,
}

impl VideoArgs {
    pub fn endpoint(&self) -> Endpoint {
        let mut endpoint = Endpoint::new(self.destination);
        endpoint.interface = self.interface;
        endpoint
    }
}
