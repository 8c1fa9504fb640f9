//! The controller's half of a PGM network element (RFC 3208 §7). It repeats each NAK upstream until
//! an NCF confirms it, measures the round-trip time, answers probes, and repairs from its cache.
//! It does the same for RIST, as far as that has such messages.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use router_common::repair::{Protocol, PuntedPacket, Rtt, Session, Tsi};
use router_common::units::Time;
use router_common::wire::pgm::option;

use super::cache::Cache;
use super::chances::Chances;
use super::envelope::Envelope;
use super::packet::{Body, Options};
use super::punt::Punt;
use super::uplink::Uplink;
use super::upstream::Upstream;
use crate::ParseError;
use crate::action::Action;
use crate::port::Port;

/// A session that has been silent for this long is forgotten. An idle libzmq source sends a source
/// path message (SPM) only every 30 s.
const SESSION_TIMEOUT: Duration = Duration::from_secs(100);

/// What the operator says about repairs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ElementConfig {
    /// The bytes of memory for packets to repair from, over all sessions. Zero turns local repair
    /// off.
    pub cache_bytes: usize,
    /// If set, round-trip times are measured with probes at this interval, instead of on the repair
    /// traffic.
    pub probe_interval: Option<Duration>,
}

/// Assists the sessions of PGM and RIST on one router.
#[derive(Debug)]
pub struct Element {
    config: ElementConfig,
    id: u32,
    sessions: BTreeMap<Tsi, Upstream>,
    cache: Cache,
    chances: Chances,
    actions: VecDeque<Action>,
}

impl Element {
    /// An element with no sessions yet. `id` tells its NAKs from those of other nodes below the
    /// same upstream node, so it should be random.
    pub fn new(config: ElementConfig, id: u32) -> Self {
        let cache = Cache::new(config.cache_bytes);
        Self {
            config,
            id,
            sessions: BTreeMap::new(),
            cache,
            chances: Chances::default(),
            actions: VecDeque::new(),
        }
    }

    /// The sessions that cross the router.
    pub fn sessions(&self) -> &BTreeMap<Tsi, Upstream> {
        &self.sessions
    }

    fn update(&mut self, tsi: Tsi, session: &Session) {
        let probe_interval =
            self.config.probe_interval.filter(|_| session.protocol() == Protocol::Pgm);
        let uplink = || Uplink::new(self.id, option::FROM_ROUTER, probe_interval);
        let upstream =
            self.sessions.entry(tsi).or_insert_with(|| Upstream::new(tsi, *session, uplink()));
        upstream.session = *session;
    }

    /// Takes a reading of every session that the data plane knows.
    pub(crate) fn handle_sessions(
        &mut self,
        now: Time,
        sessions: impl IntoIterator<Item = (Tsi, Session)>,
    ) {
        for (tsi, session) in sessions {
            self.update(tsi, &session);
        }
        let silent =
            self.sessions.extract_if(.., |_, it| now - it.session.last_seen > SESSION_TIMEOUT);
        self.actions.extend(silent.map(|(tsi, _)| Action::RemoveSession(tsi)));
    }

    /// Takes a packet that the data plane has copied, with the state of its session.
    ///
    /// `longest_below` is the longest round-trip time to the nodes next downstream on the interface
    /// that the packet came by (the paper's supRTT). If the packet is a poll response, its payload
    /// is returned, for `priority` to read.
    pub(crate) fn handle_notice<'a>(
        &mut self,
        now: Time,
        ports: &[Port],
        record: &'a PuntedPacket,
        session: &Session,
        longest_below: Rtt,
    ) -> Result<Option<&'a [u8]>, ParseError> {
        self.update(record.notice.tsi, session);
        let Self { sessions, cache, chances, actions, .. } = self;
        let Some(upstream) = sessions.get_mut(&record.notice.tsi) else { return Ok(None) };
        let (before, (envelope, bytes)) = (upstream.rtt(), Envelope::open(record.frame())?);
        let mut punt = Punt {
            now,
            ports,
            notice: &record.notice,
            envelope,
            upstream,
            cache,
            chances,
            actions,
        };
        let response = match session.protocol() {
            Protocol::Rist => punt.handle_rist(record.frame(), bytes).map(|()| None),
            _ => punt.handle_pgm(bytes, longest_below),
        };
        if upstream.rtt() != before {
            actions.push_back(Action::SetUpRtt(record.notice.tsi, upstream.rtt()));
        }
        response
    }

    /// The action that sends a poll response to the next node upstream.
    pub(crate) fn respond(&self, ports: &[Port], tsi: Tsi, payload: &[u8]) -> Option<Action> {
        self.sessions.get(&tsi)?.send_up(ports, Body::Polr(payload), Options::default())
    }

    pub(crate) fn id(&self) -> u32 {
        self.id
    }

    pub(crate) fn handle_timeout(&mut self, now: Time, ports: &[Port]) {
        for upstream in self.sessions.values_mut() {
            upstream.handle_timeout(now, ports, &mut self.actions);
        }
        self.actions.extend(self.chances.handle_timeout(now));
    }

    /// Asks every source for an SPM, so that receivers stop sending to a router that has left.
    pub(crate) fn leave(&mut self, now: Time, ports: &[Port]) {
        self.actions
            .extend(self.sessions.values_mut().filter_map(|it| it.request_path(now, ports)));
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }
}
