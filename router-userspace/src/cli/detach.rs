//! `weir detach`.

use anyhow::Result;
use tracing::info;

use crate::control::{self, NotRunning, Request};
use crate::daemon;
use crate::dataplane::{self, Pins};
use crate::netlink::Netlink;
use crate::state_dir::StateDir;

/// Takes weir's programs off the interfaces, whether or not a daemon is running.
pub async fn run(state_dir: &StateDir) -> Result<()> {
    // A running daemon may have a mount namespace of its own, and then only it can reach its pins.
    match control::ask(state_dir, &Request::Detach).await {
        Err(error) if error.is::<NotRunning>() => {}
        result => return result,
    }
    if !state_dir.record().exists() && !state_dir.pins().exists() {
        info!("nothing is attached from {}", state_dir.path().display());
        return Ok(());
    }
    dataplane::require_privileges()?;
    daemon::detach(&Netlink::connect()?, &Pins::lock(state_dir)?).await
}
