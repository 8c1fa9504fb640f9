//! A PGM receiver. It yields one session's bytes in order, or the reason why it cannot.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use router_common::repair::{Sequence, Tsi};
use router_common::units::Time;
use router_common::wire::pgm::option;

use super::Transmit;
use super::acker::Acknowledger;
use super::gaps::Gaps;
use super::packet::{Body, NakList, Options, Packet};
use crate::parse::ParseError;

/// The most packets that are held, whether they wait for the reader or for a gap to be filled.
const MOST_HELD: u64 = 16_384;
/// A longer payload is ignored, since no router could have carried it without fragments.
const LONGEST_PAYLOAD: usize = 9216;
/// How often a source path message (SPM) is requested, until the first has arrived.
const SPMR_INTERVAL: Duration = Duration::from_millis(250);
/// A weir source counts as gone after this long a silence, which spans ten of its SPMs.
const OWN_SILENCE: Duration = Duration::from_secs(10);
/// Any other source counts as gone after this long a silence, which spans three of libzmq's SPMs.
const STOCK_SILENCE: Duration = Duration::from_secs(90);
/// The receiver gives up on a packet that a live source holds but has not repaired in this time.
const STALL: Duration = Duration::from_secs(60);

/// The settings of a PGM receiver.
#[derive(Clone, Copy, Debug)]
pub struct ReceiverConfig {
    /// The receiver's address.
    pub address: IpAddr,
    /// The group, and its UDP port.
    pub group: SocketAddr,
    /// Whether to start with the next packet that arrives, instead of the stream's first.
    pub late: bool,
    /// If set, round trips are measured with probes at this interval, instead of on the repair
    /// traffic.
    pub probe_interval: Option<Duration>,
    /// Seeds the receiver's random ID and its random delays.
    pub seed: u64,
}

/// Why a stream cannot be had whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Broken {
    /// The source no longer holds the first packet of the stream.
    #[error(
        "the sender no longer holds the start of the stream; start receivers first, or join late"
    )]
    MissedStart,
    /// A packet was lost, and the source no longer holds it.
    #[error(
        "a packet was lost, and the sender no longer holds it; lower the sender's rate or enlarge its window"
    )]
    Lost,
    /// The NAKs that were sent to this address have brought no repair.
    #[error("a lost packet has not been repaired in {STALL:?}; check that NAKs can reach {0}")]
    Unrepaired(IpAddr),
    /// The source has said that it gives up.
    #[error("the sender gave up before the end of the stream; see its log")]
    Aborted,
    /// Nothing has come from the source for this long.
    #[error(
        "nothing has come from the sender for {0:?}; check that it is running, and the routers on the way"
    )]
    Silent(Duration),
}

/// What a receiver has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceiverStats {
    /// How many different packets have arrived.
    pub packets: u64,
    /// How many bytes of payload have arrived, without duplicates.
    pub bytes: u64,
    /// How many packets have arrived after they had been found missing.
    pub repaired: u64,
    /// The sum of the times for which the repaired packets were missing.
    pub repair_time: Duration,
    /// How many packets have arrived that the receiver already had.
    pub duplicates: u64,
    /// How many packets the receiver's NAKs have asked for, with repetitions.
    pub naks: u64,
    /// How many probes for the round-trip time have been sent.
    pub probes: u64,
    /// The round trip to the node above (upRTT).
    pub up_rtt: Option<Duration>,
    /// The round trip to the source (srcRTT).
    pub source_rtt: Option<Duration>,
    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub parse_error: Option<ParseError>,
}

/// The session that a receiver follows. A packet's *place* is its sequence number, extended to 64
/// bits so that it never wraps.
#[derive(Debug)]
struct FollowedSession {
    tsi: Tsi,
    port: u16,
    source: IpAddr,
    spm: Option<LatestSpm>,
    /// How long the source may be silent before it counts as gone.
    silence: Duration,
    last_heard: Time,
    /// The place of the oldest packet that the source can repair.
    trail: u64,
    /// The place after the newest packet that the source is known to have sent.
    end: u64,
    /// Whether the source has said that it has sent its last packet.
    is_final: bool,
}

/// What a receiver remembers of the latest source path message (SPM).
#[derive(Clone, Copy, Debug)]
struct LatestSpm {
    number: Sequence,
    /// The address to send NAKs to.
    path: IpAddr,
}

impl FollowedSession {
    /// Where feedback goes: to the address in the latest SPM, and before any to the source.
    fn upstream(&self) -> IpAddr {
        self.spm.map_or(self.source, |spm| spm.path)
    }

    /// The place with the sequence number `number` that lies nearest to the newest packet.
    fn place(&self, number: Sequence) -> u64 {
        self.end.saturating_add_signed(number.since(Sequence(self.end as u32)).into())
    }
}

/// How feedback on the followed session is addressed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FeedbackRoute {
    pub(crate) tsi: Tsi,
    /// The session's data-destination port.
    pub(crate) port: u16,
    pub(crate) to: SocketAddr,
}

