//! `weir doctor`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;

use crate::control::report::JSON_VERSION;
use crate::diagnose::{self, Finding, Severity};
use crate::state_dir::StateDir;
use crate::terminal;

#[derive(Args)]
pub struct Doctor {
    /// Check this config's interfaces [default: the running router's, else those in
    /// /etc/weir/weir.toml, else all]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,
}

/// What `weir doctor --json` prints.
#[derive(Serialize)]
struct VersionedFindings<'a> {
    version: u32,
    findings: &'a [Finding],
}

impl Doctor {
    pub async fn run(&self, state_dir: &StateDir) -> Result<()> {
        let findings = &diagnose::examine(state_dir, self.config.as_deref()).await?;
        terminal::print(&if self.json {
            serde_json::to_string_pretty(&VersionedFindings { version: JSON_VERSION, findings })?
        } else {
            text(findings)
        })?;
        let problems = findings.iter().filter(|it| it.level == Severity::Problem).count();
        ensure!(problems == 0, "{problems} of these findings need a cure");
        Ok(())
    }
}

fn text(findings: &[Finding]) -> String {
    let rows = findings.iter().flat_map(|it| {
        let level = match it.level {
            Severity::Ok => "ok",
            Severity::Warning => "warning",
            Severity::Problem => "PROBLEM",
        };
        let cure =
            it.cure.iter().map(|cure| vec![String::new(), String::new(), format!("cure: {cure}")]);
        [vec![level.into(), it.subject.clone(), it.finding.clone()]].into_iter().chain(cure)
    });
    terminal::wrapped_table(&["STATE", "OF", "FINDING"], rows)
}
