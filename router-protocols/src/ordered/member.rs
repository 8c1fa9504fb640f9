//! A member: it sends its own messages, and delivers everybody's.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use router_common::units::Time;

use super::group::{Group, MOST_SERVERS, Rejected};
use super::inbox::Inbox;
use super::limits::{ACK_INTERVAL, DEATH, MAX_MESSAGE};
use super::log::{Entry, Log, Verdict};
use super::merge::{self, Front, Merge};
use super::outbox::Outbox;
use super::report::LossReport;
use super::sequence::{Number, Round};
use super::throttle::Controls;
use super::wire::{Ack, LEFT, Outgoing, Packet, Reply};
use crate::parse::ParseError;

/// It acknowledges after this many numbers (the paper's n).
const ACK_EVERY: u32 = 64;
/// Its interval between ACKs until it has joined, or while one goes unanswered.
const EAGER_INTERVAL: Duration = Duration::from_millis(50);
/// A silence is a [`Trouble`] after this long.
const WORRY: Duration = Duration::from_secs(2);

/// How a member takes part.
#[derive(Clone, Copy, Debug)]
pub struct MemberConfig {
    /// Random, and new at each start.
    pub id: u64,
    /// The index of the server whose domain it sends in, and whose region it tries first.
    pub server: usize,
    /// Its congestion controls.
    pub controls: Controls,
    /// Anything but [`merge::earliest`] is for showing that a checker notices.
    pub merge: Merge,
}

impl MemberConfig {
    /// With the defaults.
    pub fn new(id: u64, server: usize) -> Self {
        Self { id, server, controls: Controls::default(), merge: merge::earliest }
    }
}

/// A message, in its turn.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// The ID of the member that sent it.
    pub sender: u64,
    /// Its round. With the next two, this is its place in the order.
    pub round: Round,
    /// The index of its domain.
    pub domain: usize,
    /// Its number there.
    pub number: Number,
    /// What was sent.
    pub bytes: Bytes,
}

/// The next message is no longer to be had, so nothing more can be delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "this member has fallen too far behind, and the group has gone on without it (or a sequence \
     server has lost its state); join again to start from the present"
)]
pub struct Behind;

/// Why a member may be waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trouble {
    /// No server answers, and packets on the group have been ignored for this reason, if any.
    NoServer(Option<Rejected>),
    /// The sequence server of the domain with this index is not heard on the group.
    Silent(usize),
}

/// One member of a group.
#[derive(Debug)]
pub struct Member {
    group: Group,
    config: MemberConfig,
    inbox: Inbox,
    outbox: Outbox,
    out: Outgoing,
    /// The servers to try, the present one first, and since when that one has not answered.
    servers: Vec<usize>,
    unanswered: Option<Time>,
    last_reply: Time,
    next_ack: Time,
    unacknowledged: u32,
    /// It delivers exactly the messages of later rounds than this.
    start: Option<Round>,
    /// For each domain: the round of the last message passed, and when it was last heard.
    passed: Vec<Round>,
    heard: Vec<Time>,
    fronts: Vec<Front>,
    /// Its own latest report, and until when that is news.
    report: Option<(Time, LossReport)>,
    rejected: Option<Rejected>,
    /// What was wrong with the latest packet that could not be read.
    parse_error: Option<ParseError>,
}

impl Member {
    /// Starts to join. `config.server` has to be one of the group's.
    pub fn new(now: Time, group: Group, mut config: MemberConfig) -> Self {
        // The lowest IDs are the servers'.
        config.id = config.id.max(MOST_SERVERS as u64);
        let (domain, domains) = (group.domain_of(config.server), group.sequencers().len());
        let mut servers: Vec<usize> = (0..group.sites().len()).collect();
        fastrand::Rng::with_seed(config.id).shuffle(&mut servers);
        servers.sort_by_key(|&it| (it != config.server, group.domain_of(it) != domain));

        Self {
            inbox: Inbox::new(&group, config.id),
            outbox: Outbox::new(config.id, domain, &group, config.controls),
            out: Outgoing::new(),
            servers,
            unanswered: None,
            last_reply: now,
            next_ack: now,
            unacknowledged: 0,
            start: None,
            passed: vec![Round::default(); domains],
            heard: vec![now; domains],
            fronts: Vec::new(),
            report: None,
            rejected: None,
            parse_error: None,
            group,
            config,
        }
    }

