//! `weir import`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tracing::warn;

use crate::netlink::Netlink;
use crate::{import, terminal};

#[derive(Args)]
pub struct Import {
    /// An igmpproxy.conf or an smcroute.conf
    file: PathBuf,
}

impl Import {
    pub async fn run(&self) -> Result<()> {
        let devices = Netlink::connect()?.devices().await?;
        let translation = import::translate(&self.file, &devices)?;
        translation.remarks.iter().for_each(|remark| warn!("{remark}"));
        Ok(terminal::print(translation.config.trim_end())?)
    }
}
