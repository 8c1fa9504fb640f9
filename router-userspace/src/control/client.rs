//! Asking a running router.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::{Envelope, Reply, Request, VERSION};
use crate::state_dir::StateDir;

const PATIENCE: Duration = Duration::from_secs(30);

/// No controller listens in this state directory.
#[derive(Debug, thiserror::Error)]
#[error("no weir is running on {}; start one with `weir run`, or name its --state-dir", .0.display())]
pub struct NotRunning(PathBuf);

pub async fn ask(state_dir: &StateDir, request: &Request) -> Result<Value> {
    let path = state_dir.socket();
    let mut socket = match UnixStream::connect(&path).await {
        Ok(socket) => socket,
        Err(error) => match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                bail!(NotRunning(state_dir.path().into()))
            }
            ErrorKind::PermissionDenied => {
                bail!("only the user that runs weir may use {}; try sudo", path.display())
            }
            _ => return Err(error).context(format!("cannot reach {}", path.display())),
        },
    };
    let line = serde_json::to_string(&Envelope { version: VERSION, request })? + "\n";
    let mut reply = Vec::new();
    let exchange = async {
        socket.write_all(line.as_bytes()).await?;
        socket.read_to_end(&mut reply).await
    };
    tokio::time::timeout(PATIENCE, exchange).await.context("the router does not answer")??;
    match serde_json::from_slice(&reply).context("the router stopped before it had answered")? {
        Reply::Ok(value) => Ok(value),
        Reply::Error(message) => bail!(message),
    }
}
