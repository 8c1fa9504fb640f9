//! A member: it sends its own messages, and delivers everybody's.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use router_common::units::Time;

use super::delivery::{Behind, Delivery, Sorter};
use super::group::{Group, MOST_SERVERS, Rejected};
use super::inbox::Inbox;
use super::limits::{ACK_INTERVAL, DEATH, MAX_MESSAGE};
use super::log::Log;
use super::merge::{self, Merge};
use super::outbox::Outbox;
use super::packet::{Ack, LEFT, Outgoing, Packet, Reply};
use super::report::LossReport;
use super::revision::Revision;
use super::sequence::{Number, Round};
use super::throttle::Controls;
use crate::parse::ParseError;

/// A member sends an ACK whenever it has passed this many numbers (the paper's n).
const ACK_EVERY: u32 = 64;
/// The time between a member's ACKs until it has joined, and while an ACK goes unanswered.
const EAGER_INTERVAL: Duration = Duration::from_millis(50);
/// A server's silence is reported as a [`Trouble`] after this long.
const WORRY: Duration = Duration::from_secs(2);

/// How a member takes part.
#[derive(Clone, Copy, Debug)]
pub struct MemberConfig {
    /// The member's ID. It has to be random, and new at each start.
    pub id: u64,
    /// The index of the nearest server. The member sends in that server's domain, and tries to join
    /// its region first.
    pub server: usize,
    /// The congestion controls that the member obeys.
    pub controls: Controls,
    /// The rule that orders the messages of different domains. Any other than [`merge::earliest`]
    /// serves only to show that a checker notices a wrong order.
    pub merge: Merge,
}

impl MemberConfig {
    /// The settings of the member `id` near the server with the index `server`, with the defaults
    /// for the rest.
    pub fn new(id: u64, server: usize) -> Self {
        Self { id, server, controls: Controls::default(), merge: merge::earliest }
    }
}

/// Why a member may be waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trouble {
    /// No server answers. If packets on the group have been ignored, this holds the reason for the
    /// latest.
    NoServer(Option<Rejected>),
    /// The sequence server of the domain with this index is not heard on the group.
    Silent(usize),
    /// A node of release 0.1.0 has joined, and the member's next message is too long for it.
    OldRelease,
}

/// One member of a group.
#[derive(Debug)]
pub struct Member {
    group: Group,
    config: MemberConfig,
    inbox: Inbox,
    outbox: Outbox,
    out: Outgoing,
    /// The indexes of the servers in the order in which they are tried. The first is the present
    /// one.
    servers: Vec<usize>,
    /// When the oldest ACK that the present server has not answered was sent.
    unanswered: Option<Time>,
    last_reply: Time,
    next_ack: Time,
    sorter: Sorter,
    /// For each domain, when its sequence server was last heard.
    heard: Vec<Time>,
    /// The member's own latest loss report, after the time at which it expires.
    report: Option<(Time, LossReport)>,
    /// Why the latest ignored packet was ignored.
    rejected: Option<Rejected>,
    /// What was wrong with the latest packet that could not be read.
    parse_error: Option<ParseError>,
}

