//! A server: it retransmits for its region, is a node of the tree, and may issue a domain's numbers.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use router_common::units::Time;

use super::group::{Group, Rejected};
use super::inbox::Inbox;
use super::journal::{BadJournal, Write};
use super::limits::{ACK_INTERVAL, HEARTBEAT, WINDOW};
use super::log::{Head, Log};
use super::packet::{Ack, Data, Outgoing, Packet, Reply};
use super::region::Region;
use super::report::LossReport;
use super::revision::Revision;
use super::sequence::{Number, Round};
use super::sequencer::Sequencer;
use super::tree::Tree;
use crate::latest::Latest;
use crate::parse::ParseError;

/// How often a server works out what its region needs. If that has changed, it tells the server
/// above.
const SUMMING: Duration = Duration::from_millis(25);
/// The same, while the server holds more than a quarter of a window of numbers. Senders would soon
/// have to wait for the next sum.
const BUSY_SUMMING: Duration = Duration::from_millis(2);
/// One receipt stands for at most this many packets that have arrived together.
const PACKETS_PER_RECEIPT: u64 = 16;
/// For this long after a server has come or gone, no message is dropped as stable, so that every
/// node that needs one can find its new place in the tree.
const REGROUPING: Duration = Duration::from_secs(3);
/// The most NAKs that wait for this server to get the entry itself. Further NAKs are ignored, and
/// have to be repeated.
const MOST_WAITING: usize = 16_384;
/// How many IDs of congestion reports are remembered, so that no report is passed on twice.
const REMEMBERED_REPORTS: usize = 256;

/// One server of a group.
#[derive(Debug)]
pub struct Server {
    group: Group,
    /// This server's index in the group.
    own: usize,
    inbox: Inbox,
    sequencer: Option<Sequencer>,
    region: Region,
    tree: Tree,
    out: Outgoing,
    /// The index of the server above this one; none at the root of the tree.
    above: Option<usize>,
    /// For each domain, the lowest number that any node in this server's part of the tree needs.
    needs: Vec<Number>,
    /// For each domain, the lowest number that any node of the group needs.
    stable: Vec<Number>,
    /// The oldest revision in this server's part of the tree.
    revision_below: Revision,
    /// The oldest revision in the group, as the server above has last told it.
    revision_above: Revision,
    /// Until this time the server claims to need every number, because the tree has changed.
    held_until: Time,
    /// The NAKs that could not be answered yet, each as its domain, its number and its sender.
    waiting: BTreeSet<(usize, Number, SocketAddr)>,
    /// The congestion report that is being passed on, after the time at which it expires.
    report: Option<(Time, LossReport)>,
    known_reports: Latest<REMEMBERED_REPORTS>,
    next_sum: Time,
    next_ack: Time,
    next_heartbeat: Time,
    /// What was wrong with the latest packet that could not be read.
    parse_error: Option<ParseError>,
}

impl Server {
    /// Starts the server with the index `own`. A sequence server that has run before has to be
    /// given the journal that it has `stored`, and its clock has to count from a fixed date.
    pub fn new(
        now: Time,
        group: Group,
        own: usize,
        stored: Option<&[u8]>,
    ) -> Result<Self, BadJournal> {
        let (mut inbox, domain) = (Inbox::new(&group, now.0 ^ own as u64), group.domain_of(own));
        let start = || Sequencer::new(now, &group, domain, stored, &mut inbox.logs[domain]);
        let sequencer = group.is_sequencer(own).then(start).transpose()?;
        let (tree, is_first_life) =
            (Tree::new(now, &group, own), sequencer.is_some() && stored.is_none());
        Ok(Self {
            needs: vec![0; inbox.logs.len()],
            stable: vec![0; inbox.logs.len()],
            revision_below: Revision::OWN,
            revision_above: Revision::Unknown,
            held_until: if is_first_life && group.sites().len() == 1 {
                now
            } else {
                now + REGROUPING
            },
            above: tree.above(now, &group, own),
            region: Region::default(),
            out: Outgoing::new(),
            waiting: BTreeSet::new(),
            report: None,
            known_reports: Latest::default(),
            next_sum: now,
            next_ack: now,
            next_heartbeat: now,
            parse_error: None,
            group,
            own,
            inbox,
            sequencer,
            tree,
        })
    }

    /// For how many numbers the server holds entries, over all domains.
    pub fn held(&self) -> u64 {
        self.inbox.logs.iter().map(|log| log.head.end - log.head.trail).sum()
    }

    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub fn parse_error(&self) -> Option<ParseError> {
        self.parse_error
    }

    /// Whether this server is the sequence server of `domain`.
    fn is_own(&self, domain: usize) -> bool {
        self.sequencer.as_ref().is_some_and(|it| it.domain == domain)
    }

