//! The receiving end of a PGM stream.

use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use router_common::units::Time;
use router_protocols::priority::roll_call::Responder;
use router_protocols::repair::{self as protocol, ReceiverConfig};
use tokio::net::UdpSocket;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use super::{Broken, Error, Failure, MAX_DATAGRAM, ReceiverStats};
use crate::clock::{Clock, PauseDetector};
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
    /// Tells the task what the application has made of the stream. Only the first word counts.
    outcome: mpsc::Sender<Result<(), Failure>>,
    task: JoinHandle<()>,
}

impl Receiver {
    /// Joins the group, and stays a member until the receiver is dropped or leaves.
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
        let (responder, clock) =
            (Responder::new(crate::socket::random_id(), address), Clock::start());
        let driver = Driver { endpoint, data, feedback, clock, machine, responder, published };
        let (outcome, told) = mpsc::channel(1);
        let task = tokio::spawn(driver.run(sink, told));
        Ok(Self { items, stats, is_whole: false, outcome, task })
    }

    /// Leaves the group. A sender that waits for its receivers is first told the `outcome`: that the
    /// whole stream has been put to use, or why not. Dropping the receiver tells it only whether the
    /// stream has been read to its end, and does not wait until that has been sent.
    pub async fn leave(mut self, outcome: Result<(), Failure>) {
        self.tell(outcome);
        self.items.close();
        let _ = (&mut self.task).await;
    }

    fn tell(&self, outcome: Result<(), Failure>) {
        let _ = self.outcome.try_send(outcome);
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

impl Drop for Receiver {
    fn drop(&mut self) {
        self.tell(if self.is_whole { Ok(()) } else { Err(Failure::ReaderGone) });
    }
}

/// The task that connects a receiver's state machine to its sockets and to the application.
struct Driver {
    endpoint: Endpoint,
    data: UdpSocket,
    feedback: UdpSocket,
    clock: Clock,
    machine: protocol::Receiver,
    responder: Responder,
    published: watch::Sender<ReceiverStats>,
}

impl Driver {
    /// Receives the stream, and then tells a sender that asks how it has ended. `told` brings the
    /// application's word on that.
    async fn run(
        mut self,
        sink: mpsc::Sender<Item>,
        mut told: mpsc::Receiver<Result<(), Failure>>,
    ) {
        let received = self.receive(&sink).await;
        let failure = received.as_ref().err().map(|error| match error {
            Error::Broken(Broken::MissedStart | Broken::Lost) => Failure::Behind,
            _ => Failure::CutOff,
        });
        let mut application = pin!(async {
            // Nobody may be listening any more.
            let _ = sink.send(received.map(|()| None)).await;
            told.recv().await.unwrap_or(Err(Failure::Other))
        });
        let outcome = loop {
            tokio::select! {
                outcome = &mut application => break failure.map_or(outcome, Err),
                () = self.answer_calls() => {}
            }
        };
        self.responder.end(self.clock.now(), outcome);
        while self.responder.poll_timeout(self.clock.now()).is_some() {
            self.answer_calls().await;
        }
    }

    /// Waits for a packet or for the responder's timer, and sends the report that is due then.
    async fn answer_calls(&mut self) {
        let (mut buffer, now) = ([0; 2048], self.clock.now());
        tokio::select! {
            Ok(size) = self.data.recv(&mut buffer) => {
                self.responder.handle_packet(self.clock.now(), &self.machine, &buffer[..size]);
            }
            () = self.clock.sleep_until(self.responder.poll_timeout(now).unwrap_or(now + IDLE)) => {}
        }
        if let Some((to, payload)) = self.responder.poll_transmit(self.clock.now(), &self.machine) {
            let _ = self.feedback.send_to(&payload, to).await;
        }
    }

    /// Runs until the stream is whole, or nobody reads it.
    async fn receive(&mut self, sink: &mpsc::Sender<Item>) -> Result<(), Error> {
        let mut buffer = vec![0; MAX_DATAGRAM];
        let mut pauses = PauseDetector::new(self.clock.now(), IDLE);
        loop {
            let now = self.clock.now();
            if pauses.has_paused(now) {
                self.machine.handle_pause(now);
            }
            self.published.send_replace(self.machine.stats());
            let is_full = loop {
                match sink.try_reserve() {
                    Err(TrySendError::Closed(())) => return Ok(()),
                    Err(TrySendError::Full(())) => break true,
                    Ok(place) => match self.machine.poll_data(now)? {
                        Poll::Ready(None) => return Ok(()),
                        Poll::Ready(bytes) => place.send(Ok(bytes)),
                        Poll::Pending => break false,
                    },
                }
            };
            while let Some((to, payload)) = (self.machine.poll_transmit(self.clock.now()))
                .or_else(|| self.responder.poll_transmit(now, &self.machine))
            {
                // Feedback that cannot be sent is repeated later. If none ever arrives, the stream
                // fails and says so.
                let _ = self.feedback.send_to(&payload, to).await;
            }
            let timers = [self.machine.poll_timeout(), self.responder.poll_timeout(now)];
            let due = timers.into_iter().flatten().fold(now + IDLE, Time::min);
            let is_data = tokio::select! {
                ready = self.data.readable() => ready.map(|()| true),
                ready = self.feedback.readable() => ready.map(|()| false),
                _ = sink.reserve_many(BACKLOG / 2), if is_full => continue,
                () = sink.closed() => continue,
                () = self.clock.sleep_until(due) => continue,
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
                let now = self.clock.now();
                self.machine.handle_packet(now, from.ip(), &buffer[..size]);
                self.responder.handle_packet(now, &self.machine, &buffer[..size]);
            }
            // Waiting for a socket that is always ready would let no other task run.
            tokio::task::consume_budget().await;
        }
    }
}
