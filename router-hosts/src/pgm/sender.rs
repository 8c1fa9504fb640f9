//! The sending end of a PGM stream.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use router_common::repair::Sequence;
use router_common::units::Time;
use router_common::wire::pgm::{KIND, kind};
use router_protocols::priority::roll_call::Caller;
use router_protocols::repair::{self as protocol, SenderConfig};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;

use super::{Error, MAX_DATAGRAM, MAX_PAYLOAD, Member, Pace, SenderStats};
use crate::clock::Clock;
use crate::{Endpoint, SocketError, burst, socket};

/// How many bytes of one [`Sender::send`] are handed to the sender's task at a time.
const CHUNK: usize = 192 * MAX_PAYLOAD;
/// The most packets that are sent before the feedback is read.
const BURST: usize = burst::MOST;
/// How often the list of receivers is brought up to date.
const ROLL_INTERVAL: Duration = Duration::from_millis(100);

/// How fast a stream is sent, and how long it can be repaired.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SenderOptions {
    /// How fast to send; by default, [`Pace::Adaptive`]. Stock receivers send no acknowledgements
    /// to adapt to, so they need a fixed rate.
    pub pace: Pace,
    /// How much memory may be used to keep sent packets for repair. A receiver that falls further
    /// behind than this fails.
    pub window_bytes: usize,
    /// After the last packet, how long no NAK must come before [`Sender::finish`] returns.
    pub linger: Duration,
    /// If set, no data leaves until this many receivers listen, and [`Sender::finish`] waits until
    /// each has ended. Stock receivers and those of release 0.1.0 do not report, and do not count.
    pub receivers: Option<usize>,
}

impl Default for SenderOptions {
    fn default() -> Self {
        Self {
            pace: Pace::Adaptive,
            window_bytes: 32 << 20,
            linger: Duration::from_secs(2),
            receivers: None,
        }
    }
}

/// The receivers that have reported to a sender. Unless the sender waits for receivers, it stops asking
/// once one has answered.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Roll {
    /// The receivers, in no particular order.
    pub members: Vec<Member>,
    /// Whether as many receivers have listened as the sender waits for.
    pub has_quorum: bool,
    /// Whether all the receivers that were waited for have given up.
    pub is_deserted: bool,
}

/// Sends one stream. If it is dropped without [`Self::finish`], its receivers get an error.
#[derive(Debug)]
pub struct Sender {
    /// Carries the stream's bytes to the task. `None` marks the end of the stream.
    data: mpsc::Sender<Option<Bytes>>,
    /// When this is dropped, the task aborts the stream.
    alive: oneshot::Sender<()>,
    stats: watch::Receiver<SenderStats>,
    roll: watch::Receiver<Roll>,
    task: Option<JoinHandle<Result<(), SocketError>>>,
}

impl Sender {
    /// Announces a new stream to the group. Feedback comes to the group's port on this host, so one
    /// address can have one sender for each port.
    pub fn start(endpoint: Endpoint, options: SenderOptions) -> Result<Self, SocketError> {
        let (socket, source) = endpoint.sender().map_err(endpoint.error("send to"))?;
        let tsi = socket::random_tsi();
        let SenderOptions { pace, window_bytes, linger, receivers } = options;
        let (clock, group, first) = (Clock::start(), endpoint.group, Sequence(0));
        let config = SenderConfig { tsi, source, group, first, pace, window_bytes, linger };
        let machine = protocol::Sender::new(clock.now(), config);
        let ((data, queued), (alive, dropped)) = (mpsc::channel(2), oneshot::channel());
        let (published, stats) = watch::channel(machine.stats());
        let (caller, (called, roll)) =
            (Caller::new(tsi, group, receivers), watch::channel(Roll::default()));
        let driver = Driver {
            endpoint,
            socket,
            clock,
            machine,
            caller,
            published,
            called,
            bundler: burst::Bundler::default(),
        };
        let task = Some(tokio::spawn(driver.run(queued, dropped)));
        Ok(Self { data, alive, stats, roll, task })
    }

    /// A channel that holds the receivers which have reported, and tells of each change.
    pub fn roll(&self) -> watch::Receiver<Roll> {
        self.roll.clone()
    }

    /// A channel that holds what the sender has done so far.
    pub fn watch_stats(&self) -> watch::Receiver<SenderStats> {
        self.stats.clone()
    }

