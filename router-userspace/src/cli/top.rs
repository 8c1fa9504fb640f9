//! `weir top`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;

use crate::config::values;
use crate::show::Filter;
use crate::state_dir::StateDir;
use crate::top::Screen;

#[derive(Args)]
pub struct Top {
    /// How often it is brought up to date
    #[arg(long, value_name = "TIME", value_parser = values::duration, default_value = "500ms")]
    interval: Duration,
    #[command(flatten)]
    filter: Filter,
}

impl Top {
    pub async fn run(&self, state_dir: &StateDir) -> Result<()> {
        Screen { state_dir, interval: self.interval, filter: &self.filter }.run().await
    }
}
