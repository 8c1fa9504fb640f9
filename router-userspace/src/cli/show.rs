//! `weir show`.

use anyhow::Result;
use clap::Args;

use crate::control::report::Topic;
use crate::control::{self, Request};
use crate::show::{self, Filter};
use crate::state_dir::StateDir;
use crate::terminal;

#[derive(Args)]
pub struct Show {
    topic: Topic,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: Filter,
}

impl Show {
    /// Fails if the filter would have no effect on the topic.
    pub fn check_usage(&self) -> Result<()> {
        self.filter.suits(self.topic)
    }

    pub async fn run(&self, state_dir: &StateDir) -> Result<()> {
        let report = control::ask(state_dir, &Request::Show(self.topic)).await?;
        Ok(terminal::print(&show::render(report, &self.filter, self.json)?)?)
    }
}