impl Member {
    /// Starts to join `group`. `config.server` has to be the index of one of the group's servers.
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
            sorter: Sorter::new(domains, config.merge),
            heard: vec![now; domains],
            report: None,
            rejected: None,
            parse_error: None,
            group,
            config,
        }
    }

    /// The ID that the member's messages bear.
    pub fn id(&self) -> u64 {
        self.config.id
    }

    /// Once the member has joined, the round after which it delivers every message. That includes
    /// whatever any member sends from then on.
    pub fn joined(&self) -> Option<Round> {
        self.sorter
            .start
            .filter(|&start| self.inbox.logs.iter().all(|log| log.head.horizon >= start))
    }

    /// The index of the server whose region the member is in.
    pub fn server(&self) -> usize {
        self.servers[0]
    }

    /// Why the member may be waiting, if a server has been silent for a while.
    pub fn trouble(&self, now: Time) -> Option<Trouble> {
        if now - self.last_reply > WORRY {
            return Some(Trouble::NoServer(self.rejected));
        }
        let silent = self.heard.iter().position(|&heard| now - heard > WORRY).map(Trouble::Silent);
        let is_blocked = self.outbox.is_blocked() && self.outbox.revision == Revision::Plain;
        silent.or(is_blocked.then_some(Trouble::OldRelease))
    }

    /// The most bytes in a message that every node of the group can take, once that is known. A longer
    /// message waits, with all behind it, until the nodes that cannot take it have left.
    pub fn longest_message(&self) -> Option<usize> {
        self.outbox.revision.longest_message()
    }

    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub fn parse_error(&self) -> Option<ParseError> {
        self.parse_error
    }

    /// Whether [`Self::push`] would take another message. Room is made when the member delivers its
    /// own earlier messages.
    pub fn wants_data(&self) -> bool {
        self.joined().is_some() && self.outbox.has_room()
    }

    /// Queues a message, and returns whether it was taken. It is not taken if it is longer than
    /// [`MAX_MESSAGE`], or unless the member [wants](Self::wants_data) one.
    #[must_use]
    pub fn push(&mut self, bytes: Bytes) -> bool {
        let is_taken = self.wants_data() && bytes.len() <= MAX_MESSAGE;
        if is_taken {
            self.outbox.push(bytes);
        }
        is_taken
    }

    /// How many of its own messages the member has yet to deliver.
    pub fn unconfirmed(&self) -> usize {
        self.outbox.unconfirmed()
    }

    /// Takes a UDP payload that was sent to the group, or to this member alone.
    pub fn handle_packet(&mut self, now: Time, bytes: &[u8]) {
        match self.group.open(bytes) {
            Ok(Packet::Data(data)) if data.sender() != self.config.id => {
                self.outbox.pace.census.handle_sender(now, data.sender());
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
                    self.outbox.pace.census.handle_sender(now, self.config.id);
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
        self.sorter.find_start(&self.inbox.logs);
    }

    fn handle_reply(&mut self, now: Time, Reply { echo, domains, report, revision, .. }: Reply) {
        self.outbox.revision = revision;
        if echo != 0 {
            self.inbox.round_trip.record(now - Time(echo));
            (self.unanswered, self.last_reply) = (None, now);
            let is_settled = self.sorter.has_origin() && revision != Revision::Unknown;
            self.next_ack = now + if is_settled { ACK_INTERVAL } else { EAGER_INTERVAL };
        }
        report
            .into_iter()
            .for_each(|it| self.outbox.pace.handle_report(now, self.outbox.domain, it));
        if !self.sorter.has_origin() && domains.iter().all(|(head, _)| head.end != 0) {
            self.sorter.set_origin(domains.iter().map(|(head, _)| head.end).collect());
            for (log, (head, _)) in self.inbox.logs.iter_mut().zip(&domains) {
                log.advance(head.end);
                log.handle_head(*head);
            }
        }
        // The member's server may hear a sender sooner than the member does, so the server's heads
        // would show gaps that are none. They are used only for a domain whose commits do not
        // arrive.
        for ((log, (head, _)), &heard) in self.inbox.logs.iter_mut().zip(domains).zip(&self.heard) {
            if now - heard > ACK_INTERVAL {
                log.handle_head(head);
            }
        }
    }

    /// Does whatever is due. Call this also after any other method that changes the member.
    pub fn handle_timeout(&mut self, now: Time) {
        if self
            .unanswered
            .is_some_and(|since| now - since > DEATH + self.inbox.round_trip.timeout(0))
        {
            if self.servers.len() > 1 {
                self.acknowledge(0, vec![LEFT; self.heard.len()]);
            }
            self.servers.rotate_left(1);
            (self.unanswered, self.next_ack) = (None, now);
        }
        if let Some(report) = self.inbox.search(now, self.outbox.revision) {
            if report.is_warning() {
                // There is no NAK for it to ride on.
                self.next_ack = now;
            }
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
        if is_due || self.sorter.unacknowledged >= ACK_EVERY {
            let needs = self.inbox.logs.iter().map(Log::start).collect();
            self.acknowledge(if is_due { now.0.max(1) } else { 0 }, needs);
        }
    }

    fn acknowledge(&mut self, clock: u64, needs: Vec<Number>) {
        let report = self.report.as_ref().map(|(_, report)| report.clone());
        let ack = Ack { author: self.config.id, clock, needs, report, revision: Revision::OWN };
        self.out.push_back((self.group.sites()[self.server()].address, Packet::Ack(ack)));
        self.sorter.unacknowledged = 0;
    }

    /// Tells the member's server not to wait for this member any more.
    pub fn leave(&mut self) {
        self.acknowledge(0, vec![LEFT; self.heard.len()]);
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

    /// The next message in the group's order, if it is ready. A member that does not call this
    /// holds the senders back.
    pub fn poll_delivery(&mut self) -> Result<Option<Delivery>, Behind> {
        self.sorter.next(&mut self.inbox.logs, &mut self.outbox)
    }
}
