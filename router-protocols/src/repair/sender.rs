//! A PGM source: it sends a stream of bytes, and repairs the packets that receivers ask for.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use router_common::repair::{AgeingMax, Rtt, Sequence, Tsi};
use router_common::units::{Rate, Time};
use router_common::wire::pgm::option;

use super::packet::{Body, NakList, Options, Packet, Timing};
use super::pgmcc::Pgmcc;
use super::window::TransmitWindow;
use crate::frame::udp_overhead;
use crate::pacer::Pacer;

/// The most bytes of the stream in one packet. With every option, the IP packet then has 1450
/// bytes.
pub const MAX_PAYLOAD: usize = 1280;
/// How many packets may wait for their first sending.
const MOST_UNSENT: usize = 64;
/// How many NAK confirmations and answers to probes may wait to be sent. Further ones are left out.
const MOST_REPLIES: usize = 256;
/// How many bytes of repairs may be sent ahead of the pace.
const REPAIR_ADVANCE: u32 = 6000;
/// How soon after the last data a source path message (SPM) follows, which reveals the loss of that
/// data. The interval then doubles, up to [`AMBIENT`].
const HEARTBEAT: Duration = Duration::from_millis(20);
/// The longest time between two source path messages.
const AMBIENT: Duration = Duration::from_secs(1);
/// The longest time between two source path messages once the last data has been sent.
const FINAL_INTERVAL: Duration = Duration::from_millis(100);
/// How many source path messages go before the first data, and how many follow an abort.
const REPEATS: u8 = 3;

/// How fast to send. Rates count whole Ethernet frames, repairs included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Send at the given rate, however much is lost.
    Fixed(Rate),
    /// Send as fast as TCP would to the worst receiver. The receivers must speak PGMCC, the
    /// congestion control for PGM.
    Adaptive,
}

/// The settings of a PGM session that is to be sent.
#[derive(Clone, Copy, Debug)]
pub struct SenderConfig {
    /// The transport session identifier, which should be random.
    pub tsi: Tsi,
    /// The sender's address.
    pub source: IpAddr,
    /// The group's address, and the port that serves for both UDP and PGM.
    pub group: SocketAddr,
    /// The sequence number of the session's first packet.
    pub first: Sequence,
    /// How fast to send.
    pub pace: Pace,
    /// How much memory may be used to keep sent packets for repair.
    pub window_bytes: usize,
    /// After the last packet, the session is over once no NAK has come for this long.
    pub linger: Duration,
}

/// What a sender has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SenderStats {
    /// How many packets have been sent for the first time.
    pub packets: u64,
    /// How many bytes of the stream have been sent for the first time.
    pub bytes: u64,
    /// How many packets NAKs have asked for, with repetitions.
    pub naks: u64,
    /// How many of the packets that NAKs asked for were no longer held.
    pub too_late: u64,
    /// How many repairs have been sent.
    pub repairs: u64,
    /// The address of the receiver whose acknowledgements set the pace, if there is one.
    pub acker: Option<IpAddr>,
}

/// A destination, and the UDP payload to send there.
pub type Transmit = (SocketAddr, Vec<u8>);

/// Sends one PGM session.
#[derive(Debug)]
pub struct Sender {
    config: SenderConfig,
    unsent: VecDeque<Bytes>,
    window: TransmitWindow,
    replies: VecDeque<Transmit>,
    pacer: Pacer,
    pgmcc: Pgmcc,
    /// Whether a repair goes next. Data and repairs take turns, so that neither can starve the
    /// other.
    is_repairs_turn: bool,
    /// The longest round trip that any node next below has lately reported (supRTT).
    longest_rtt: AgeingMax,
    /// Whether any NAK has carried the RTT option. If so, repairs carry it too.
    is_timed: bool,
    spms_sent: u32,
    last_spm: Time,
    last_data: Time,
    /// Whether a source path message should go out ahead of its usual time.
    is_spm_wanted: bool,
    is_closed: bool,
    /// After an abort: how many more source path messages are to announce it.
    resets_left: Option<u8>,
    /// When a receiver last had a reason to send a NAK. The linger time counts from here.
    last_wanted: Time,
    stats: SenderStats,
}

