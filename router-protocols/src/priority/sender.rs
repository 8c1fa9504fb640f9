//! Sends a file: one pass, and then rounds of what receivers lack.

use std::collections::VecDeque;
use std::time::Duration;

use router_common::repair::Sequence;
use router_common::units::Time;
use router_common::wire::pgm::PriorityOption;

use super::governor::Requesters;
use super::key::Key;
use super::offer::{Cargo, Collection, Offer, PAYLOAD};
use super::ramp::Ramp;
use super::response::{Content, Response};
use super::roster::{Member, Roster};
use super::round::RepairRound;
use super::sender_config::{SenderConfig, SenderStats};
use super::table::Table;
use crate::Policy;
use crate::frame::udp_overhead;
use crate::pacer::Pacer;
use crate::repair::packet::{Body, Options, Packet};

/// The usual time between two offers of the file.
const OFFER_INTERVAL: Duration = Duration::from_millis(200);
/// The time between two offers while the sender waits for receivers to answer.
const POLL_INTERVAL: Duration = Duration::from_millis(40);
/// The shortest time between two offers.
const OFFER_SPACING: Duration = Duration::from_millis(5);
/// The first pass starts this long after the first receiver is heard, so that the other receivers
/// are heard by then too.
const GATHERING: Duration = Duration::from_millis(30);
/// The first pass starts this long after the first offer at the latest, unless the sender has been
/// told to wait for receivers.
const OPENING: Duration = Duration::from_millis(300);
/// The shortest time for which the sender waits for a missing answer to a poll.
const LEAST_PATIENCE: Duration = Duration::from_millis(200);
/// The longest time for which the sender waits for a missing answer to a poll.
const MOST_PATIENCE: Duration = Duration::from_secs(3);
/// The answers to a poll are spread over this much time for each that is expected, so that they do
/// not all come at once.
const ANSWER_TIME: Duration = Duration::from_micros(100);
/// A repair round lasts at least this long if there is enough to send, so that the polls between
/// rounds cost little.
const SHORTEST_ROUND: Duration = Duration::from_millis(100);
/// How often the sender adjusts its rate.
const TICK: Duration = Duration::from_millis(20);
/// How many offers follow the end of the transfer, so that the receivers hear of the end.
const LAST_OFFERS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The sender offers the file, and waits for receivers.
    Opening {
        /// When the first pass starts; none while the sender has to wait for a receiver.
        until: Option<Time>,
    },
    /// The sender sends every packet once.
    FirstPass,
    /// The sender asks which packets the receivers lack.
    Polling { since: Time },
    /// The sender sends the packets of a repair round.
    Repairing,
    /// The sender repeats its offer a few last times, which tell the receivers how it has ended.
    Closing { offers_left: u8, is_aborted: bool },
}

/// The answers to the latest poll, by which the sender judges how long to wait for more.
#[derive(Clone, Copy, Debug)]
struct Answers {
    /// When the poll began.
    since: Time,
    count: u32,
    /// How long the slowest answer took. Half of this is carried over to the next poll.
    slowest: Duration,
}

/// Sends one file.
#[derive(Debug)]
pub struct Sender {
    config: SenderConfig,
    cargo: Cargo,
    key: Option<Key>,
    /// Set if the sender has to find its rate.
    ramp: Option<Ramp>,
    phase: Phase,
    /// The priority option for the next packet, except for its priority and its timestamp.
    mark: PriorityOption,
    /// The next packet's place in its pass or round.
    place: u32,
    round: RepairRound,
    roster: Roster,
    /// The receivers and routers next below, whose wishes set the sender's rate.
    requesters: Requesters,
    pacer: Pacer,
    queued: VecDeque<Vec<u8>>,
    /// How many offers have been sent. This also numbers the source path messages that precede
    /// them.
    offers: u32,
    next_offer: Time,
    last_offer: Time,
    next_tick: Time,
    /// When the first pass began.
    started: Time,
    /// When a receiver last wanted anything. The linger time counts from here.
    last_asked: Time,
    answers: Answers,
    /// The time over which receivers are to spread their answers to the present poll.
    spread: Duration,
    stats: SenderStats,
}

