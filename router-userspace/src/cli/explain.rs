//! `weir explain`.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;

use crate::config::values;
use crate::control::explanation::{Explanation, InterfaceDiagnosis};
use crate::control::report::JSON_VERSION;
use crate::control::{self, Request, Traffic};
use crate::state_dir::StateDir;
use crate::{hosts, terminal};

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

/// What `weir explain --json` prints.
#[derive(Serialize)]
struct VersionedExplanation {
    version: u32,
    explanation: Explanation,
}

impl Explain {
    pub async fn run(&self, state_dir: &StateDir) -> Result<()> {
        let (source, (group, port)) = (self.source, self.group);
        ensure!(
            source.is_ipv6() == group.is_ipv6(),
            "{source} cannot send to {group}; use addresses of one family"
        );
        let traffic = Traffic { source, group, port };
        control::ask::<()>(state_dir, &Request::Watch(traffic)).await?;
        // Ctrl-C only cuts the wait short, because it takes the second request to end the recording.
        let start = Instant::now();
        hosts::end(Some(self.watch)).await?;
        let watched = self.watch.min(Duration::from_millis(start.elapsed().as_millis() as u64));
        let explanation = control::ask(state_dir, &Request::Explain(traffic)).await?;
        let output = if self.json {
            serde_json::to_string_pretty(&VersionedExplanation {
                version: JSON_VERSION,
                explanation,
            })?
        } else {
            text(&explanation, watched)
        };
        Ok(terminal::print(&output)?)
    }
}

/// Lays out the explanation of traffic that has been `watched` for some time.
fn text(explanation: &Explanation, watched: Duration) -> String {
    let Explanation { traffic, packets, ttl, longest_bytes, problems, interfaces } = explanation;
    let Traffic { source, group, port } = *traffic;
    let to = port.map_or(group.to_string(), |port| SocketAddr::new(group, port).to_string());
    let seen = ttl
        .zip(*longest_bytes)
        .map(|(ttl, bytes)| format!(", with TTL {ttl} and up to {bytes} bytes"));
    let mut text =
        format!("{source} > {to}: {packets} packets in {watched:?}{}\n", seen.unwrap_or_default());
    text.extend(problems.iter().map(|it| format!("problem: {}\n", terminal::harmless(&it.detail))));
    let leaves = |it: &InterfaceDiagnosis| match it.leaves {
        Some(true) if *packets == 0 => "would",
        Some(true) => "yes",
        Some(false) => "no",
        None => "?",
    };
    let rows = interfaces
        .iter()
        .map(|it| vec![it.name.clone(), leaves(it).into(), it.diagnosis.detail.clone()]);
    text + "\n" + &terminal::wrapped_table(&["INTERFACE", "LEAVES", "WHY"], rows)
}