    /// Takes a UDP payload that `from` sent to the group, or to this server alone. After
    /// [`Rejected::Malformed`], [`Self::parse_error`] says what was wrong.
    pub fn handle_packet(
        &mut self,
        now: Time,
        from: SocketAddr,
        bytes: &[u8],
    ) -> Result<(), Rejected> {
        let packet = self.group.open(bytes).map_err(|refusal| {
            self.parse_error = refusal.cause.or(self.parse_error);
            refusal.rejected
        })?;
        match packet {
            Packet::Request(request) => {
                self.sequencer.iter_mut().for_each(|it| it.handle_request(now, from, request));
            }
            Packet::Data(data) => self.handle_data(now, data),
            Packet::Commit(commit) if !self.is_own(commit.domain) => {
                self.tree.handle_heartbeat(now, self.group.sequencers()[commit.domain]);
                self.follow(commit.domain, commit.head);
                self.inbox.handle_commit(now, &commit);
            }
            Packet::Alive { server } => self.tree.handle_heartbeat(now, server.into()),
            Packet::Ack(ack) => {
                let is_below = self.region.handle_ack(now, from, &ack);
                if is_below && ack.revision < self.revision_below {
                    self.set_revisions(now, ack.revision, self.revision_above);
                }
                if is_below && ack.clock != 0 {
                    self.out.push_back((from, self.reply(ack.clock)));
                }
                self.handle_report(now, ack.report);
            }
            Packet::Reply(reply) if Some(reply.server.into()) == self.above => {
                if reply.echo != 0 {
                    self.inbox.round_trip.record(now - Time(reply.echo));
                }
                self.stable = reply.domains.into_iter().map(|(_, stable)| stable).collect();
                self.set_revisions(now, self.revision_below, reply.revision);
                self.handle_report(now, reply.report);
            }
            Packet::Nak { numbers, report } => {
                numbers
                    .into_iter()
                    .for_each(|(domain, number)| self.handle_nak(now, from, domain, number));
                self.handle_report(now, report);
            }
            Packet::Repair { domain, number, entry } if !self.is_own(domain) => {
                self.inbox.logs[domain].insert_entry(number, entry);
            }
            _ => {}
        }
        Ok(())
    }

    fn handle_data(&mut self, now: Time, data: Data) {
        if let Some((to, receipt)) = self.region.handle_data(now, data.sender(), data.serial) {
            // A receipt says all that the one before it did.
            self.out.pop_back_if(|(earlier_to, earlier)| {
                let is_spare =
                    |serial| serial % PACKETS_PER_RECEIPT != 0 && serial + 1 == data.serial;
                *earlier_to == to
                    && matches!(*earlier, Packet::Receipt { serial, .. } if is_spare(serial))
            });
            self.out.push_back((to, receipt));
        }
        self.sequencer.iter_mut().for_each(|it| it.census.handle_sender(now, data.sender()));
        match &mut self.sequencer {
            Some(sequencer) if sequencer.domain == data.domain => sequencer.handle_data(data),
            _ => self.inbox.handle_data(data),
        }
    }

    /// The oldest revision in the group, as far as this server knows.
    fn revision(&self) -> Revision {
        self.revision_below.min(self.revision_above)
    }

    /// Takes the oldest revisions `below` and `above` this server, and passes a change on at once.
    fn set_revisions(&mut self, now: Time, below: Revision, above: Revision) {
        let before = self.revision();
        if std::mem::replace(&mut self.revision_below, below) != below {
            self.next_ack = now;
        }
        self.revision_above = above;
        if self.revision() != before {
            self.tell_senders(now);
        }
    }

    /// Sends a reply to the region's servers and senders, which they have not asked for.
    fn tell_senders(&mut self, now: Time) {
        let reply = self.reply(0);
        self.out.extend(self.region.senders(now).map(|to| (to, reply.clone())));
    }

    /// Takes the `head` of another server's domain, and drops the entries that have become stable.
    fn follow(&mut self, domain: usize, head: Head) {
        let log = &mut self.inbox.logs[domain];
        let is_first = log.start() == 0;
        log.handle_head(head);
        log.advance(log.head.trail);
        if is_first {
            log.excuse_the_past();
        }
    }

    fn handle_nak(&mut self, now: Time, from: SocketAddr, domain: usize, number: Number) {
        let is_own = self.is_own(domain);
        let log = &mut self.inbox.logs[domain];
        if let Some(entry) = if is_own { log.own_entry(number) } else { log.entry(number) } {
            self.out.push_back((from, Packet::Repair { domain, number, entry }));
        } else if !is_own && log.want(now, number) && self.waiting.len() < MOST_WAITING {
            self.waiting.insert((domain, number, from));
        }
    }

    /// Passes a congestion report on along the tree and to the region's senders, unless an earlier
    /// report is still in force.
    fn handle_report(&mut self, now: Time, report: Option<LossReport>) {
        let Some(report) = report.filter(|it| self.known_reports.insert(it.id)) else { return };
        let gives_way = |(until, last): &(Time, LossReport)| {
            *until <= now || last.is_warning() && !report.is_warning()
        };
        if self.report.as_ref().is_none_or(gives_way) {
            (self.report, self.next_ack) = (Some((now + report.lifetime(), report)), now);
            self.tell_senders(now);
        }
    }

