//! `weir check`.

use anyhow::Result;
use tracing::warn;

use crate::config::{Config, Origin, Placement};
use crate::netlink::Netlink;
use crate::{machine, terminal};

/// Reads the config of `origin` and prints a summary of it. An interface that this machine lacks is only
/// warned of, because the config may be meant for another machine.
pub async fn run(origin: &Origin) -> Result<()> {
    let config = Config::of(origin, &Placement::new())?;
    let devices = Netlink::connect()?.devices().await?;
    for interface in &config.interfaces {
        if let Err(error) = machine::find_device(&interface.name, &devices) {
            warn!("{}", terminal::harmless(&format!("{}: {error}", interface.place)));
        }
    }
    Ok(terminal::print(&terminal::harmless(&config.summary()))?)
}
