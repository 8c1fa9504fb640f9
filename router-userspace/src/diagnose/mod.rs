//! `weir explain` and `weir doctor`: why traffic does not arrive, and what to do about it.

mod codec;
pub mod doctor;
mod explanation;
mod offloads;
mod thinning;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use clap::Args;
use router_common::rule::RouteKey;
use router_common::watch::Watch;
use serde::{Deserialize, Serialize};

pub use self::explanation::Explanation;
use crate::config::values;
use crate::control::{self, Request};
use crate::state_dir::StateDir;
use crate::{hosts, show};

/// What one source sends to one group.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Traffic {
    source: IpAddr,
    group: IpAddr,
    port: Option<u16>,
}

impl Traffic {
    /// What has the data plane record it.
    pub fn watch(&self) -> Watch {
        let key = RouteKey { group: self.group.into(), source: self.source.into() };
        Watch { key, port: self.port.unwrap_or(0), ..Watch::zeroed() }
    }
}

#[derive(Args)]
pub struct Explain {
    /// The sender's address
    #[arg(value_parser = values::host)]
    source: IpAddr,
    /// Where it sends to
    #[arg(value_name = "GROUP[:PORT]", value_parser = values::group_and_port)]
    group: (IpAddr, Option<u16>),
    /// How long to watch its packets
    #[arg(long, value_name = "TIME", value_parser = values::duration, default_value = "1s")]
    watch: Duration,
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub async fn run(&self, state_dir: &StateDir) -> Result<String> {
        let (source, (group, port)) = (self.source, self.group);
        anyhow::ensure!(
            source.is_ipv6() == group.is_ipv6(),
            "{source} cannot send to {group}; use addresses of one family"
        );
        let traffic = Traffic { source, group, port };
        control::ask(state_dir, &Request::Watch(traffic)).await?;
        // Ctrl-C only cuts this short, since the answer is what ends the recording.
        let start = Instant::now();
        hosts::end(Some(self.watch)).await?;
        let watched = self.watch.min(Duration::from_millis(start.elapsed().as_millis() as u64));
        let report = control::ask(state_dir, &Request::Explain(traffic)).await?;
        if self.json {
            return Ok(format!("{:#}", show::versioned("explanation", report)));
        }
        Ok(serde_json::from_value::<Explanation>(report)
            .context(show::OTHER_VERSION)?
            .text(watched))
    }
}