    fn current_report(&self) -> Option<LossReport> {
        self.report.as_ref().map(|(_, report)| report.clone())
    }

    fn reply(&self, echo: u64) -> Packet {
        let heads = self.inbox.logs.iter().map(|log| log.head);
        let domains = heads.zip(self.stable.iter().copied()).collect();
        Packet::Reply(Reply {
            server: self.own as u8,
            echo,
            domains,
            report: self.current_report(),
            revision: self.revision(),
        })
    }

    fn latest_round(&self) -> Round {
        self.inbox.logs.iter().map(|log| log.head.horizon).max().unwrap_or_default()
    }

    /// Does whatever is due. Call this also after packets have been handled.
    pub fn handle_timeout(&mut self, now: Time) {
        self.report.take_if(|(until, _)| *until <= now);
        let report = self.inbox.search(now, self.revision());
        self.handle_report(now, report);
        if now >= self.next_sum {
            self.sum_up(now);
        }
        let latest = self.latest_round();
        if let Some(sequencer) = &mut self.sequencer {
            let log = &mut self.inbox.logs[sequencer.domain];
            log.head.trail = self.stable[sequencer.domain].clamp(log.head.trail, log.head.end);
            log.advance(log.head.trail);
            sequencer.handle_timeout(now, log, latest, &mut self.out);
            log.excuse_the_past();
        } else if now >= self.next_heartbeat {
            self.out.push_back((self.group.address(), Packet::Alive { server: self.own as u8 }));
            self.next_heartbeat = now + HEARTBEAT;
        }
        self.repair_the_waiting();
        let nearest =
            |domain: usize| self.tree.towards(now, &self.group, self.group.sequencers()[domain]);
        let report = self.report.as_ref().map(|(_, report)| report);
        self.inbox.ask(now, &self.group, nearest, report, &mut self.out);
        if now >= self.next_ack {
            self.next_ack = now + ACK_INTERVAL / 2;
            let (author, needs) = (self.own as u64, self.needs.clone());
            let ack = Packet::Ack(Ack {
                author,
                clock: now.0.max(1),
                needs,
                report: self.current_report(),
                revision: self.revision_below,
            });
            self.out.extend(self.above.map(|above| (self.group.sites()[above].address, ack)));
        }
    }

    /// Answers the waiting NAKs whose entries have since arrived.
    fn repair_the_waiting(&mut self) {
        self.waiting.retain(|&(domain, number, to)| {
            let log: &Log = &self.inbox.logs[domain];
            let repair =
                log.entry(number).map(|entry| (to, Packet::Repair { domain, number, entry }));
            let stays = repair.is_none() && number >= log.start();
            self.out.extend(repair);
            stays
        });
    }

    /// Finds the server above, and the lowest numbers that this server's part of the tree needs.
    fn sum_up(&mut self, now: Time) {
        let is_busy = self.inbox.logs.iter().any(|log| log.head.end - log.head.trail > WINDOW / 4);
        self.next_sum = now + if is_busy { BUSY_SUMMING } else { SUMMING };
        let above = self.tree.above(now, &self.group, self.own);
        // While a domain is cut off no member can deliver, and the nodes beyond the cut may need
        // any number.
        let is_cut = !self.group.sequencers().iter().all(|&it| self.tree.is_alive(now, it));
        if std::mem::replace(&mut self.above, above) != above || is_cut {
            self.held_until = now + REGROUPING;
        }
        let ends: Vec<Number> = self.inbox.logs.iter().map(|log| log.head.end).collect();
        let is_held = now < self.held_until;
        let mut needs = self.region.needs(now, &ends, is_held);
        if is_held {
            needs.fill(0);
        }
        let revision_above = if above.is_none() { Revision::OWN } else { self.revision_above };
        self.set_revisions(now, self.region.revision(), revision_above);
        if above.is_none() {
            self.stable.clone_from(&needs);
        }
        if std::mem::replace(&mut self.needs, needs) != self.needs {
            self.next_ack = now;
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Time {
        let own = match &self.sequencer {
            Some(it) => it.poll_timeout(&self.inbox.logs[it.domain], self.latest_round()),
            None => self.next_heartbeat,
        };
        self.inbox
            .poll_timeout()
            .into_iter()
            .fold(own.min(self.next_sum).min(self.next_ack), Time::min)
    }

    /// The next change to store in the journal, if there is one.
    pub fn poll_write(&mut self) -> Option<Write> {
        self.sequencer.as_mut()?.journal.writes.pop_front()
    }

    /// The next UDP payload to send, and where to. There is none until all writes have been taken.
    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        let is_stored = self.sequencer.as_ref().is_none_or(|it| it.journal.writes.is_empty());
        self.out.pop_front_if(|_| is_stored).map(|(to, packet)| (to, self.group.seal(&packet)))
    }
}
