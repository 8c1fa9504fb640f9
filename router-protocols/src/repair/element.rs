//! The controller's half of a PGM network element (RFC 3208 §7). It repeats each NAK upstream until
//! an NCF confirms it, measures the round-trip time, answers probes, and repairs from its cache.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use router_common::repair::{Notice, PuntedPacket, RepairKey, Rtt, Session, Tsi};
use router_common::units::Time;
use router_common::wire::Address;
use router_common::wire::pgm::option;

use super::cache::Cache;
use super::envelope::{End, Envelope};
use super::packet::{self, Body, Options, Packet, Timing};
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

/// Assists the PGM sessions of one router.
#[derive(Debug)]
pub struct Element {
    config: ElementConfig,
    id: u32,
    sessions: BTreeMap<Tsi, Upstream>,
    cache: Cache,
    actions: VecDeque<Action>,
}

impl Element {
    /// An element with no sessions yet. `id` tells its NAKs from those of other nodes below the
    /// same upstream node, so it should be random.
    pub fn new(config: ElementConfig, id: u32) -> Self {
        let cache = Cache::new(config.cache_bytes);
        Self { config, id, sessions: BTreeMap::new(), cache, actions: VecDeque::new() }
    }

    /// The sessions that cross the router.
    pub fn sessions(&self) -> &BTreeMap<Tsi, Upstream> {
        &self.sessions
    }

    fn update(&mut self, tsi: Tsi, session: &Session) {
        let uplink = || Uplink::new(self.id, option::FROM_ROUTER, self.config.probe_interval);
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
        let (notice, (envelope, bytes)) = (&record.notice, Envelope::open(record.frame())?);
        let packet = Packet::parse(bytes)?;
        self.update(notice.tsi, session);
        let Some(upstream) = self.sessions.get_mut(&notice.tsi) else { return Ok(None) };
        let before = upstream.rtt();
        if notice.slot != session.arrival {
            upstream.return_path.handle_feedback(envelope, notice.bridged != 0);
        }
        match (&packet.body, packet.options.timing) {
            (Body::Nak(list), _) => {
                let mut wanted = Vec::new();
                for (index, &number) in list.numbers.iter().enumerate() {
                    let (is_first, is_new) =
                        (notice.first >> index & 1 != 0, notice.new_here >> index & 1 != 0);
                    match self.cache.get(RepairKey { tsi: notice.tsi, number }, session.started_at)
                    {
                        Some(data) if is_first || is_new => {
                            self.actions.extend(local_repair(session, ports, notice, data));
                        }
                        _ => wanted.extend(is_first.then_some(number)),
                    }
                }
                self.actions.extend(upstream.ask(now, ports, wanted, &packet.options));
            }
            (Body::Ncf(list), timing) => {
                upstream.handle_confirmation(notice.time, &list.numbers, timing.as_ref());
            }
            (&Body::Data { number, is_repair, .. }, _) => {
                if is_repair {
                    self.actions.extend(upstream.handle_repair(now, ports, number));
                }
                self.cache.insert(RepairKey { tsi: notice.tsi, number }, notice.time, bytes);
            }
            (Body::Probe, Some(timing)) if notice.slot == session.arrival => {
                upstream.uplink.handle_answer(notice.time, &timing);
            }
            (Body::Probe, Some(timing)) => {
                let (flags, source) = (option::ANSWER, session.source_rtt(upstream.rtt()));
                let timing = Some(Timing { flags, link: longest_below, source, ..timing });
                let answer = Packet { options: Options { timing, ..Options::default() }, ..packet };
                let frame = envelope.reversed().close(&answer.encode());
                self.actions.extend(frame.map(|frame| Action::Transmit(notice.slot, frame)));
            }
            (&Body::Polr(payload), _) => return Ok(Some(payload)),
            _ => {}
        }
        if upstream.rtt() != before {
            self.actions.push_back(Action::SetUpRtt(notice.tsi, upstream.rtt()));
        }
        Ok(None)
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

/// Makes a repair from cached `data`, in the source's name, for the interface that the NAK of
/// `notice` came by.
fn local_repair(session: &Session, ports: &[Port], notice: &Notice, data: &[u8]) -> Option<Action> {
    let Session { source, group, trail, udp_port, .. } = *session;
    let end =
        |mac, address: Address| End { mac, address: SocketAddr::new(address.into(), udp_port) };
    let (from, to) =
        (end(ports.get(notice.slot.index())?.mac, source), end(group.group_mac(), group));
    let frame = Envelope { from, to }.close(&packet::repair_of(data, trail))?;
    Some(Action::Transmit(notice.slot, frame))
}