    /// Adds `bytes` to the stream, and waits while the network is behind. A slice of up to
    /// [`MAX_PAYLOAD`] bytes reaches the receivers in one piece.
    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), Error> {
        for chunk in bytes.chunks(CHUNK) {
            if self.data.send(Some(Bytes::copy_from_slice(chunk))).await.is_err() {
                return self.wait().await.and(Err(Error::Failed));
            }
        }
        Ok(())
    }

    /// Ends the stream, and goes on repairing until no receiver asks any more. If the sender waits for
    /// receivers, [`Self::roll`] then says which of them have the whole stream.
    pub async fn finish(&mut self) -> Result<(), Error> {
        // If the task has failed, waiting tells why.
        let _ = self.data.send(None).await;
        self.wait().await
    }

    /// Tells the receivers that the stream is not whole, and waits until that message has been
    /// sent.
    pub async fn abort(self) {
        drop(self.alive);
        if let Some(task) = self.task {
            let _ = task.await;
        }
    }

    /// What the sender has done so far.
    pub fn stats(&self) -> SenderStats {
        *self.stats.borrow()
    }

    async fn wait(&mut self) -> Result<(), Error> {
        let result = self.task.as_mut().ok_or(Error::Failed)?.await;
        self.task = None;
        Ok(result.map_err(|_| Error::Failed)??)
    }
}

/// The task that connects a sender's state machine to its socket and to the application.
struct Driver {
    endpoint: Endpoint,
    socket: UdpSocket,
    clock: Clock,
    machine: protocol::Sender,
    caller: Caller,
    published: watch::Sender<SenderStats>,
    called: watch::Sender<Roll>,
    bundler: burst::Bundler,
}

impl Driver {
    async fn run(
        mut self,
        mut queued: mpsc::Receiver<Option<Bytes>>,
        mut dropped: oneshot::Receiver<()>,
    ) -> Result<(), SocketError> {
        let (mut buffer, mut next_roll) = (vec![0; MAX_DATAGRAM], Time::ZERO);
        loop {
            let is_drained = self.transmit().await?;
            self.published.send_replace(self.machine.stats());
            let now = self.clock.now();
            let is_aborted = dropped.is_terminated();
            let is_done = self.machine.is_done(now) && (is_aborted || self.caller.has_ended(now));
            if now >= next_roll || is_done {
                next_roll = now + ROLL_INTERVAL;
                self.publish_roll(now);
            }
            if is_done {
                return Ok(());
            }
            let due =
                self.caller.poll_timeout().into_iter().fold(self.machine.poll_timeout(), Time::min);
            tokio::select! {
                biased;
                _ = &mut dropped, if !is_aborted => self.machine.abort(),
                result = self.socket.recv_from(&mut buffer) => {
                    let (size, from) = result.map_err(self.endpoint.error("receive for"))?;
                    self.handle_packet(from, &buffer[..size]);
                    for _ in 0..BURST {
                        let Ok((size, from)) = self.socket.try_recv_from(&mut buffer) else { break };
                        self.handle_packet(from, &buffer[..size]);
                    }
                }
                Some(item) = queued.recv(), if self.wants_data() => self.take(item),
                () = tokio::task::yield_now(), if !is_drained => {}
                () = self.clock.sleep_until(due) => {}
            }
            // A flood of feedback must not keep new data out.
            if let Some(Ok(item)) = self.wants_data().then(|| queued.try_recv()) {
                self.take(item);
            }
        }
    }

    fn wants_data(&self) -> bool {
        self.machine.wants_data() && self.caller.has_quorum()
    }

    fn handle_packet(&mut self, from: SocketAddr, bytes: &[u8]) {
        let now = self.clock.now();
        self.machine.handle_packet(now, from, bytes);
        self.caller.handle_packet(now, bytes);
    }

    fn publish_roll(&self, now: Time) {
        let (has_quorum, is_deserted) = (self.caller.has_quorum(), self.caller.is_deserted(now));
        let roll =
            Roll { members: self.caller.members().copied().collect(), has_quorum, is_deserted };
        self.called.send_if_modified(|old| std::mem::replace(old, roll) != *old);
    }

    fn take(&mut self, item: Option<Bytes>) {
        match item {
            Some(bytes) => self.machine.push(bytes),
            None => self.machine.close(self.clock.now()),
        }
    }

    /// Sends a burst of the packets that are due. Returns whether none is left.
    async fn transmit(&mut self) -> Result<bool, SocketError> {
        let next = || {
            let now = self.clock.now();
            self.caller.poll_transmit(now).or_else(|| self.machine.poll_transmit(now))
        };
        let due = std::iter::from_fn(next).take(BURST);
        let (addresses, packets): (Vec<_>, Vec<_>) = due.unzip();
        let is_new_data = |packet: &[u8]| packet.get(KIND) == Some(&kind::ODATA);
        let mut addresses = &addresses[..];
        for run in packets.chunk_by(|a, b| a.len() == b.len() && is_new_data(a) && is_new_data(b)) {
            self.send(addresses[0], run).await?;
            addresses = &addresses[run.len()..];
        }
        Ok(packets.len() < BURST)
    }

    async fn send(&mut self, to: SocketAddr, packets: &[Vec<u8>]) -> Result<(), SocketError> {
        if self.bundler.send(&self.socket, to, packets).await {
            return Ok(());
        }
        for packet in packets {
            match self.socket.send_to(packet, to).await {
                // Only a failure to reach the group is fatal. An answer to one receiver's probe may
                // be lost.
                Err(error) if to == self.endpoint.group && !socket::is_loss(&error) => {
                    return Err(self.endpoint.error("send to")(error));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