impl Sender {
    /// Starts a session.
    pub fn new(now: Time, config: SenderConfig) -> Self {
        Self {
            unsent: VecDeque::new(),
            window: TransmitWindow::new(config.first, config.window_bytes),
            replies: VecDeque::new(),
            pacer: Pacer::default(),
            pgmcc: Pgmcc::new(config.first.plus(-1)),
            is_repairs_turn: true,
            longest_rtt: AgeingMax::default(),
            is_timed: false,
            spms_sent: 0,
            last_spm: now,
            last_data: now,
            is_spm_wanted: false,
            is_closed: false,
            resets_left: None,
            last_wanted: now,
            stats: SenderStats::default(),
            config,
        }
    }

    /// What the sender has done so far.
    pub fn stats(&self) -> SenderStats {
        SenderStats { acker: self.pgmcc.acker(), ..self.stats }
    }

    /// Whether the sender has room for another call of [`Self::push`].
    pub fn wants_data(&self) -> bool {
        !self.is_closed && self.unsent.len() < MOST_UNSENT
    }

    /// Queues more of the stream. `bytes` is cut into packets of up to [`MAX_PAYLOAD`] bytes.
    pub fn push(&mut self, mut bytes: Bytes) {
        while !bytes.is_empty() {
            self.unsent.push_back(bytes.split_to(bytes.len().min(MAX_PAYLOAD)));
        }
    }

    /// Marks the end of the stream.
    pub fn close(&mut self, now: Time) {
        (self.is_closed, self.is_spm_wanted, self.last_wanted) = (true, true, now);
    }

    /// Gives up, and tells the receivers that the stream is not whole.
    pub fn abort(&mut self) {
        self.resets_left.get_or_insert(REPEATS);
    }

    fn is_final(&self) -> bool {
        self.is_closed && self.unsent.is_empty()
    }

    /// Whether the session is over.
    pub fn is_done(&self, now: Time) -> bool {
        match self.resets_left {
            Some(left) => left == 0,
            None => {
                self.is_final()
                    && !self.window.has_repairs()
                    && now - self.last_wanted >= self.config.linger
            }
        }
    }

    /// Takes a UDP payload that came to the session's port. Anything but feedback on this session
    /// is ignored.
    pub fn handle_packet(&mut self, now: Time, from: SocketAddr, bytes: &[u8]) {
        let Ok(Packet { tsi, body, options, .. }) = Packet::parse(bytes) else { return };
        if tsi != self.config.tsi {
            return;
        }
        if let Some(timing) = options.timing {
            self.longest_rtt.record(now, timing.link);
        }
        if let (Some(report), Pace::Adaptive) = (options.congestion, self.config.pace) {
            self.pgmcc.handle_report(now, &report);
        }
        match (body, options.timing, options.congestion) {
            (Body::Nak(list), timing, _) => self.handle_nak(now, list, timing),
            (Body::Probe, Some(timing), _) => {
                self.reply(from, Body::Probe, Some(Timing { flags: option::ANSWER, ..timing }));
            }
            (Body::Spmr, ..) => self.is_spm_wanted = true,
            (Body::Ack { newest, received }, _, Some(report)) => {
                self.pgmcc.handle_ack(now, report.address, newest, received);
            }
            _ => {}
        }
    }

    fn handle_nak(
        &mut self,
        now: Time,
        NakList { mut numbers, .. }: NakList,
        timing: Option<Timing>,
    ) {
        let (asked, crossing) = (numbers.len(), self.longest_rtt.get().get().unwrap_or_default());
        numbers.retain(|&number| self.window.ask(now, number, crossing));
        self.stats.naks += asked as u64;
        self.stats.too_late += (asked - numbers.len()) as u64;
        self.is_timed |= timing.is_some();
        // An SPM's trailing edge shows the receiver that the other packets are gone.
        self.is_spm_wanted |= asked != numbers.len();
        if !numbers.is_empty() {
            self.last_wanted = now;
            let list =
                NakList { numbers, source: self.config.source, group: self.config.group.ip() };
            self.reply(self.config.group, Body::Ncf(list), timing);
        }
    }

    /// Queues a confirmation or an answer to a probe, which echoes the RTT option `echo` if there
    /// is one.
    fn reply(&mut self, to: SocketAddr, body: Body<'_>, echo: Option<Timing>) {
        if self.replies.len() < MOST_REPLIES {
            let options =
                Options { timing: echo.map(|echo| self.timing(echo)), ..Options::default() };
            self.replies.push_back((to, self.encode(body, options)));
        }
    }

    fn timing(&self, echo: Timing) -> Timing {
        Timing { link: self.longest_rtt.get(), source: Rtt::ZERO, ..echo }
    }