/// Receives the first PGM session that it hears.
#[derive(Debug)]
pub struct Receiver {
    config: ReceiverConfig,
    session: Option<FollowedSession>,
    /// The payloads that have arrived and not been read, by their places in the stream.
    held: BTreeMap<u64, Bytes>,
    /// The place of the next packet for the reader, once it is known where the stream starts.
    next: Option<u64>,
    /// Every packet before this place is held, has been read, or is being asked for.
    searched: u64,
    /// Since when the reader has waited for the same missing packet.
    stalled: Option<Time>,
    gaps: Gaps,
    acknowledger: Acknowledger,
    next_spmr: Time,
    random: fastrand::Rng,
    broken: Option<Broken>,
    stats: ReceiverStats,
}

impl Receiver {
    /// A receiver that waits for a session.
    pub fn new(config: ReceiverConfig) -> Self {
        let mut random = fastrand::Rng::with_seed(config.seed);
        Self {
            config,
            session: None,
            held: BTreeMap::new(),
            next: None,
            searched: 0,
            stalled: None,
            gaps: Gaps::new(random.fork(), config.probe_interval),
            acknowledger: Acknowledger::new(config.address),
            next_spmr: Time::ZERO,
            random,
            broken: None,
            stats: ReceiverStats::default(),
        }
    }

    /// What the receiver has seen so far.
    pub fn stats(&self) -> ReceiverStats {
        let (up_rtt, source_rtt) = (self.gaps.uplink.rtt.get(), self.gaps.source_rtt().get());
        ReceiverStats { up_rtt, source_rtt, probes: self.gaps.uplink.probes, ..self.stats }
    }

    pub(crate) fn feedback_route(&self) -> Option<FeedbackRoute> {
        let session = self.session.as_ref()?;
        let to = (session.upstream(), self.config.group.port()).into();
        Some(FeedbackRoute { tsi: session.tsi, port: session.port, to })
    }

    /// Notes that the receiver has not run for a while, so the silence meanwhile is not the source's.
    pub fn handle_pause(&mut self, now: Time) {
        self.session.iter_mut().for_each(|session| session.last_heard = now);
        self.stalled = None;
    }

    /// Takes a UDP payload that `from` sent. Anything that is not of the followed session is
    /// ignored.
    pub fn handle_packet(&mut self, now: Time, from: IpAddr, bytes: &[u8]) {
        let parsed =
            Packet::parse(bytes).inspect_err(|&error| self.stats.parse_error = Some(error));
        let Ok(Packet { tsi, port, body, options }) = parsed else { return };
        if self.session.is_none()
            && let Body::Spm { trail, .. } | Body::Data { trail, .. } = body
        {
            // The offset keeps places before the first from wrapping.
            let trail = (1 << 32) + u64::from(trail.0);

            let session = FollowedSession {
                tsi,
                port,
                source: from,
                spm: None,
                silence: STOCK_SILENCE,
                last_heard: now,
                trail,
                end: trail,
                is_final: false,
            };
            self.session = Some(session);
            self.next_spmr = self.gaps.backoff(now);
        }
        let Some(session) = self.session.as_mut().filter(|session| session.tsi == tsi) else {
            return;
        };
        if let (Body::Probe, Some(timing)) = (&body, options.timing) {
            if timing.flags & option::ANSWER == 0 {
                return;
            }
            self.gaps.uplink.handle_answer(now, &timing);
        } else if from == session.source {
            session.last_heard = now;
        } else {
            return;
        }
        if let Some(timing) = options.timing {
            self.gaps.sibling_rtt = timing.link;
            self.gaps.above_rtt = timing.source;
        }
        match body {
            Body::Spm { number, trail, lead, path } => {
                if session.spm.is_none_or(|latest| number.since(latest.number) >= 0) {
                    session.spm = Some(LatestSpm { number, path });
                }
                self.handle_spm(trail, lead, &options);
            }
            Body::Data { is_repair, number, trail, payload } => {
                session.trail = session.trail.max(session.place(trail));
                if !is_repair {
                    self.acknowledger.handle_data(
                        now,
                        number,
                        options.congestion,
                        self.random.f64(),
                    );
                }
                self.handle_data(now, number, payload);
            }
            Body::Ncf(NakList { numbers, .. }) => {
                // The echoed RTT option is taken first, so that the wait for the repair uses the
                // new round trip.
                self.gaps.uplink.handle_confirmation(now, options.timing.as_ref(), None);
                let asked = numbers
                    .iter()
                    .filter_map(|&it| self.gaps.confirm(now, session.place(it)))
                    .min();
                self.gaps.uplink.handle_confirmation(
                    now,
                    None,
                    asked.filter(|_| options.timing.is_none()),
                );
            }
            _ => {}
        }
        self.update(now);
    }

