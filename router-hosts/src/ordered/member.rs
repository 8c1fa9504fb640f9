//! A member, run by a task of its own.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use router_protocols::frame::DEFAULT_TTL;
use router_protocols::ordered::{self as protocol, MemberConfig};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use super::sockets::Sockets;
use super::{Behind, Delivery, Error, Group, MAX_MESSAGE, Round, Trouble, find};
use crate::ParseError;
use crate::clock::Clock;

/// How many messages may wait in each direction between the application and the member's task.
const QUEUE: usize = 256;

/// The settings of a member that the group does not define.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MemberOptions {
    /// The name of the nearest server, in whose domain the member sends. The default is the group's
    /// first server.
    pub server: Option<String>,
    /// The address of the interface to use; by default, the interface that leads to the nearest
    /// server.
    pub interface: Option<IpAddr>,
    /// The time to live of the member's multicast packets: one more than the routers that they may
    /// cross.
    pub ttl: u8,
}

impl Default for MemberOptions {
    fn default() -> Self {
        Self { server: None, interface: None, ttl: DEFAULT_TTL }
    }
}

/// How a member is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Once the member has joined, the round after which it delivers every message. That includes
    /// whatever any member sends from then on.
    pub joined: Option<Round>,
    /// The index of the server that the member acknowledges to, and asks for repairs.
    pub server: usize,
    /// Why the member may be waiting, if a server has been silent for a while.
    pub trouble: Option<Trouble>,
    /// While there is trouble: what was wrong with the latest packet that could not be read.
    pub parse_error: Option<ParseError>,
}

/// A handle through which messages are sent as one [`Member`].
#[derive(Clone, Debug)]
pub struct Sender(mpsc::Sender<Bytes>);

impl Sender {
    /// Queues a message of up to [`MAX_MESSAGE`] bytes. The message has its place in the order once
    /// the member has delivered it. This call waits while the group is behind, so [`Member::recv`]
    /// has to be called meanwhile.
    pub async fn send(&self, message: impl Into<Bytes>) -> Result<(), Error> {
        let message = message.into();
        if message.len() > MAX_MESSAGE {
            return Err(Error::TooLong(message.len()));
        }
        self.0.send(message).await.map_err(|_| Error::Left)
    }
}

/// One member of a group. It leaves when it is dropped.
#[derive(Debug)]
pub struct Member {
    id: u64,
    sender: Sender,
    deliveries: mpsc::Receiver<Result<Delivery, Behind>>,
    status: watch::Receiver<Status>,
    task: JoinHandle<()>,
}

impl Member {
    /// Starts to join `group`. The member has joined once a server has answered it, and it has
    /// heard every sequence server.
    pub fn join(group: Group, options: &MemberOptions) -> Result<Self, Error> {
        let server = options.server.as_ref().map_or(Ok(0), |name| find(&group, name))?;
        let towards = || Sockets::address_towards(group.sites()[server].address);
        let own = SocketAddr::new(options.interface.map_or_else(towards, Ok)?, 0);
        let (sockets, clock) = (Sockets::open(&group, own, options.ttl)?, Clock::start());
        let config =
            MemberConfig::new(getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)), server);
        let machine = protocol::Member::new(clock.now(), group, config);
        let ((sender, messages), (delivered, deliveries)) =
            (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        let (published, status) =
            watch::channel(Status { joined: None, server, trouble: None, parse_error: None });
        let id = machine.id();
        let task =
            tokio::spawn(Driver { machine, sockets, clock, messages, delivered, published }.run());
        Ok(Self { id, sender: Sender(sender), deliveries, status, task })
    }

    /// The ID that the member's own messages have as their [`Delivery::sender`].
    pub fn id(&self) -> u64 {
        self.id
    }

    /// A handle through which messages are sent as this member.
    pub fn sender(&self) -> Sender {
        self.sender.clone()
    }

    /// A channel that holds the member's status, and tells of each change.
    pub fn status(&self) -> watch::Receiver<Status> {
        self.status.clone()
    }

    /// The next message in the group's order, which may be one of the member's own. Dropping the
    /// future loses nothing. A member that is not read holds the senders back for 10 s, and may
    /// then get [`Error::Behind`].
    pub async fn recv(&mut self) -> Result<Delivery, Error> {
        Ok(self.deliveries.recv().await.ok_or(Error::Left)??)
    }

    /// Whether [`Self::recv`] would wait.
    pub fn is_empty(&self) -> bool {
        self.deliveries.is_empty()
    }

    /// Leaves the group, and waits until the member's server has been told. Each message that the
    /// member has sent but not yet delivered reaches either every member or none.
    pub async fn leave(self) {
        drop(self.deliveries);
        let _ = self.task.await;
    }
}

/// The task that connects a member's state machine to its sockets and to the application.
struct Driver {
    machine: protocol::Member,
    sockets: Sockets,
    clock: Clock,
    messages: mpsc::Receiver<Bytes>,
    delivered: mpsc::Sender<Result<Delivery, Behind>>,
    published: watch::Sender<Status>,
}

impl Driver {
    async fn run(mut self) {
        while !self.delivered.is_closed() {
            self.sockets
                .drain(|_, bytes| self.machine.handle_packet(self.clock.now(), bytes))
                .await;
            let Ok(is_blocked) = self.deliver() else { break };
            while self.machine.wants_data()
                && self.messages.try_recv().is_ok_and(|it| self.machine.push(it))
            {}
            self.machine.handle_timeout(self.clock.now());
            self.transmit().await;
            let (joined, server) = (self.machine.joined(), self.machine.server());
            let trouble = self.machine.trouble(self.clock.now());
            let parse_error = trouble.and(self.machine.parse_error());
            let status = Status { joined, server, trouble, parse_error };
            self.published.send_if_modified(|old| std::mem::replace(old, status) != status);
            tokio::select! {
                () = self.sockets.readable() => {}
                () = self.clock.sleep_until(self.machine.poll_timeout()) => {}
                Some(message) = self.messages.recv(), if self.machine.wants_data() => {
                    let _ = self.machine.push(message);
                }
                _ = self.delivered.reserve(), if is_blocked => {}
                () = self.delivered.closed() => {}
            }
        }
        self.machine.leave();
        self.transmit().await;
    }

    /// Passes the messages that are ready to the application. Returns whether the queue has filled
    /// up.
    fn deliver(&mut self) -> Result<bool, Behind> {
        while let Ok(permit) = self.delivered.try_reserve() {
            let Some(delivery) = self.machine.poll_delivery().transpose() else { return Ok(false) };
            permit.send(delivery.clone());
            delivery?;
        }
        Ok(true)
    }

    async fn transmit(&mut self) {
        self.sockets.send(std::iter::from_fn(|| self.machine.poll_transmit())).await;
    }
}
