//! The receiving end of a PGM stream.

use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use router_protocols::repair::{self as protocol, ReceiverConfig};
use tokio::net::UdpSocket;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, watch};

use super::{Error, MAX_DATAGRAM, ReceiverStats};
use crate::clock::Clock;
use crate::{Endpoint, SocketError};

/// How many packets may wait in the channel to [`Receiver::recv`]. Further ones wait in the state
/// machine.
const BACKLOG: usize = 256;
/// The most packets that are read before the timers are looked at.
const BURST: usize = 64;
/// How often an idle receiver checks whether the source has been silent for too long.
const IDLE: Duration = Duration::from_secs(1);

type Item = Result<Option<Bytes>, Error>;

/// Where a receiver starts in a stream, and how it measures round trips.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ReceiverOptions {
    /// Whether to start with the next packet that arrives. By default a receiver asks for the
    /// stream from its start, and fails if the sender no longer holds the start.
    pub late: bool,
    /// If set, round trips are measured with probes at this interval, instead of on the repair
    /// traffic.
    pub probe_interval: Option<Duration>,
}

/// Receives the first stream that it hears in a group.
#[derive(Debug)]
pub struct Receiver {
    items: mpsc::Receiver<Item>,
    stats: watch::Receiver<ReceiverStats>,
    is_whole: bool,
}

impl Receiver {
    /// Joins the group, and stays a member until the receiver is dropped or the stream ends.
    pub fn join(endpoint: Endpoint, options: ReceiverOptions) -> Result<Self, SocketError> {
        let data = endpoint.member(endpoint.group.port()).map_err(endpoint.error("join"))?;
        let feedback = endpoint.unicast().map_err(endpoint.error("send NAKs for"))?;
        let address = endpoint.own_address().map_err(endpoint.error("join"))?;
        let ReceiverOptions { late, probe_interval } = options;
        let config = ReceiverConfig {
            address,
            group: endpoint.group,
            late,
            probe_interval,
            seed: fastrand::u64(..),
        };
        let machine = protocol::Receiver::new(config);
        let ((sink, items), (published, stats)) =
            (mpsc::channel(BACKLOG), watch::channel(machine.stats()));
        let driver = Driver { endpoint, data, feedback, clock: Clock::start(), machine, published };
        tokio::spawn(async move {
            let last = driver.run(&sink).await.map(|()| None);
            // Nobody may be listening any more.
            let _ = sink.send(last).await;
        });
        Ok(Self { items, stats, is_whole: false })
    }

    /// The next piece of the stream, or none once the stream is whole. Dropping the future loses
    /// nothing.
    pub async fn recv(&mut self) -> Result<Option<Bytes>, Error> {
        if self.is_whole {
            return Ok(None);
        }
        let item = self.items.recv().await.ok_or(Error::Failed)??;
        self.is_whole = item.is_none();
        Ok(item)
    }

    /// Whether [`Self::recv`] would have to wait.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && !self.is_whole
    }

    /// What the receiver has seen so far.
    pub fn stats(&self) -> ReceiverStats {
        *self.stats.borrow()
    }
}

/// The task that connects a receiver's state machine to its sockets and to the application.
struct Driver {
    endpoint: Endpoint,
    data: UdpSocket,
    feedback: UdpSocket,
    clock: Clock,
    machine: protocol::Receiver,
    published: watch::Sender<ReceiverStats>,
}

impl Driver {
    /// Runs until the stream is whole, or nobody reads it.
    async fn run(mut self, sink: &mpsc::Sender<Item>) -> Result<(), Error> {
        let mut buffer = vec![0; MAX_DATAGRAM];
        loop {
            self.published.send_replace(self.machine.stats());
            let is_full = loop {
                match sink.try_reserve() {
                    Err(TrySendError::Closed(())) => return Ok(()),
                    Err(TrySendError::Full(())) => break true,
                    Ok(place) => match self.machine.poll_data(self.clock.now())? {
                        Poll::Ready(None) => return Ok(()),
                        Poll::Ready(bytes) => place.send(Ok(bytes)),
                        Poll::Pending => break false,
                    },
                }
            };
            while let Some((to, payload)) = self.machine.poll_transmit(self.clock.now()) {
                // Feedback that cannot be sent is repeated later. If none ever arrives, the stream
                // fails and says so.
                let _ = self.feedback.send_to(&payload, to).await;
            }
            let idle = self.clock.now() + IDLE;
            let is_data = tokio::select! {
                ready = self.data.readable() => ready.map(|()| true),
                ready = self.feedback.readable() => ready.map(|()| false),
                _ = sink.reserve_many(BACKLOG / 2), if is_full => continue,
                () = sink.closed() => continue,
                () = self.clock.sleep_until(self.machine.poll_timeout().map_or(idle, |due| due.min(idle))) => continue,
            };
            let socket = if is_data.map_err(self.endpoint.error("receive from"))? {
                &self.data
            } else {
                &self.feedback
            };
            for _ in 0..BURST {
                let Ok((size, from)) = socket.try_recv_from(&mut buffer) else {
                    break;
                };
                self.machine.handle_packet(self.clock.now(), from.ip(), &buffer[..size]);
            }
            // Waiting for a socket that is always ready would let no other task run.
            tokio::task::consume_budget().await;
        }
    }
}