impl Sender {
    /// Starts to offer the file.
    pub fn new(now: Time, config: SenderConfig) -> Self {
        let (table, bytes_per_second) =
            (config.table.size(), (config.rate.0 / 8).clamp(1, u32::MAX.into()) as u32);
        Self {
            phase: Phase::Opening { until: config.receivers.is_none().then_some(now + OPENING) },
            mark: PriorityOption {
                limit: table,
                table,
                bytes_per_second,
                ..PriorityOption::default()
            },
            place: 0,
            round: RepairRound::new(config.manifest.packets()),
            roster: Roster::default(),
            requesters: Requesters::default(),
            pacer: Pacer::default(),
            queued: VecDeque::new(),
            offers: 0,
            next_offer: now,
            last_offer: now,
            next_tick: now,
            started: now,
            last_asked: now,
            answers: Answers { since: now, count: 0, slowest: Duration::ZERO },
            spread: Duration::ZERO,
            stats: SenderStats {
                remaining: config.manifest.packets().into(),
                ..SenderStats::default()
            },
            cargo: Cargo::Bytes,
            key: None,
            ramp: None,
            config,
        }
    }

    /// Has the offers say that the bytes are `cargo`, and be signed with `key` if there is one.
    #[must_use]
    pub fn offering(self, cargo: Cargo, key: Option<Key>) -> Self {
        Self { cargo, key, ..self }
    }

    /// Has the sender start slowly, and speed up towards the configured rate as far as the network and
    /// its own host allow. It then sends nothing until a receiver is there to report congestion.
    #[must_use]
    pub fn finding_rate(mut self) -> Self {
        // The table's size sets how finely the configured rate can be divided.
        self.config.table = Table::covering(self.config.table.size().max(1 << 20));
        self.mark.table = self.config.table.size();
        let ramp = Ramp::new();
        self.mark.limit = self.mark.limit_for(ramp.ceiling()).max(1);
        Self { ramp: Some(ramp), phase: Phase::Opening { until: None }, ..self }
    }

    /// What the sender has done so far.
    pub fn stats(&self) -> SenderStats {
        let (rate, receivers) = (self.mark.rate_at(self.mark.limit), self.roster.members().len());
        SenderStats { rate, receivers, done: self.roster.done, ..self.stats }
    }

