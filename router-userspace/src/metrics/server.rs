//! The HTTP server from which Prometheus scrapes the metrics.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, header, service};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;

/// The most bytes that the head of a request may have.
const MAX_REQUEST: usize = 8192;
/// The most connections that are served at once. Further ones wait to be accepted.
const MAX_CLIENTS: usize = 16;
/// A connection is closed this long after it was accepted, whether it has been served or not.
const PATIENCE: Duration = Duration::from_secs(5);
/// The least time between two pages, so that many scrapers cannot keep the controller busy.
const PAUSE: Duration = Duration::from_millis(100);

/// One scraper's request. The page of metrics that is sent into it goes to that scraper.
pub type Scrape = oneshot::Sender<String>;
/// Passes each scraper's request for the page to the [`Server`].
type Scrapes = mpsc::Sender<Scrape>;

/// A listening socket for scrapers, which is closed when the server is dropped.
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

    /// Waits for the next scraper's request. Returns none at once if there is no `server`.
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

async fn accept(listener: TcpListener, scrapes: Scrapes) {
    let (mut clients, mut http) = (JoinSet::new(), http1::Builder::new());
    http.keep_alive(false).half_close(true).title_case_headers(true).max_buf_size(MAX_REQUEST);
    let service = service::service_fn(move |request| respond(request, scrapes.clone()));
    loop {
        if clients.len() == MAX_CLIENTS {
            clients.join_next().await;
        }
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE).await;
            continue;
        };
        let connection = http.serve_connection(TokioIo::new(socket), service.clone());
        clients.spawn(timeout(PATIENCE, connection));
    }
}

async fn respond<B>(request: Request<B>, scrapes: Scrapes) -> Result<Response<String>> {
    let response = Response::builder().header(header::CONTENT_TYPE, prometheus::TEXT_FORMAT);
    if request.method() != Method::GET || request.uri().path() != "/metrics" {
        return Ok(response.status(404).body("there is only GET /metrics\n".into())?);
    }
    let (scrape, page) = oneshot::channel();
    scrapes.send(scrape).await?;
    Ok(response.body(page.await?)?)
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;

    /// The reply to a client that sends `request`, and then closes its own side, as netcat does.
    async fn reply_to(request: &str) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut socket = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (scrapes, mut asked) = mpsc::channel(1);
        tokio::spawn(accept(listener, scrapes));
        tokio::spawn(async move { asked.recv().await.map(|scrape| scrape.send("page".into())) });
        socket.write_all(request.as_bytes()).await.unwrap();
        socket.shutdown().await.unwrap();
        let mut reply = String::new();
        socket.read_to_string(&mut reply).await.unwrap();
        reply
    }

    #[tokio::test]
    async fn only_a_get_of_the_metrics_with_a_bounded_head_gets_the_page() {
        for request in ["GET /metrics HTTP/1.1\r\n\r\n", "GET /metrics?a=b HTTP/1.0\n\n"] {
            let reply = reply_to(request).await;
            assert!(reply.contains(" 200 OK\r\n") && reply.ends_with("\r\n\r\npage"), "{reply}");
            assert!(reply.contains("Content-Type: text/plain; version=0.0.4"), "{reply}");
        }
        let endless = format!("{:a<MAX_REQUEST$}", "GET /metrics HTTP/1.1\r\nA: ");
        for (request, status) in [
            ("GET / HTTP/1.1\r\n\r\n", "404"),
            ("POST /metrics HTTP/1.1\r\n\r\n", "404"),
            (&endless, "431"),
        ] {
            let reply = reply_to(request).await;
            assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
        }
    }
}
