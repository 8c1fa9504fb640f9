//! `weir decisions`.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;
use tracing::warn;

use crate::control::decision::{DecisionEntry, DecisionPage};
use crate::control::{self, Request};
use crate::show::Filter;
use crate::state_dir::StateDir;
use crate::{hosts, terminal};

/// How often the daemon is asked for new decisions.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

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
            let DecisionPage { first, decisions } =
                control::ask(state_dir, &Request::Decisions { since: next.unwrap_or(0) }).await?;
            if let Some(next) = next.filter(|&next| first > next) {
                warn!("{} decisions were forgotten before they could be read", first - next);
            }
            next = Some(first + decisions.len() as u64);
            for decision in self.filter.apply(decisions) {
                terminal::print(&self.line(&decision)?)?;
            }
            if self.once {
                return Ok(());
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    fn line(&self, decision: &DecisionEntry) -> Result<String> {
        if self.json {
            return Ok(serde_json::to_string(decision)?);
        }
        let time = SystemTime::UNIX_EPOCH + Duration::try_from_secs_f64(decision.unix_time)?;
        Ok(terminal::harmless(&format!("{} {decision}", humantime::format_rfc3339_millis(time))))
    }
}
