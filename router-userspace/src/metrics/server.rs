//! Just enough HTTP for a scraper.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;

const MAX_REQUEST: u64 = 8192;
const MAX_CLIENTS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);
/// However many scrape, the controller makes no more than one page in this time.
const PAUSE: Duration = Duration::from_millis(100);

/// Takes the page for one scraper.
pub type Scrape = oneshot::Sender<String>;

/// A listening socket, closed when this is dropped.
pub struct Server {
    scrapes: mpsc::Receiver<Scrape>,
    not_before: tokio::time::Instant,
    task: AbortHandle,
}

impl Server {
    pub async fn bind(address: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind(address).await.with_context(|| {
            format!("cannot serve metrics on {address}; set `listen` to a free port of one of this machine's addresses")
        })?;
        let (sender, scrapes) = mpsc::channel(1);
        let task = tokio::spawn(accept(listener, sender)).abort_handle();
        Ok(Self { scrapes, not_before: tokio::time::Instant::now(), task })
    }

    /// Waits for a scraper, if there is a server.
    pub async fn next(server: Option<&mut Self>) -> Option<Scrape> {
        let server = server?;
        tokio::time::sleep_until(server.not_before).await;
        let scrape = server.scrapes.recv().await;
        server.not_before = tokio::time::Instant::now() + PAUSE;
        scrape
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, scrapes: mpsc::Sender<Scrape>) {
    let mut clients = JoinSet::new();
    loop {
        if clients.len() == MAX_CLIENTS {
            clients.join_next().await;
        }
        match listener.accept().await {
            Ok((socket, _)) => {
                drop(clients.spawn(timeout(PATIENCE, serve(socket, scrapes.clone()))));
            }
            Err(_) => tokio::time::sleep(PAUSE).await,
        }
    }
}

async fn serve(mut socket: TcpStream, scrapes: mpsc::Sender<Scrape>) -> Result<()> {
    let mut lines = BufReader::new((&mut socket).take(MAX_REQUEST)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (status, body) =
        if request.starts_with("GET /metrics ") || request.starts_with("GET /metrics?") {
            let (scrape, page) = oneshot::channel();
            scrapes.send(scrape).await?;
            ("200 OK", page.await?)
        } else {
            ("404 Not Found", "there is only GET /metrics\n".into())
        };
    let (kind, length) = (prometheus::TEXT_FORMAT, body.len());
    let reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n{body}"
    );
    Ok(socket.write_all(reply.as_bytes()).await?)
}
