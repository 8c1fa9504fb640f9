//! Taking requests for the daemon.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::request::{Reply, Request, SOCKET_VERSION, VersionedRequest};
use crate::state_dir::StateDir;

/// The most bytes in one request.
const MAX_REQUEST: u64 = 4096;
/// The most clients that are served at once. Further clients wait to be accepted.
const MAX_CLIENTS: usize = 16;
/// How long a client may take to send its request, and again to read the reply.
const PATIENCE: Duration = Duration::from_secs(10);

/// A client that waits for its answer.
pub struct Call {
    socket: UnixStream,
    _permit: OwnedSemaphorePermit,
}

impl Call {
    /// Sends the answer in the background, so that a slow client holds nothing up.
    pub fn answer(mut self, result: Result<impl Serialize>) -> JoinHandle<()> {
        let reply = result.map_or_else(|error| Reply::Error(format!("{error:#}")), Reply::Ok);
        let line = serde_json::to_string(&reply);
        tokio::spawn(async move {
            if let Ok(line) = line {
                // A client that has gone needs no answer.
                let _ = timeout(PATIENCE, self.socket.write_all((line + "\n").as_bytes())).await;
            }
            drop(self);
        })
    }

    async fn read(&mut self) -> Result<Request> {
        let mut line = Vec::new();
        let mut reader = BufReader::new((&mut self.socket).take(MAX_REQUEST));
        timeout(PATIENCE, reader.read_until(b'\n', &mut line)).await??;
        let VersionedRequest::<Value> { version, request } = serde_json::from_slice(&line)
            .with_context(|| {
                format!("a request is one line of JSON, at most {MAX_REQUEST} bytes")
            })?;
        ensure!(
            version == SOCKET_VERSION,
            "this router speaks version {SOCKET_VERSION}; use the weir that it runs"
        );
        serde_json::from_value(request).context("this router does not know that request")
    }
}

/// The listening control socket. Dropping the server removes the socket file.
pub struct Server {
    path: PathBuf,
    requests: mpsc::Receiver<(Request, Call)>,
}

impl Server {
    /// Listens in a state directory. The caller has to hold the lock of that directory.
    pub fn bind(state_dir: &StateDir) -> Result<Self> {
        let path = state_dir.socket();
        // A daemon that was killed has left its socket behind.
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path).with_context(|| {
            format!("cannot listen on {}; choose a shorter or writable --state-dir", path.display())
        })?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        let (sender, requests) = mpsc::channel(MAX_CLIENTS);
        tokio::spawn(accept(listener, fs::metadata(&path)?.uid(), sender));
        Ok(Self { path, requests })
    }

    pub async fn next(&mut self) -> Option<(Request, Call)> {
        self.requests.recv().await
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn accept(listener: UnixListener, owner: u32, requests: mpsc::Sender<(Request, Call)>) {
    let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(permit) = clients.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        // Someone may have connected before the socket's mode was set.
        if !socket.peer_cred().is_ok_and(|peer| peer.uid() == owner || peer.uid() == 0) {
            continue;
        }
        let (mut call, requests) = (Call { socket, _permit: permit }, requests.clone());
        tokio::spawn(async move {
            match call.read().await {
                Ok(request) => drop(requests.send((request, call)).await),
                Err(error) => drop(call.answer(Err::<(), _>(error))),
            }
        });
    }
}
