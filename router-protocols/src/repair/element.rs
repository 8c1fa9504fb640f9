//! The controller's half of a PGM network element (RFC 3208 §7). It repeats each NAK upstream until
//! an NCF confirms it, measures the round-trip time, answers probes, and repairs from its cache.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use router_common::repair::{Notice, PuntedPacket, RepairKey, Rtt, Sequence, Session, Tsi};
use router_common::units::Time;
use router_common::wire::pgm::{MAX_LIST, option};

use super::cache::Cache;
use super::envelope::{End, Envelope};
use super::packet::{self, Body, NakList, Options, Packet, Timing};
use super::uplink::Uplink;
use crate::ParseError;
use crate::action::Action;
use crate::port::Port;

/// A session that has been silent for this long is forgotten. An idle libzmq source sends a source
/// path message (SPM) only every 30 s.
const SESSION_TIMEOUT: Duration = Duration::from_secs(100);
/// After this many NAKs for a packet without a confirmation, it is left to the receivers to ask
/// again.
const MOST_TRIES: u8 = 6;
/// The most unconfirmed NAKs that are remembered for one session. Further NAKs are sent only once.
const MOST_PENDING: usize = 8192;
/// How often a source is asked for an SPM while none has passed the router.
const PATH_REQUEST_INTERVAL: Duration = Duration::from_secs(1);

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

/// The state of one session towards its source.
#[derive(Debug)]
pub struct Upstream {
    /// How many sequence numbers have been asked for upstream.
    pub asked: u64,
    /// How often a sequence number was asked for again, because its NAK was not confirmed.
    pub retries: u64,
    tsi: Tsi,
    session: Session,
    uplink: Uplink,
    /// The unconfirmed NAKs, by sequence number.
    pending: BTreeMap<u32, Pending>,
    /// How the latest packet from a receiver was addressed. A router without an address of its own
    /// sends in that receiver's name.
    last_feedback: Option<Feedback>,
    next_path_request: Time,
}

/// How a packet from a receiver was addressed.
#[derive(Clone, Copy, Debug)]
struct Feedback {
    envelope: Envelope,
    /// Whether one bridge joins the receiver's interface to the session's, and would have passed the
    /// packet on unchanged.
    is_bridged: bool,
}

/// A NAK for one packet that has gone upstream and has not been confirmed.
#[derive(Clone, Copy, Debug)]
struct Pending {
    sent: Time,
    tries: u8,
}

impl Upstream {
    /// The round-trip time to the next PGM node upstream (the paper's upRTT).
    pub fn rtt(&self) -> Rtt {
        self.uplink.rtt
    }

    /// How often the round-trip time has been measured.
    pub fn samples(&self) -> u64 {
        self.uplink.samples
    }

    /// How many probes have been sent.
    pub fn probes(&self) -> u64 {
        self.uplink.probes
    }

    fn end(&self, mac: [u8; 6], address: IpAddr) -> End {
        End { mac, address: SocketAddr::new(address, self.session.udp_port) }
    }

    /// The addresses for a packet that goes upstream. A bridge sends in the name of a receiver,
    /// because it may have no address of its own.
    fn envelope(&self, ports: &[Port]) -> Option<Envelope> {
        let port = ports.get(self.session.arrival.index())?;
        Some(match self.last_feedback {
            Some(Feedback { envelope: Envelope { from, to }, is_bridged: true }) => {
                Envelope { from: self.end(from.mac, from.address.ip()), to }
            }
            last_feedback => {
                let own = port
                    .address_like(self.session.group)
                    .or(last_feedback.map(|it| it.envelope.from.address.ip()))?;
                let to = self.end(self.session.neighbour, self.session.path.into());
                Envelope { from: self.end(port.mac, own), to }
            }
        })
    }

    fn send_up(&self, ports: &[Port], body: Body<'_>, options: Options) -> Option<Action> {
        let packet = Packet { tsi: self.tsi, port: self.session.port, body, options };
        Some(Action::Transmit(self.session.arrival, self.envelope(ports)?.close(&packet.encode())?))
    }

    fn nak(
        &self,
        now: Time,
        ports: &[Port],
        numbers: &[Sequence],
        options: Options,
    ) -> Option<Action> {
        let (source, group) = (self.session.source.into(), self.session.group.into());
        let body = Body::Nak(NakList { numbers: numbers.into(), source, group });
        self.send_up(ports, body, Options { timing: self.uplink.stamp_nak(now), ..options })
    }

