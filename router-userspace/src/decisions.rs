//! `weir decisions`: each change of a limit, with its reason.

use std::collections::VecDeque;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use clap::Args;
use router_common::layered::StreamKey;
use router_protocols::layered::Cause;
use serde::{Deserialize, Serialize};
use tracing::{debug, warn};

use crate::control::{self, Request};
use crate::show::{self, Filter};
use crate::state_dir::StateDir;
use crate::{hosts, terminal};

const KEPT: usize = 4096;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// More layers of a stream. From layer 0, its GOPs are no longer cut.
    Add,
    /// Fewer. To layer 0, its GOPs are cut short.
    Drop,
    /// Another rate for a file, in bit/s.
    Limit,
}

#[derive(Clone, Serialize, Deserialize)]
struct Decision {
    version: u32,
    unix_time: f64,
    action: Action,
    source: IpAddr,
    group: IpAddr,
    port: u16,
    interface: String,
    from: u64,
    to: u64,
    cause: String,
    reason: String,
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { source, interface, from, to, reason, .. } = self;
        let (action, change) = match self.action {
            Action::Add if *from == 0 => ("ADD", format!("whole GOPs again, up to layer {to}")),
            Action::Drop if *to == 0 => ("CUT", format!("layer {from} to the starts of GOPs")),
            Action::Add => ("ADD", format!("layer {from} to {to}")),
            Action::Drop => ("DROP", format!("layer {from} to {to}")),
            Action::Limit => ("LIMIT", format!("{} to {}", show::rate(*from), show::rate(*to))),
        };
        write!(
            f,
            "{action} {source} > {} on {interface}: {change} ({reason})",
            SocketAddr::new(self.group, self.port)
        )
    }
}

/// The router's latest decisions.
#[derive(Default)]
pub struct Journal {
    kept: VecDeque<Decision>,
    /// How many there have been.
    count: u64,
}

/// The decisions from some number on.
#[derive(Serialize, Deserialize)]
pub struct Page {
    /// The number of the first, which is higher than was asked for if some have been forgotten.
    first: u64,
    decisions: Vec<Decision>,
}

impl Journal {
    /// `link` says how full the link is.
    pub fn record(
        &mut self,
        action: Action,
        (stream, interface): (StreamKey, &str),
        [from, to]: [u64; 2],
        cause: Cause,
        link: &str,
    ) {
        let reason = match cause {
            Cause::Link if to > from => format!("the link has room: {link}"),
            Cause::Link if action == Action::Drop && to == 0 => {
                format!("{}, so GOPs are cut: {link}", cause.meaning())
            }
            Cause::Link => format!("{}: {link}", cause.meaning()),
            _ => cause.meaning().into(),
        };
        let decision = Decision {
            version: show::VERSION,
            unix_time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as f64
                / 1e3,
            action,
            source: stream.source.into(),
            group: stream.group.into(),
            port: stream.port,
            interface: interface.into(),
            from,
            to,
            cause: cause.name().into(),
            reason,
        };
        debug!("{decision}");
        if self.kept.len() == KEPT {
            self.kept.pop_front();
        }
        self.kept.push_back(decision);
        self.count += 1;
    }

    /// A number that has not been reached comes from before a restart, and so stands for the first.
    pub fn since(&self, number: u64) -> Page {
        let oldest = self.count - self.kept.len() as u64;
        let first = if number > self.count { oldest } else { number.max(oldest) };
        Page { first, decisions: self.kept.range((first - oldest) as usize..).cloned().collect() }
    }
}

#[derive(Args)]
pub struct Decisions {
    /// Print the latest decisions and end, instead of following new ones
    #[arg(long)]
    once: bool,
    /// Print a line of JSON for each
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: Filter,
}

impl Decisions {
    pub async fn run(&self, state_dir: &StateDir) -> Result<()> {
        tokio::select! {
            result = self.follow(state_dir) => result,
            result = hosts::end(None) => result,
        }
    }

    async fn follow(&self, state_dir: &StateDir) -> Result<()> {
        let mut next = None;
        loop {
            let page =
                control::ask(state_dir, &Request::Decisions { since: next.unwrap_or(0) }).await?;
            let Page { first, decisions } =
                serde_json::from_value(page).context(show::OTHER_VERSION)?;
            if let Some(next) = next.filter(|&next| first > next) {
                warn!("{} decisions were forgotten before they could be read", first - next);
            }
            next = Some(first + decisions.len() as u64);
            decisions.iter().try_for_each(|decision| self.print(decision))?;
            if self.once {
                return Ok(());
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    fn print(&self, decision: &Decision) -> Result<()> {
        let mut json = serde_json::to_value(decision)?;
        if self.filter.keeps(&mut json) {
            let time = SystemTime::UNIX_EPOCH + Duration::try_from_secs_f64(decision.unix_time)?;
            let text = || {
                terminal::harmless(&format!(
                    "{} {decision}",
                    humantime::format_rfc3339_millis(time)
                ))
            };
            terminal::print(&if self.json { json.to_string() } else { text() })?;
        }
        Ok(())
    }
}