    /// The ID that its messages bear.
    pub fn id(&self) -> u64 {
        self.config.id
    }

    /// Once it has joined, the round after which it delivers everything. That includes whatever
    /// anybody sends from then on.
    pub fn joined(&self) -> Option<Round> {
        self.start.filter(|&start| self.inbox.logs.iter().all(|log| log.head.horizon >= start))
    }

    /// The index of the server whose region it is in.
    pub fn server(&self) -> usize {
        self.servers[0]
    }

    /// What is wrong, if anything.
    pub fn trouble(&self, now: Time) -> Option<Trouble> {
        if now - self.last_reply > WORRY {
            return Some(Trouble::NoServer(self.rejected));
        }
        self.heard.iter().position(|&heard| now - heard > WORRY).map(Trouble::Silent)
    }

    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub fn parse_error(&self) -> Option<ParseError> {
        self.parse_error
    }

    /// Whether it takes another message. Room is made by delivering its earlier ones.
    pub fn wants_data(&self) -> bool {
        self.joined().is_some() && self.outbox.has_room()
    }

    /// Queues a message, if it [wants](Self::wants_data) one and that is not too long.
    #[must_use]
    pub fn push(&mut self, bytes: Bytes) -> bool {
        let is_taken = self.wants_data() && bytes.len() <= MAX_MESSAGE;
        if is_taken {
            self.outbox.push(bytes);
        }
        is_taken
    }

    /// How many of its own messages it has yet to deliver.
    pub fn unconfirmed(&self) -> usize {
        self.outbox.len()
    }

    /// Takes a UDP payload, from the group or for it alone.
    pub fn handle_packet(&mut self, now: Time, bytes: &[u8]) {
        match self.group.open(bytes) {
            Ok(Packet::Data(data)) if data.message.sender != self.config.id => {
                self.outbox.pace.handle_sender(now, data.message.sender);
                self.inbox.handle_data(data);
            }
            Ok(Packet::Commit(commit)) => {
                self.heard[commit.domain] = now;
                self.inbox.handle_commit(now, &commit);
            }
            Ok(Packet::Repair { domain, number, entry }) => {
                self.inbox.logs[domain].insert_entry(number, entry);
            }
            Ok(Packet::Grant(grant)) if grant.member == self.config.id => {
                for data in self.outbox.handle_grant(now, grant, &mut self.out) {
                    self.outbox.pace.handle_sender(now, self.config.id);
                    self.inbox.handle_data(data);
                }
            }
            Ok(Packet::Receipt { serial, earlier }) => {
                let is_needed = self.outbox.is_backlogged();
                let sample = self.outbox.window.handle_receipt(now, serial, earlier, is_needed);
                sample.into_iter().for_each(|sample| self.inbox.round_trip.record(sample));
            }
            Ok(Packet::Reply(reply)) if usize::from(reply.server) == self.server() => {
                self.handle_reply(now, reply);
            }
            Ok(_) => {}
            Err(refusal) => {
                self.rejected = Some(refusal.rejected);
                self.parse_error = refusal.cause.or(self.parse_error);
            }
        }
    }

    fn handle_reply(&mut self, now: Time, Reply { echo, domains, report, .. }: Reply) {
        if echo != 0 {
            self.inbox.round_trip.record(now - Time(echo));
            (self.unanswered, self.last_reply) = (None, now);
            self.next_ack = now + if self.start.is_some() { ACK_INTERVAL } else { EAGER_INTERVAL };
        }
        report
            .into_iter()
            .for_each(|it| self.outbox.pace.handle_report(now, self.outbox.domain, it));
        if self.start.is_none() && domains.iter().all(|(head, _)| head.end != 0) {
            self.start = domains.iter().map(|(head, _)| head.horizon).max();
            for (log, (head, _)) in self.inbox.logs.iter_mut().zip(&domains) {
                log.advance(head.end);
                log.handle_head(*head);
            }
        }
        // Its server may be nearer to a sender than it is, so heads from there show gaps that are none.
        for ((log, (head, _)), &heard) in self.inbox.logs.iter_mut().zip(domains).zip(&self.heard) {
            if now - heard > ACK_INTERVAL {
                log.handle_head(head);
            }
        }
    }