    fn encode(&self, body: Body<'_>, options: Options) -> Vec<u8> {
        Packet { tsi: self.config.tsi, port: self.config.group.port(), body, options }.encode()
    }

    /// When the next source path message is due.
    fn next_spm(&self) -> Time {
        if self.spms_sent < REPEATS.into() {
            self.last_spm
        } else if self.is_spm_wanted || self.resets_left.is_some() {
            self.last_spm + HEARTBEAT
        } else if self.last_data > self.last_spm {
            (self.last_data + HEARTBEAT).min(self.last_spm + AMBIENT)
        } else {
            let longest = if self.is_final() { FINAL_INTERVAL } else { AMBIENT };
            self.last_spm + (self.last_spm - self.last_data).clamp(HEARTBEAT, longest)
        }
    }

    fn has_data(&self) -> bool {
        !self.unsent.is_empty() && self.pgmcc.is_open()
    }

    fn rate(&self) -> Rate {
        match self.config.pace {
            Pace::Fixed(rate) => rate,
            Pace::Adaptive => self.pgmcc.rate(),
        }
    }

    /// When the next repair may leave. A repair may run ahead of the pace, since receivers expect
    /// it within a round trip, and at a low rate one packet alone takes about that long.
    fn next_repair(&self) -> Option<Time> {
        let is_next = self.window.has_repairs() && (self.is_repairs_turn || !self.has_data());
        is_next.then(|| self.pacer.early_by(self.rate().time_for(REPAIR_ADVANCE)))
    }

    /// When [`Self::poll_transmit`] next has something to do.
    pub fn poll_timeout(&self) -> Time {
        let others =
            [self.has_data().then_some(self.pacer.due), self.next_repair(), self.pgmcc.deadline()];
        let others = others.into_iter().flatten().filter(|_| self.resets_left.is_none());
        others.fold(self.next_spm(), Time::min)
    }

    /// The next packet to send, if one is due.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit> {
        self.pgmcc.handle_timeout(now);
        if let Some(reply) = self.replies.pop_front() {
            return Some(reply);
        }
        if self.resets_left != Some(0) && now >= self.next_spm() {
            return Some((self.config.group, self.spm(now)));
        }
        if self.resets_left.is_some() {
            return None;
        }
        let repair = self.next_repair().filter(|&due| due <= now).and_then(|_| self.repair(now));
        let is_repair = repair.is_some();
        let packet = repair.or_else(|| (now >= self.pacer.due).then(|| self.data(now))?)?;
        self.is_repairs_turn = !is_repair;
        self.pacer.send(now, self.rate(), udp_overhead(self.config.source) + packet.len());
        self.last_wanted = now;
        Some((self.config.group, packet))
    }

    fn spm(&mut self, now: Time) -> Vec<u8> {
        let (trail, lead) = (self.window.trail, self.window.lead());
        let body =
            Body::Spm { number: Sequence(self.spms_sent), trail, lead, path: self.config.source };
        let options = Options {
            first: Some(self.config.first),
            is_final: self.is_final() && self.resets_left.is_none(),
            is_reset: self.resets_left.is_some(),
            ..Options::default()
        };
        self.resets_left = self.resets_left.map(|left| left.saturating_sub(1));
        (self.spms_sent, self.last_spm, self.is_spm_wanted) =
            (self.spms_sent.wrapping_add(1), now, false);
        self.encode(body, options)
    }

    fn repair(&mut self, now: Time) -> Option<Vec<u8>> {
        let (number, payload) = self.window.next_repair(now)?;
        self.stats.repairs += 1;
        let nobody = Timing { flags: 0, id: 0, timestamp: 0, link: Rtt::ZERO, source: Rtt::ZERO };
        let options =
            Options { timing: self.is_timed.then(|| self.timing(nobody)), ..Options::default() };
        Some(self.encode(
            Body::Data { is_repair: true, number, trail: self.window.trail, payload: &payload },
            options,
        ))
    }

    fn data(&mut self, now: Time) -> Option<Vec<u8>> {
        let payload = self.has_data().then(|| self.unsent.pop_front())??;
        self.window.push(payload.clone());
        let (number, trail) = (self.window.lead(), self.window.trail);
        self.stats.packets += 1;
        self.stats.bytes += payload.len() as u64;
        self.last_data = now;
        let congestion = (self.config.pace == Pace::Adaptive).then(|| self.pgmcc.send(now, number));
        let options = Options { congestion, ..Options::default() };
        Some(
            self.encode(Body::Data { is_repair: false, number, trail, payload: &payload }, options),
        )
    }
}
