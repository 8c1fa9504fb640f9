//! Asking a running router.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::report::{Entry, Report};
use super::request::{Reply, Request, SOCKET_VERSION, VersionedRequest};
use crate::state_dir::StateDir;

/// How long the daemon may take to answer.
const PATIENCE: Duration = Duration::from_secs(30);
const OTHER_VERSION: &str = "the router runs another version of weir; use that one";

/// No daemon listens in this state directory.
#[derive(Debug, thiserror::Error)]
#[error("no weir is running on {}; start one with `weir run`, or name its --state-dir", .0.display())]
pub struct NotRunning(PathBuf);

/// Sends `request` to the daemon of `state_dir`, and returns its reply. [`Request`] says which type of
/// reply each request has.
pub async fn ask<T: DeserializeOwned>(state_dir: &StateDir, request: &Request) -> Result<T> {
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
    let line =
        serde_json::to_string(&VersionedRequest { version: SOCKET_VERSION, request })? + "\n";
    let mut reply = Vec::new();
    let exchange = async {
        socket.write_all(line.as_bytes()).await?;
        socket.read_to_end(&mut reply).await
    };
    tokio::time::timeout(PATIENCE, exchange).await.context("the router does not answer")??;
    match serde_json::from_slice(&reply) {
        Ok(Reply::Ok(answer)) => Ok(answer),
        Ok(Reply::Error(message)) => bail!(message),
        Err(error) if error.is_data() => Err(error).context(OTHER_VERSION),
        Err(error) => Err(error).context("the router stopped before it had answered"),
    }
}

/// Asks the daemon of `state_dir` for all entries of one kind.
pub async fn ask_for_entries<E: Entry>(state_dir: &StateDir) -> Result<Vec<E>> {
    let report: Report = ask(state_dir, &Request::Show(E::TOPIC)).await?;
    E::of(report.entries).context(OTHER_VERSION)
}