    /// Does what is due. Call it after anything else has been called, too.
    pub fn handle_timeout(&mut self, now: Time) {
        if self
            .unanswered
            .is_some_and(|since| now - since > DEATH + self.inbox.round_trip.timeout(0))
        {
            if self.servers.len() > 1 {
                self.acknowledge(0, vec![LEFT; self.passed.len()]);
            }
            self.servers.rotate_left(1);
            (self.unanswered, self.next_ack) = (None, now);
        }
        if let Some(report) = self.inbox.search(now) {
            self.report = Some((now + report.lifetime(), report));
        }
        self.report.take_if(|(until, _)| *until <= now);
        let (server, report) = (self.server(), self.report.as_ref().map(|(_, report)| report));
        self.inbox.ask(now, &self.group, |_| server, report, &mut self.out);
        self.outbox.handle_timeout(now, self.inbox.round_trip, &mut self.out);
        let is_due = now >= self.next_ack;
        if is_due {
            self.unanswered.get_or_insert(now);
            self.next_ack =
                now + EAGER_INTERVAL.max(self.inbox.round_trip.timeout(0).min(ACK_INTERVAL));
        }
        if is_due || self.unacknowledged >= ACK_EVERY {
            let needs = self.inbox.logs.iter().map(Log::start).collect();
            self.acknowledge(if is_due { now.0.max(1) } else { 0 }, needs);
        }
    }

    fn acknowledge(&mut self, clock: u64, needs: Vec<Number>) {
        let report = self.report.as_ref().map(|(_, report)| report.clone());
        let ack = Ack { author: self.config.id, clock, needs, report };
        self.out.push_back((self.group.sites()[self.server()].address, Packet::Ack(ack)));
        self.unacknowledged = 0;
    }

    /// Tells its server not to wait for it any more.
    pub fn leave(&mut self) {
        self.acknowledge(0, vec![LEFT; self.passed.len()]);
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Time {
        let others = [self.inbox.poll_timeout(), self.outbox.poll_timeout(self.inbox.round_trip)];
        others.into_iter().flatten().fold(self.next_ack, Time::min)
    }

    /// The next UDP payload to send, and where to.
    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.out.pop_front().map(|(to, packet)| (to, self.group.seal(&packet)))
    }

    /// The next message in the order, if it is at hand. Not calling this holds the senders back.
    pub fn poll_delivery(&mut self) -> Result<Option<Delivery>, Behind> {
        let Some(start) = self.start else { return Ok(None) };
        loop {
            self.fronts.clear();
            for domain in 0..self.passed.len() {
                let front = self.front(domain);
                self.fronts.push(front);
            }
            let Some(domain) = (self.config.merge)(&self.fronts) else {
                let is_gone =
                    |log: &Log| log.start() < log.head.trail && !log.is_whole(log.start());
                return if self.inbox.logs.iter().any(is_gone) { Err(Behind) } else { Ok(None) };
            };
            let number = self.inbox.logs[domain].start();
            let Some(Entry::Kept(round, message)) = self.inbox.logs[domain].entry(number) else {
                return Ok(None);
            };
            self.pass(domain, Verdict::Kept(round));
            self.passed[domain] = round;
            if round > start {
                return Ok(Some(Delivery {
                    sender: message.sender,
                    round,
                    domain,
                    number,
                    bytes: message.bytes,
                }));
            }
        }
    }

    /// Passes the void numbers at the start of a domain, and tells what follows.
    fn front(&mut self, domain: usize) -> Front {
        loop {
            let log = &self.inbox.logs[domain];
            let round = match log.verdict(log.start()) {
                Some(Verdict::Void) => {
                    self.pass(domain, Verdict::Void);
                    continue;
                }
                Some(Verdict::Kept(round)) => round,
                None if log.start() >= log.head.end => Round(log.head.horizon.0 + 1),
                None => self.passed[domain],
            };
            return Front { round, is_ready: log.is_whole(log.start()) };
        }
    }

    fn pass(&mut self, domain: usize, verdict: Verdict) {
        let log = &mut self.inbox.logs[domain];
        if domain == self.outbox.domain {
            self.outbox.handle_verdict(log.start(), verdict);
        }
        log.advance(log.start() + 1);
        self.unacknowledged += 1;
    }
}
