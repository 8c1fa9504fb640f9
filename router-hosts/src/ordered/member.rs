//! A member, run by a task of its own.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use router_protocols::frame::DEFAULT_TTL;
use router_protocols::ordered::{self as protocol, MemberConfig};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use super::queue::{self, Budget, Share};
use super::sockets::Sockets;
use super::{Behind, Delivery, Error, Group, MAX_MESSAGE, MAX_PART, Round, Trouble, find};
use crate::ParseError;
use crate::clock::Clock;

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
    /// The most bytes in a message that every node of the group can take, once that is known.
    pub longest_message: Option<usize>,
}

/// A handle through which messages are sent as one [`Member`].
#[derive(Clone, Debug)]
pub struct Sender {
    messages: mpsc::Sender<(Bytes, Share)>,
    budget: Budget,
    status: watch::Receiver<Status>,
}

impl Sender {
    /// Queues a message of up to [`MAX_MESSAGE`] bytes, or [`MAX_PART`] while a node of release
    /// 0.1.0 is in the group. The message has its place in the order once the member has delivered
    /// it. This call waits while the group is behind, so [`Member::recv`] has to be called
    /// meanwhile.
    pub async fn send(&self, message: impl Into<Bytes>) -> Result<(), Error> {
        let message = message.into();
        if message.len() > MAX_MESSAGE {
            return Err(Error::TooLong(message.len()));
        }
        if message.len() > MAX_PART {
            let mut status = self.status.clone();
            let known = status.wait_for(|it| it.longest_message.is_some()).await;
            if known.map_err(|_| Error::Left)?.longest_message < Some(message.len()) {
                return Err(Error::OldRelease(message.len()));
            }
        }
        let share = self.budget.take(message.len()).await;
        self.messages.send((message, share)).await.map_err(|_| Error::Left)
    }
}

/// One member of a group. It leaves when it is dropped.
#[derive(Debug)]
pub struct Member {
    id: u64,
    sender: Sender,
    deliveries: mpsc::Receiver<Result<(Delivery, Share), Behind>>,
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
        let config = MemberConfig::new(crate::socket::random_id(), server);
        let machine = protocol::Member::new(clock.now(), group, config);
        let ((sender, messages), (delivered, deliveries)) =
            (mpsc::channel(queue::LENGTH), mpsc::channel(queue::LENGTH));
        let (published, status) = watch::channel(Status {
            joined: None,
            server,
            trouble: None,
            parse_error: None,
            longest_message: None,
        });
        let id = machine.id();
        let driver = Driver {
            machine,
            sockets,
            clock,
            messages,
            delivered,
            budget: Budget::new(),
            published,
        };
        let sender = Sender { messages: sender, budget: Budget::new(), status: status.clone() };
        Ok(Self { id, sender, deliveries, status, task: tokio::spawn(driver.run()) })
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
        Ok(self.deliveries.recv().await.ok_or(Error::Left)??.0)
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
    messages: mpsc::Receiver<(Bytes, Share)>,
    delivered: mpsc::Sender<Result<(Delivery, Share), Behind>>,
    /// The budget of `delivered`.
    budget: Budget,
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
                && self.messages.try_recv().is_ok_and(|(it, _)| self.machine.push(it))
            {}
            self.machine.handle_timeout(self.clock.now());
            self.transmit().await;
            let (joined, server) = (self.machine.joined(), self.machine.server());
            let trouble = self.machine.trouble(self.clock.now());
            let parse_error = trouble.and(self.machine.parse_error());
            let longest_message = self.machine.longest_message();
            let status = Status { joined, server, trouble, parse_error, longest_message };
            self.published.send_if_modified(|old| std::mem::replace(old, status) != status);
            tokio::select! {
                () = self.sockets.readable() => {}
                () = self.clock.sleep_until(self.machine.poll_timeout()) => {}
                Some((message, _)) = self.messages.recv(), if self.machine.wants_data() => {
                    let _ = self.machine.push(message);
                }
                _ = async { (self.budget.take(MAX_MESSAGE).await, self.delivered.reserve().await) }, if is_blocked => {}
                () = self.delivered.closed() => {}
            }
        }
        self.machine.leave();
        self.transmit().await;
    }

    /// Passes the messages that are ready to the application. Returns whether the queue has filled
    /// up.
    fn deliver(&mut self) -> Result<bool, Behind> {
        while self.budget.has_room()
            && let Ok(permit) = self.delivered.try_reserve()
        {
            match self.machine.poll_delivery() {
                Ok(None) => return Ok(false),
                Ok(Some(delivery)) => {
                    let share = self.budget.take_now(delivery.bytes.len());
                    permit.send(Ok((delivery, share)));
                }
                Err(behind) => {
                    permit.send(Err(behind));
                    return Err(behind);
                }
            }
        }
        Ok(true)
    }

    async fn transmit(&mut self) {
        self.sockets.send(std::iter::from_fn(|| self.machine.poll_transmit())).await;
    }
}
