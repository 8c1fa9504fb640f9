//! Servers with a disk, and members with an application.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use router_common::units::Time;
use router_protocols::ordered::{
    Group, MAX_MESSAGE, MAX_PART, Member, MemberConfig, Server, Write,
};

use super::campus::StationProgram;
use super::checker::{Ending, History, MessageId};

/// A time that no run reaches.
pub(super) const NEVER: Time = Time(u64::MAX);

/// A server of the group, with a simulated disk.
pub(super) struct ServerProgram {
    server: Server,
    pub(super) disk: Option<Vec<u8>>,
    /// If set, the server dies during its next write, and this fraction of an append reaches the disk.
    pub(super) fatal_write: Option<f64>,
    is_dead: bool,
    /// The most messages that the server has held at one time.
    pub(super) most_held: u64,
}

impl ServerProgram {
    pub(super) fn new(now: Time, group: &Group, own: usize, disk: Option<Vec<u8>>) -> Self {
        let server = Server::new(now, group.clone(), own, disk.as_deref());
        let server = server.expect("a crash leaves a journal that opens");
        Self { server, disk, fatal_write: None, is_dead: false, most_held: 0 }
    }

    pub(super) fn held(&self) -> u64 {
        self.server.held()
    }
}

impl StationProgram for ServerProgram {
    fn handle_packet(&mut self, now: Time, from: SocketAddr, bytes: &[u8]) {
        self.server.handle_packet(now, from, bytes).expect("all packets are of the group");
    }

    fn run(&mut self, now: Time, send: &mut dyn FnMut(SocketAddr, Vec<u8>)) -> Time {
        self.server.handle_timeout(now);
        while let Some(write) = self.server.poll_write().filter(|_| !self.is_dead) {
            self.is_dead = self.fatal_write.is_some();
            match write {
                Write::Replace(_) if self.is_dead => {}
                Write::Replace(bytes) => self.disk = Some(bytes),
                Write::Append(bytes) => {
                    let length = (bytes.len() as f64 * self.fatal_write.unwrap_or(1.0)) as usize;
                    self.disk.get_or_insert_default().extend(&bytes[..length]);
                }
            }
        }
        while let Some((to, bytes)) = self.server.poll_transmit().filter(|_| !self.is_dead) {
            send(to, bytes);
        }
        self.most_held = self.most_held.max(self.held());
        self.server.poll_timeout()
    }
}

/// What a member's application does.
#[derive(Clone, Debug, Default)]
pub(super) struct Workload {
    /// The time during which the application sends.
    pub(super) sends: Range<Time>,
    /// The mean time between two messages, or zero to send as fast as the group allows.
    pub(super) interval: Duration,
    /// The bytes of each message. A message is never too short for its sender, count and time.
    pub(super) size: usize,
    /// The chance that a message has a random size of up to `longest` bytes instead.
    pub(super) long_chance: f64,
    pub(super) longest: usize,
    /// The time during which the application reads nothing.
    pub(super) pause: Range<Time>,
}

/// A message of `size` bytes that starts with `words` and its size. Each of its parts starts with its
/// offset and the message's time, so that any part out of place shows.
fn message(words: [u64; 3], size: usize) -> Vec<u8> {
    let mut bytes = [words[0], words[1], words[2], size as u64].map(u64::to_be_bytes).concat();
    bytes.resize(size.max(bytes.len()), 0);
    for (offset, part) in (0..).step_by(MAX_PART).zip(bytes.chunks_mut(MAX_PART)).skip(1) {
        part.iter_mut()
            .zip((words[2] ^ offset).to_le_bytes())
            .for_each(|(byte, mark)| *byte = mark);
    }
    bytes
}

/// A member of the group, with an application that notes all that it sends and is given.
pub(super) struct MemberProgram {
    member: Member,
    pub(super) workload: Workload,
    next_message: Time,
    random: fastrand::Rng,
    pub(super) history: History,
    /// The time of each delivery, and how long after the sending of its message that was.
    latencies: Vec<(Time, Duration)>,
}

impl MemberProgram {
    pub(super) fn new(now: Time, group: &Group, config: MemberConfig, workload: Workload) -> Self {
        let (member, mut random) =
            (Member::new(now, group.clone(), config), fastrand::Rng::with_seed(config.id));
        Self {
            history: History { id: member.id(), ..History::default() },
            next_message: workload.sends.start + workload.interval.mul_f64(random.f64()),
            latencies: Vec::new(),
            member,
            workload,
            random,
        }
    }

    /// Returns the time from sending to delivery of each message that was delivered from `start` on.
    pub(super) fn latencies_since(&self, start: Time) -> impl Iterator<Item = Duration> {
        self.latencies.iter().filter(move |(at, _)| *at >= start).map(|&(_, latency)| latency)
    }

    /// Whether the member has joined, and has no more messages that wait for a place in the group's order.
    pub(super) fn is_done(&self) -> bool {
        self.history.joined.is_some() && self.member.unconfirmed() == 0
            || self.history.ending == Ending::ToldBehind
    }

    fn read(&mut self, now: Time) {
        loop {
            let delivery = match self.member.poll_delivery() {
                Ok(Some(delivery)) => delivery,
                Ok(None) => return,
                Err(_) => {
                    self.history.ending = Ending::ToldBehind;
                    return;
                }
            };
            let word = |at: usize| {
                u64::from_be_bytes(std::array::from_fn(|it| {
                    *delivery.bytes.get(at + it).unwrap_or(&0)
                }))
            };
            let size = (word(24) as usize).min(MAX_MESSAGE);
            let is_intact = delivery.bytes == message([0, 8, 16].map(word), size);
            // No member has sent so many, so the checker takes a damaged message for an invented one.
            let count = if is_intact { word(8) as usize } else { usize::MAX };
            self.history.delivered.push(MessageId { sender: word(0), count });
            self.history.long_deliveries += usize::from(size > MAX_PART);
            self.latencies.push((now, now - Time(word(16))));
        }
    }

    fn write(&mut self, now: Time) {
        while now >= self.next_message
            && self.workload.sends.contains(&now)
            && self.member.wants_data()
        {
            let words = [self.history.id, self.history.sent.len() as u64, now.0];
            let Workload { size, long_chance, longest, .. } = self.workload;
            let is_long = long_chance > 0.0 && self.random.f64() < long_chance;
            let size = if is_long { self.random.usize(..=longest) } else { size };
            assert!(self.member.push(message(words, size).into()));
            self.history.sent.push(now);
            self.next_message = now + self.workload.interval.mul_f64(2.0 * self.random.f64());
        }
    }
}

impl StationProgram for MemberProgram {
    fn handle_packet(&mut self, now: Time, _: SocketAddr, bytes: &[u8]) {
        self.member.handle_packet(now, bytes);
    }

    fn run(&mut self, now: Time, send: &mut dyn FnMut(SocketAddr, Vec<u8>)) -> Time {
        if self.history.ending == Ending::ToldBehind {
            return NEVER;
        }
        if self.history.joined.is_none() && self.member.joined().is_some() {
            self.history.joined = Some(now);
        }
        if !self.workload.pause.contains(&now) {
            self.read(now);
        }
        let is_behind = self.history.ending == Ending::ToldBehind;
        if is_behind {
            self.member.leave();
        } else {
            self.write(now);
            self.member.handle_timeout(now);
        }
        while let Some((to, bytes)) = self.member.poll_transmit() {
            send(to, bytes);
        }
        let next_message = Some(self.next_message).filter(|&it| it > now);
        if is_behind {
            NEVER
        } else {
            next_message.into_iter().fold(self.member.poll_timeout(), Time::min)
        }
    }
}
