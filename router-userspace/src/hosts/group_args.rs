//! The arguments that name a group, which several commands share.

use std::net::{IpAddr, SocketAddr};

use clap::Args;
use router_hosts::Endpoint;

use crate::config::values;

#[derive(Args)]
pub struct GroupArgs {
    #[arg(value_name = "GROUP:PORT", value_parser = values::endpoint)]
    group: SocketAddr,
    /// The address of the interface to use [default: the one that the routes choose]
    #[arg(long, value_name = "ADDRESS")]
    interface: Option<IpAddr>,
}

impl GroupArgs {
    pub fn endpoint(&self) -> Endpoint {
        let mut endpoint = Endpoint::new(self.group);
        endpoint.interface = self.interface;
        endpoint
    }
}