    fn handle_spm(&mut self, trail: Sequence, lead: Sequence, options: &Options) {
        let Some(session) = &mut self.session else { return };
        let (trail, end) = (session.place(trail), session.place(lead.plus(1)));
        (session.trail, session.end) = (session.trail.max(trail), session.end.max(end));
        session.is_final |= options.is_final;
        if options.first.is_some() {
            session.silence = OWN_SILENCE;
        }
        if options.is_reset {
            self.broken.get_or_insert(Broken::Aborted);
        }
        if self.next.is_some() {
            return;
        }
        let earliest = self.held.keys().next().copied();
        // OpenPGM sends no OPT_JOIN. Its sessions start at zero, and only its first SPMs have
        // OPT_SYN.
        let first = options.first.map(|first| session.place(first));
        let first =
            first.unwrap_or(if options.is_start { trail } else { session.place(Sequence(0)) });
        let start = if self.config.late { earliest.unwrap_or(session.end) } else { first };
        if start > session.end || start < session.trail && earliest != Some(start) {
            self.broken.get_or_insert(Broken::MissedStart);
        }
        self.held = self.held.split_off(&start);
        (self.next, self.searched) = (Some(start), start);
    }

    fn handle_data(&mut self, now: Time, number: Sequence, payload: &[u8]) {
        let Some(session) = &mut self.session else { return };
        let place = session.place(number);
        session.end = session.end.max(place + 1);
        if self.next.is_some_and(|next| place < next) || self.held.contains_key(&place) {
            self.stats.duplicates += 1;
            return;
        }
        let has_room = self
            .next
            .map_or((self.held.len() as u64) < MOST_HELD / 2, |next| place < next + MOST_HELD);
        if has_room && payload.len() <= LONGEST_PAYLOAD {
            self.held.insert(place, Bytes::copy_from_slice(payload));
            self.stats.packets += 1;
            self.stats.bytes += payload.len() as u64;
            if let Some(missed) = self.gaps.fill(now, place) {
                self.stats.repaired += 1;
                self.stats.repair_time += missed;
            }
        }
    }

    /// Starts to ask for the packets that are missing, as many as there is room for.
    fn update(&mut self, now: Time) {
        let (Some(session), Some(next)) = (&self.session, self.next) else { return };
        self.acknowledger.set_behind(now, session.end.saturating_sub(next) > MOST_HELD / 2);
        // Gaps that are noticed together go in one NAK.
        let mut due = None;
        self.searched = self.searched.max(next);
        while self.searched < session.end.min(next + MOST_HELD) && self.gaps.has_room() {
            if !self.held.contains_key(&self.searched) {
                let due = *due.get_or_insert_with(|| self.gaps.backoff(now));
                self.gaps.open(now, self.searched, due);
            }
            self.searched += 1;
        }
    }

    /// The next packet's payload, none at the end of the stream, or why there will be no more.
    pub fn poll_data(&mut self, now: Time) -> Poll<Result<Option<Bytes>, Broken>> {
        let Some(session) = &self.session else { return Poll::Pending };
        if let Some(next) = self.next {
            if let Some(payload) =
                self.held.remove(&next).filter(|_| self.broken != Some(Broken::MissedStart))
            {
                (self.next, self.stalled) = (Some(next + 1), None);
                self.update(now);
                return Poll::Ready(Ok(Some(payload)));
            }
            if next < session.trail {
                self.broken.get_or_insert(Broken::Lost);
            } else if next >= session.end && session.is_final && self.broken.is_none() {
                return Poll::Ready(Ok(None));
            }
        }
        if self.next.is_none_or(|next| next < session.end)
            && now - *self.stalled.get_or_insert(now) >= STALL
        {
            self.broken.get_or_insert(Broken::Unrepaired(session.upstream()));
        }
        if now - session.last_heard >= session.silence {
            self.broken.get_or_insert(Broken::Silent(session.silence));
        }
        self.broken.map_or(Poll::Pending, |broken| Poll::Ready(Err(broken)))
    }

    /// When [`Self::poll_transmit`] next has something to do. [`Self::poll_data`] notices silence
    /// only when it is called, so call that about once a second too.
    pub fn poll_timeout(&self) -> Option<Time> {
        if self.session.as_ref().filter(|_| self.broken.is_none())?.spm.is_none() {
            return Some(self.next_spmr);
        }
        let timers =
            [self.gaps.poll_timeout(), self.gaps.uplink.next_probe(), self.acknowledger.due];
        timers.into_iter().flatten().min()
    }

    /// The next packet of feedback to send, if one is due.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit> {
        let session = self.session.as_ref().filter(|_| self.broken.is_none())?;
        let mut options = Options::default();
        let body = if session.spm.is_none() {
            (now >= self.next_spmr).then_some(())?;
            self.next_spmr = now + SPMR_INTERVAL;
            Body::Spmr
        } else if let Some(ack) = self.acknowledger.poll_ack(now) {
            options.congestion = self.acknowledger.report(now);
            ack
        } else if let Some(places) = self.gaps.poll_nak(now) {
            self.stats.naks += places.len() as u64;
            options.timing = self.gaps.uplink.stamp_nak(now);
            options.congestion = self.acknowledger.report(now);
            let numbers = places.into_iter().map(|place| Sequence(place as u32)).collect();
            Body::Nak(NakList { numbers, source: session.source, group: self.config.group.ip() })
        } else {
            options.timing = Some(self.gaps.uplink.poll_probe(now)?);
            Body::Probe
        };
        let FeedbackRoute { tsi, port, to } = self.feedback_route()?;
        Some((to, Packet { tsi, port, body, options }.encode()))
    }
}
