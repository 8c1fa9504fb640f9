//! What members and servers both do with the group's traffic: keep it, and ask for what is missing.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use router_common::units::Time;

use super::group::Group;
use super::log::Log;
use super::packet::{Commit, Data, Outgoing, Packet};
use super::report::{LossDetector, LossReport};
use super::revision::Revision;
use super::round_trip::RoundTrip;

/// After this many unanswered NAKs for a number, every second one goes straight to the sequence
/// server.
const LOCAL_TRIES: u32 = 3;
/// The least time between two NAKs, so that each collects the gaps that have been found meanwhile.
const NAK_SPACING: Duration = Duration::from_millis(2);
const NUMBERS_IN_A_NAK: usize = 64;

/// A node's logs of all domains, and its means of filling their gaps.
#[derive(Debug)]
pub(super) struct Inbox {
    /// The log of each domain.
    pub(super) logs: Vec<Log>,
    /// The round-trip time to the server above.
    pub(super) round_trip: RoundTrip,
    detector: LossDetector,
    next_nak: Time,
}

impl Inbox {
    pub(super) fn new(group: &Group, seed: u64) -> Self {
        Self {
            logs: group.sequencers().iter().map(|_| Log::default()).collect(),
            round_trip: RoundTrip::default(),
            detector: LossDetector::new(group.sequencers().len(), seed),
            next_nak: Time::ZERO,
        }
    }

    pub(super) fn handle_data(&mut self, Data { domain, number, messages, .. }: Data) {
        self.detector.handle_data(domain, messages.len());
        for (number, message) in (number..).zip(messages) {
            self.logs[domain].insert(number, None, Some(message));
        }
    }

    pub(super) fn handle_commit(&mut self, now: Time, commit: &Commit) {
        self.detector.handle_clock(now, commit.domain, commit.clock);
        self.logs[commit.domain].handle_head(commit.head);
        self.logs[commit.domain].insert_runs(commit.head.end, &commit.runs);
    }

    /// Looks for new gaps, and returns a report if they show congestion, or else a warning of a queue.
    /// `revision` is the oldest in the group: release 0.1.0 would take a warning for congestion.
    pub(super) fn search(&mut self, now: Time, revision: Revision) -> Option<LossReport> {
        let mut report = None;
        for (domain, log) in self.logs.iter_mut().enumerate() {
            let found =
                self.detector.handle_loss(now, domain, log.search(now), self.round_trip.mean());
            report = report.or(found);
        }
        report.or_else(|| (revision >= Revision::Packed).then(|| self.detector.warn(now))?)
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.logs.iter().filter_map(Log::due).min().map(|due| due.max(self.next_nak))
    }

    /// Sends the NAKs that are due, each with `report`. `nearest` gives the index of the server to
    /// ask about a domain.
    pub(super) fn ask(
        &mut self,
        now: Time,
        group: &Group,
        nearest: impl Fn(usize) -> usize,
        report: Option<&LossReport>,
        out: &mut Outgoing,
    ) {
        if self.poll_timeout().is_none_or(|due| due > now) {
            return;
        }
        let mut naks = BTreeMap::<SocketAddr, Vec<_>>::new();
        for (domain, log) in self.logs.iter_mut().enumerate() {
            for (number, tries) in log.ask(now, |tries| self.round_trip.timeout(tries)) {
                let is_direct = tries >= LOCAL_TRIES && tries % 2 == 1;
                let site = if is_direct {
                    group.sequencer(domain)
                } else {
                    &group.sites()[nearest(domain)]
                };
                naks.entry(site.address).or_default().push((domain, number));
            }
        }
        for (to, numbers) in naks {
            let nak =
                |numbers: &[_]| Packet::Nak { numbers: numbers.into(), report: report.cloned() };
            out.extend(numbers.chunks(NUMBERS_IN_A_NAK).map(|numbers| (to, nak(numbers))));
        }
        self.next_nak = now + NAK_SPACING;
    }
}