    /// Makes a NAK for those of `numbers` that are not being asked for already. `nak` holds the
    /// options of the receiver's NAK.
    fn ask(
        &mut self,
        now: Time,
        ports: &[Port],
        mut numbers: Vec<Sequence>,
        nak: &Options,
    ) -> Option<Action> {
        numbers.retain(|number| !self.pending.contains_key(&number.0));
        let room = MOST_PENDING.saturating_sub(self.pending.len());
        let pending = Pending { sent: now, tries: 1 };
        self.pending.extend(numbers.iter().take(room).map(|number| (number.0, pending)));
        self.asked += numbers.len() as u64;
        // The congestion report is passed on, because a PGMCC sender finds its worst receiver by
        // the reports in NAKs.
        let options = Options { congestion: nak.congestion, ..Options::default() };
        self.nak(now, ports, &numbers, options).filter(|_| !numbers.is_empty())
    }

    fn handle_confirmation(&mut self, now: Time, numbers: &[Sequence], timing: Option<&Timing>) {
        let confirmed = numbers.iter().filter_map(|number| self.pending.remove(&number.0));
        let asked = confirmed.filter(|it| it.tries == 1).map(|it| it.sent).min();
        self.uplink.handle_confirmation(now, timing, asked);
    }

    fn handle_timeout(&mut self, now: Time, ports: &[Port], actions: &mut VecDeque<Action>) {
        let (patience, mut again) = (self.uplink.patience(), Vec::new());
        self.pending.retain(|&number, pending| {
            if now - pending.sent >= patience {
                *pending = Pending { sent: now, tries: pending.tries + 1 };
                again.extend((pending.tries <= MOST_TRIES).then_some(Sequence(number)));
            }
            pending.tries <= MOST_TRIES
        });
        if !again.is_empty() {
            self.uplink.handle_timeout();
            self.retries += again.len() as u64;
            let naks =
                again.chunks(MAX_LIST).map(|it| self.nak(now, ports, it, Options::default()));
            actions.extend(naks.flatten());
        }
        if self.session.has_path == 0
            && now >= self.next_path_request
            && now - self.session.last_seen < PATH_REQUEST_INTERVAL
        {
            self.next_path_request = now + PATH_REQUEST_INTERVAL;
            actions.extend(self.send_up(ports, Body::Spmr, Options::default()));
        }
        // A file transfer is not probed, because it has no timers that would use a round-trip time.
        if self.session.mark.table == 0
            && self.envelope(ports).is_some()
            && let timing @ Some(_) = self.uplink.poll_probe(now)
        {
            actions.extend(self.send_up(
                ports,
                Body::Probe,
                Options { timing, ..Options::default() },
            ));
        }
    }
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
        let upstream = self.sessions.entry(tsi).or_insert_with(|| Upstream {
            asked: 0,
            retries: 0,
            tsi,
            session: *session,
            uplink: Uplink::new(self.id, option::FROM_ROUTER, self.config.probe_interval),
            pending: BTreeMap::new(),
            last_feedback: None,
            next_path_request: Time::ZERO,
        });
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
            upstream.last_feedback = Some(Feedback { envelope, is_bridged: notice.bridged != 0 });
        }
        match (&packet.body, packet.options.timing) {
            (Body::Nak(list), _) => {
                let mut wanted = Vec::new();
                for (index, &number) in list.numbers.iter().enumerate() {
                    let (is_first, is_new) =
                        (notice.first >> index & 1 != 0, notice.new_here >> index & 1 != 0);
                    match self.cache.get(RepairKey { tsi: notice.tsi, number }) {
                        Some(data) if is_first || is_new => {
                            self.actions.extend(local_repair(upstream, ports, notice, data));
                        }
                        _ => wanted.extend(is_first.then_some(number)),
                    }
                }
                self.actions.extend(upstream.ask(now, ports, wanted, &packet.options));
            }
            (Body::Ncf(list), timing) => {
                upstream.handle_confirmation(notice.time, &list.numbers, timing.as_ref());
            }
            (&Body::Data { number, .. }, _) => {
                upstream.pending.remove(&number.0);
                self.cache.insert(RepairKey { tsi: notice.tsi, number }, bytes);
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
    pub(crate) fn leave(&mut self, ports: &[Port]) {
        let request = |it: &Upstream| it.send_up(ports, Body::Spmr, Options::default());
        self.actions.extend(self.sessions.values().filter_map(request));
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }
}

/// Makes a repair from cached `data`, in the source's name, for the interface that the NAK of
/// `notice` came by.
fn local_repair(
    upstream: &Upstream,
    ports: &[Port],
    notice: &Notice,
    data: &[u8],
) -> Option<Action> {
    let Session { source, group, trail, .. } = upstream.session;
    let from = upstream.end(ports.get(notice.slot.index())?.mac, source.into());
    let to = upstream.end(group.group_mac(), group.into());
    let frame = Envelope { from, to }.close(&packet::repair_of(data, trail))?;
    Some(Action::Transmit(notice.slot, frame))
}
