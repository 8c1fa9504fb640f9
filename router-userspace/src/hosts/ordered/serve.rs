//! `weir ordered serve`.

use std::net::UdpSocket;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use clap::Args;
use router_hosts::ordered::{
    BadJournal, Error, Group, Ignored, Server, ServerOptions, Site, state_fault,
};
use router_protocols::frame::DEFAULT_TTL;
use tracing::{info, warn};

use super::errors::{detail, find};
use crate::config::group;
use crate::hosts::ending::end;
use crate::terminal;

/// The least time between two warnings about packets that are not the group's.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Serve {
    /// The group file
    file: PathBuf,
    /// Which of its servers this is [default: the one with an address of this host]
    #[arg(long, value_name = "NAME")]
    server: Option<String>,
    /// Where a sequence server keeps what it has decided [default: beside the group file]
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// One more than the routers that packets may cross
    #[arg(long, default_value_t = DEFAULT_TTL)]
    ttl: u8,
}

impl Serve {
    /// The index of the server to run: the one named by `--server`, or else the only one with an
    /// address of this host.
    fn choose(&self, group: &Group) -> Result<usize> {
        if let Some(name) = &self.server {
            return find(group, name);
        }
        let is_here = |(_, site): &(usize, &Site)| UdpSocket::bind((site.address.ip(), 0)).is_ok();
        match group.sites().iter().enumerate().filter(is_here).collect::<Vec<_>>()[..] {
            [(index, _)] => Ok(index),
            [] => bail!(
                "no server has an address of this host; correct the group file, or run this there"
            ),
            _ => bail!("several servers have an address of this host; name one with --server"),
        }
    }

    pub async fn run(self) -> Result<()> {
        let group = group::load(&self.file)?;
        let own = self.choose(&group)?;
        let Site { name, address, domain, .. } = group.sites()[own].clone();
        let state = self.state.unwrap_or(self.file.with_extension(format!("{domain}.state")));
        let role = match group.is_sequencer(own) {
            true => format!("issuing its numbers, with the state in {}", state.display()),
            false => "retransmitting".into(),
        };
        let mut options = ServerOptions::new(state);
        options.ttl = self.ttl;
        let cure = |error: Error| match error {
            Error::Disk(..) => {
                anyhow!("{:#}; make room, or name another file with --state", anyhow!(error))
            }
            Error::State(ref path, damaged @ BadJournal::Damaged) => {
                anyhow!("cannot use {}{}: {damaged}", path.display(), detail(state_fault(path)))
            }
            _ => error.into(),
        };
        let server = Server::open(group, &name, options).map_err(cure)?;
        info!("serving as {name} at {address} in domain {domain}, {}", terminal::harmless(&role));
        let mut warned: Option<Instant> = None;
        let ignored = |Ignored { from, rejected, parse_error, .. }| {
            if warned.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
                warn!("packets from {from} {rejected}{}", detail(parse_error));
                warned = Some(Instant::now());
            }
        };
        tokio::select! {
            Err(error) = server.serve(ignored) => Err(cure(error)),
            result = end(None) => result,
        }
    }
}