    /// The receivers that the sender has heard of.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.roster.members()
    }

    /// Gives up, and tells the receivers so.
    pub fn abort(&mut self, now: Time) {
        self.phase = Phase::Closing { offers_left: LAST_OFFERS, is_aborted: true };
        self.next_offer = now;
    }

    /// Whether the sender has sent its last packet.
    pub fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Closing { offers_left: 0, .. }) && self.queued.is_empty()
    }

    /// Takes a UDP payload that came to the session's port. Anything but a response to this
    /// transfer is ignored.
    pub fn handle_packet(&mut self, now: Time, bytes: &[u8]) {
        let Some(response) = Response::of_packet(bytes, self.config.tsi) else { return };
        self.ramp.iter_mut().for_each(|ramp| ramp.handle_response(now));
        self.requesters.handle_response(now, self.config.policy, &self.mark, &response);
        self.roster.handle_response(now, self.started, self.mark.round, &response);
        match response.content {
            Content::Need(needs) => {
                self.last_asked = now;
                if needs.round == self.mark.round {
                    self.answers.count = self.answers.count.saturating_add(1);
                    self.answers.slowest = self.answers.slowest.max(now - self.answers.since);
                    if matches!(self.phase, Phase::Polling { .. }) {
                        self.round.ask(&needs);
                    }
                } else if needs.round.wrapping_add(1) == self.mark.round {
                    self.answers.slowest = self.answers.slowest.max(self.patience());
                }
            }
            Content::Status(status) => {
                let is_end = status.progress.is_end();
                if is_end || status.is_ungreeted && self.key.is_some() {
                    self.next_offer = self.next_offer.min(self.last_offer + OFFER_SPACING);
                }
                if !is_end {
                    self.last_asked = now;
                }
                if let Phase::Opening { until } = &mut self.phase
                    && (!is_end || self.config.receivers.is_none())
                {
                    *until =
                        Some(until.map_or(now + GATHERING, |until| until.min(now + GATHERING)));
                }
            }
            Content::Congestion(_) | Content::Want(_) => {}
        }
    }

    /// How long the sender waits for the answers to a poll.
    fn patience(&self) -> Duration {
        (self.spread + self.answers.slowest * 3 / 2).clamp(LEAST_PATIENCE, MOST_PATIENCE)
    }

    fn is_over(&self, now: Time) -> bool {
        match self.config.receivers {
            Some(wanted) => self.round.asked() == 0 && self.roster.is_settled(now, wanted),
            None => now - self.last_asked >= self.config.linger && self.roster.has_ended(now),
        }
    }

    /// Starts to ask the receivers which packets they lack.
    fn poll(&mut self, now: Time) {
        self.roster.start_poll(now);
        self.round.clear();
        self.mark.round = self.mark.round.wrapping_add(1).max(1);
        let expected = self.answers.count.max(self.roster.awaited as u32);
        self.spread = (ANSWER_TIME * expected).min(MOST_PATIENCE / 2);
        self.answers = Answers { since: now, count: 0, slowest: self.answers.slowest / 2 };
        (self.phase, self.next_offer, self.stats.wanted) = (Phase::Polling { since: now }, now, 0);
    }

    /// Adjusts the rate, and moves on to the next phase if the time for that has come.
    fn advance(&mut self, now: Time) {
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            // Nothing lies above the sender that could hold its receivers' limits back.
            let open = PriorityOption { limit: self.mark.table, ..self.mark };
            self.requesters.handle_timeout(now, self.config.policy, &open);
            let is_deserted = self.ramp.as_mut().is_some_and(|ramp| ramp.handle_timeout(now));
            let ceiling =
                self.ramp.as_ref().map_or(u32::MAX, |it| open.limit_for(it.ceiling()).max(1));
            self.mark.limit = self.requesters.safe(&open).unwrap_or(self.mark.limit).min(ceiling);
            let is_in_vain = match self.phase {
                Phase::FirstPass => is_deserted || !self.roster.wants_first_pass(),
                Phase::Repairing => is_deserted,
                _ => false,
            };
            if is_in_vain {
                self.poll(now);
            }
        }
        match self.phase {
            Phase::Opening { until: Some(until) } if now >= until => {
                (self.phase, self.started, self.next_tick) = (Phase::FirstPass, now, now);
                self.advance(now);
            }
            Phase::Opening { .. } if self.config.receivers.is_some() && self.is_over(now) => {
                self.close(now);
            }
            Phase::Polling { since }
                if self.roster.awaited == 0 || now - since >= self.patience() =>
            {
                if self.round.asked() > 0 {
                    self.start_round();
                } else if self.is_over(now) {
                    self.close(now);
                } else if now - since >= self.patience() {
                    self.poll(now);
                }
            }
            _ => {}
        }
    }

    fn close(&mut self, now: Time) {
        self.phase = Phase::Closing { offers_left: LAST_OFFERS, is_aborted: false };
        self.next_offer = now;
    }

    /// Starts a repair round. Under `direct`, the round holds only as many packets as the receiver
    /// nearest to its end lacks. What a wide link drops, the narrower links drop too, so all those
    /// packets are of use to every receiver.
    fn start_round(&mut self) {
        let fewest = self.roster.fewest_missing().filter(|_| self.config.policy == Policy::Direct);
        let shortest = self.stats().rate.bytes_in(SHORTEST_ROUND) / PAYLOAD as u64;
        self.round.start(
            fewest.unwrap_or(u32::MAX),
            (shortest as u32).max(self.answers.count.saturating_mul(4)),
        );
        (self.phase, self.place) = (Phase::Repairing, 0);
        self.stats.rounds += 1;
        self.stats.wanted = self.round.asked().into();
        self.stats.remaining = self.stats.wanted.max(self.roster.most_missing().into());
        self.ramp.iter_mut().for_each(Ramp::handle_idle);
    }

    /// When [`Self::poll_transmit`] next has something to do.
    pub fn poll_timeout(&self) -> Time {
        let is_sending = matches!(self.phase, Phase::FirstPass | Phase::Repairing);
        let next = self.next_offer.min(self.next_tick);
        if is_sending { next.min(self.pacer.due) } else { next }
    }

    /// The next UDP payload for the group, if one is due. `read` has to fill a buffer from the
    /// given offset of the file.
    pub fn poll_transmit<E>(
        &mut self,
        now: Time,
        read: impl FnOnce(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<Option<Vec<u8>>, E> {
        self.advance(now);
        if self.queued.is_empty() && now >= self.pacer.due {
            let number = match self.phase {
                Phase::FirstPass => {
                    Some(Some(self.place).filter(|&it| it < self.config.manifest.packets()))
                }
                Phase::Repairing => Some(self.round.next()),
                _ => None,
            };
            match number {
                Some(Some(number)) => {
                    let packet = self.data(now, number, read)?;
                    self.queued.push_back(packet);
                }
                Some(None) => {
                    self.last_asked = now;
                    self.poll(now);
                }
                None => {}
            }
        }
        if now >= self.next_offer && !matches!(self.phase, Phase::Closing { offers_left: 0, .. }) {
            self.offer(now);
        }
        Ok(self.queued.pop_front())
    }

    fn encode(&self, body: Body<'_>, options: Options) -> Vec<u8> {
        Packet { tsi: self.config.tsi, port: self.config.group.port(), body, options }.encode()
    }

    fn offer(&mut self, now: Time) {
        let is_polling = matches!(self.phase, Phase::Polling { .. });
        let (interval, is_reset) = match &mut self.phase {
            Phase::Closing { offers_left, is_aborted } => {
                *offers_left -= 1;
                (OFFER_SPACING, *is_aborted)
            }
            Phase::Opening { until: Some(_) } => (POLL_INTERVAL, false),
            _ => (
                if is_polling && self.roster.awaited > 0 { POLL_INTERVAL } else { OFFER_INTERVAL },
                false,
            ),
        };
        (self.last_offer, self.next_offer, self.offers) =
            (now, now + interval, self.offers.wrapping_add(1));
        let offer = Offer {
            manifest: self.config.manifest.clone(),
            collecting: is_polling
                .then_some(Collection { round: self.mark.round, spread: self.spread }),
            cargo: self.cargo,
            finds_rate: self.ramp.is_some(),
            acknowledged: self.roster.acknowledged.ids(),
            greeted: Some(self.roster.greeted.ids()),
        };
        let lead = Sequence(self.stats.packets as u32).plus(-1);
        let spm = Body::Spm {
            number: Sequence(self.offers),
            trail: Sequence(0),
            lead,
            path: self.config.source,
        };
        let spm =
            self.encode(spm, Options { mark: Some(self.mark), is_reset, ..Options::default() });
        let offer = self.encode(Body::Poll(&offer.encode(self.key.as_ref())), Options::default());
        self.queued.extend([spm, offer]);
    }

    fn data<E>(
        &mut self,
        now: Time,
        number: u32,
        read: impl FnOnce(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<Vec<u8>, E> {
        let ((offset, length), mut payload) = (self.config.manifest.extent(number), [0; PAYLOAD]);
        read(offset, &mut payload[..length])?;
        let is_repair = self.phase == Phase::Repairing;
        let priority = self.config.table.priority_below(self.mark.limit, self.place);
        let mark = Some(PriorityOption {
            priority,
            timestamp: (now - Time::ZERO).as_micros() as u32,
            ..self.mark
        });
        let body = Body::Data {
            is_repair,
            number: Sequence(number),
            trail: Sequence(0),
            payload: &payload[..length],
        };
        let packet = self.encode(body, Options { mark, ..Options::default() });
        let (rate, frame) = (self.stats().rate, udp_overhead(self.config.source) + packet.len());
        self.pacer.send(now, rate, frame);
        self.ramp.iter_mut().for_each(|ramp| ramp.handle_sent(now, rate, frame));
        (self.place, self.mark.serial) = (self.place + 1, self.mark.serial.wrapping_add(1));
        *(if is_repair { &mut self.stats.repairs } else { &mut self.stats.packets }) += 1;
        self.stats.wanted = self.stats.wanted.saturating_sub(1);
        self.stats.remaining = self.stats.remaining.saturating_sub(1);
        Ok(packet)
    }
}
