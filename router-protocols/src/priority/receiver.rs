//! Receives a file: takes what comes, and says what it lacks when it is asked.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use router_common::repair::Tsi;
use router_common::units::Time;

use super::detector::Detector;
use super::failure::Failure;
use super::key::{Distrust, Trust};
use super::offer::{Cargo, Collection, Manifest, Offer};
use super::packets::PacketSet;
use super::response::{CongestionReport, Content, Needs, Progress, Response};
use super::standing::Standing;
use crate::parse::ParseError;
use crate::repair::Transmit;
use crate::repair::packet::{Body, Packet};

/// The sender counts as gone after this long a silence. A live sender offers its file five times a
/// second.
const SILENCE: Duration = Duration::from_secs(10);
/// Once the sender has been silent for this long, another sender that offers the same file may take
/// its place.
const SUCCESSION: Duration = Duration::from_secs(1);
/// A live sender that sends nothing of use for this long, and through [`ANSWERS_IN_VAIN`] polls, is
/// taken not to hear this receiver.
const STALL: Duration = Duration::from_secs(60);
/// How many polls the receiver answers without gain before it may give up. Time alone does not
/// tell, since a few long repair rounds may well be for other receivers.
const ANSWERS_IN_VAIN: u32 = 100;
/// After a pause, losses and delays are ignored for this long, since they are the receiver's own.
const CATCHING_UP: Duration = Duration::from_millis(300);
/// The time between two packets of one answer to a poll.
const PART_SPACING: Duration = Duration::from_micros(200);

/// What a packet has brought.
#[derive(Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// A file is on offer. No data is taken until [`Receiver::accept`] has been called.
    Offered(Manifest),
    /// An offset in the file, and the bytes that belong there.
    Data(u64, &'a [u8]),
}

/// Why a file will not come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Stopped {
    /// The sender has said that it gives up.
    #[error("the sender has given up; see its log")]
    Aborted,
    /// Nothing comes from the sender any more.
    #[error("nothing has come from the sender for {SILENCE:?}; check that it is running")]
    Silent,
    /// The sender is there, but does not act on the answers that are sent to this address.
    #[error(
        "the sender has sent nothing new for {STALL:?}; check that unicast can reach {0}, and that links have an MTU of 1408"
    )]
    Unheard(IpAddr),
    /// The offer has the right key, but nobody who knows the key answers this receiver.
    #[error(
        "the sender has not answered this receiver for {SILENCE:?}, so the transfer may be a recording; check that the sender is running, and that unicast can reach {0}"
    )]
    Ungreeted(IpAddr),
}

/// A PGM session, as its latest source path message (SPM) describes it.
#[derive(Clone, Copy, Debug)]
struct AnnouncedSession {
    tsi: Tsi,
    port: u16,
    source: IpAddr,
    /// The address to send responses to.
    path: IpAddr,
}

/// One packet of the answer to a poll. An answer has one for each chunk that lacks anything.
#[derive(Clone, Copy, Debug)]
struct AnswerPart {
    /// The chunk at which the search for missing packets starts.
    chunk: u32,
    due: Time,
}

/// Receives the first file that is offered.
#[derive(Debug)]
pub struct Receiver {
    id: u64,
    address: IpAddr,
    group: SocketAddr,
    random: fastrand::Rng,
    /// The session of the latest source path message. A sender puts one before each offer.
    announced: Option<AnnouncedSession>,
    /// The session and the file that are being received.
    followed: Option<(AnnouncedSession, Manifest)>,
    /// The packets that have arrived; none until the offer has been accepted.
    have: Option<PacketSet>,
    cargo: Cargo,
    /// Whether the followed sender finds its rate by itself.
    finds_rate: bool,
    trust: Trust,
    /// The sender of the latest offer that was not trusted, and why.
    distrusted: Option<(IpAddr, Distrust)>,
    standing: Standing,
    detector: Detector,
    /// Until this time the detector is given no packets.
    catching_up: Time,
    /// A report of congestion that waits to be sent.
    congestion: Option<CongestionReport>,
    /// The repair round that the sender last polled for.
    polled_round: u32,
    /// The next part of the answer to the latest poll, until the answer is complete.
    next_part: Option<AnswerPart>,
    last_heard: Time,
    /// When a packet last arrived that the receiver lacked.
    last_gain: Time,
    /// How many polls the receiver has answered since a packet that it lacked last arrived.
    answers_in_vain: u32,
    is_aborted: bool,
    /// What was wrong with the latest packet that could not be read.
    parse_error: Option<ParseError>,
}

impl Receiver {
    /// A receiver at `address` that waits for an offer.
    pub fn new(address: IpAddr, group: SocketAddr, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            id: random.u64(..),
            address,
            group,
            random,
            announced: None,
            followed: None,
            have: None,
            cargo: Cargo::Bytes,
            finds_rate: false,
            trust: Trust::default(),
            distrusted: None,
            standing: Standing::new(),
            detector: Detector::new(false),
            catching_up: Time::ZERO,
            congestion: None,
            polled_round: 0,
            next_part: None,
            last_heard: Time::ZERO,
            last_gain: Time::ZERO,
            answers_in_vain: 0,
            is_aborted: false,
            parse_error: None,
        }
    }

    /// Has the receiver ignore the offers that `trust` does not allow.
    #[must_use]
    pub fn trusting(mut self, trust: Trust) -> Self {
        self.standing.status.is_ungreeted = trust.key.is_some();
        Self { trust, ..self }
    }

    /// The sender of the latest offer that was ignored for lack of trust, and the reason.
    pub fn distrusted(&self) -> Option<(IpAddr, Distrust)> {
        self.distrusted
    }

    /// What the bytes on offer are.
    pub fn cargo(&self) -> Cargo {
        self.cargo
    }

    /// Accepts the offered file, of which the receiver already has the packets in `have`. A receiver
    /// whose packets have turned out to be wrong may call this again, to start anew.
    pub fn accept(&mut self, now: Time, have: PacketSet) {
        (self.last_heard, self.last_gain, self.answers_in_vain) = (now, now, 0);
        self.standing.status.held = have.held();
        let is_whole = self.have.insert(have).missing() == 0;
        self.set_progress(now, if is_whole { Progress::Checking } else { Progress::Receiving });
    }

    /// Whether all packets are there, and a receiver with a key knows that the sender is no
    /// recording. The file's hash has yet to be checked.
    pub fn is_complete(&self) -> bool {
        self.progress() != Progress::Receiving && !self.standing.status.is_ungreeted
    }

    /// Notes that the receiver has not run for a while, so the silence meanwhile is not the sender's.
    pub fn handle_pause(&mut self, now: Time) {
        (self.last_heard, self.last_gain) = (now, now);
        (self.detector, self.congestion, self.catching_up) =
            (Detector::new(self.finds_rate), None, now + CATCHING_UP);
    }

    /// The packets that the receiver has, once it has accepted a file.
    pub fn have(&self) -> Option<&PacketSet> {
        self.have.as_ref()
    }

    /// How far the receiver has got. It moves on to [`Progress::Checking`] by itself when the last
    /// packet arrives.
    pub fn progress(&self) -> Progress {
        self.standing.status.progress
    }

    /// Sets the receiver's progress, and has it reported to the sender at once.
    pub fn set_progress(&mut self, now: Time, progress: Progress) {
        self.standing.set_progress(now, progress);
        self.next_part = None;
    }

    /// Gives up, and has that reported to the sender at once.
    pub fn fail(&mut self, now: Time, failure: Failure) {
        self.standing.status.failure = Some(failure);
        self.set_progress(now, Progress::Failed);
    }

    /// Whether the receiver has ended, and the sender has either heard of that or never will.
    pub fn has_said_farewell(&self) -> bool {
        self.progress().is_end()
            && (self.standing.due().is_none() || self.followed.is_none() || self.is_aborted)
    }

    /// Fails if the rest of the file can no longer be expected.
    pub fn check(&self, now: Time) -> Result<(), Stopped> {
        let Some((session, _)) = self.followed.as_ref().filter(|_| !self.is_complete()) else {
            return Ok(());
        };
        if self.is_aborted {
            Err(Stopped::Aborted)
        } else if self.progress() == Progress::Checking && now - self.last_gain >= SILENCE {
            Err(Stopped::Ungreeted(session.path))
        } else if now - self.last_heard >= SILENCE {
            Err(Stopped::Silent)
        } else if now - self.last_gain >= STALL && self.answers_in_vain >= ANSWERS_IN_VAIN {
            Err(Stopped::Unheard(session.path))
        } else {
            Ok(())
        }
    }

    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub fn parse_error(&self) -> Option<ParseError> {
        self.parse_error
    }

    /// The message in `parsed`, if there is one. An error is kept for [`Self::parse_error`].
    fn readable<T>(&mut self, parsed: Result<T, ParseError>) -> Option<T> {
        parsed.inspect_err(|&error| self.parse_error = Some(error)).ok()
    }

    /// Takes a UDP payload that `source` sent to the group, and returns what it has brought that is
    /// new.
    pub fn handle_packet<'a>(
        &mut self,
        now: Time,
        source: IpAddr,
        bytes: &'a [u8],
    ) -> Option<Event<'a>> {
        let Packet { tsi, port, body, options } = self.readable(Packet::parse(bytes))?;
        let is_its = |session: &AnnouncedSession| (session.tsi, session.source) == (tsi, source);
        let is_followed = self.followed.as_ref().is_some_and(|(session, _)| is_its(session));
        match body {
            Body::Spm { path, .. } if options.mark.is_some() => {
                self.announced = Some(AnnouncedSession { tsi, port, source, path })
                    .filter(|_| !options.is_reset);
                if let Some((session, _)) = self.followed.as_mut().filter(|_| is_followed) {
                    session.path = path;
                    self.is_aborted |= options.is_reset;
                }
                None
            }
            Body::Poll(payload) => {
                let offer = self.readable(Offer::parse(payload))?;
                let trusted = offer.check(payload, &self.trust);
                trusted.inspect_err(|&why| self.distrusted = Some((source, why))).ok()?;
                let is_first = self.followed.is_none();
                if !is_followed {
                    let is_same = |(_, file): &(AnnouncedSession, Manifest)| {
                        (file.size, file.hash) == (offer.manifest.size, offer.manifest.hash)
                    };
                    let may_follow = self
                        .followed
                        .as_ref()
                        .is_none_or(|it| is_same(it) && now - self.last_heard >= SUCCESSION);
                    let session = self.announced.filter(|it| is_its(it) && may_follow)?;
                    self.followed = Some((session, offer.manifest.clone()));
                    if is_first {
                        self.cargo = offer.cargo;
                    }
                    self.standing.status.held = self.have.as_ref().map_or(0, PacketSet::held);
                    self.set_progress(now, self.progress());
                    (self.detector, self.finds_rate) =
                        (Detector::new(offer.finds_rate), offer.finds_rate);
                    self.polled_round = 0;
                }
                self.handle_offer(now, &offer);
                is_first.then_some(Event::Offered(offer.manifest))
            }
            Body::Data { number, payload, .. } if is_followed => {
                self.last_heard = now;
                let mark = options.mark?;
                if now >= self.catching_up {
                    self.congestion = self.detector.handle_mark(now, &mark).or(self.congestion);
                }
                let (_, manifest) = self.followed.as_ref()?;
                let (offset, length) = manifest.extent(number.0);
                let is_receiving = self.progress() == Progress::Receiving;
                let have = self.have.as_mut().filter(|_| is_receiving)?;
                (payload.len() == length && have.insert(number.0)).then_some(())?;
                (self.last_gain, self.answers_in_vain) = (now, 0);
                if have.missing() == 0 {
                    self.set_progress(now, Progress::Checking);
                }
                Some(Event::Data(offset, payload))
            }
            _ => None,
        }
    }

    fn handle_offer(&mut self, now: Time, offer: &Offer) {
        self.last_heard = now;
        if offer.acknowledged.contains(&self.id) {
            self.standing.handle_acknowledgement();
        }
        // An offer of another file under the same session must not vouch for this one.
        let is_same =
            self.followed.as_ref().is_some_and(|(_, file)| file.hash == offer.manifest.hash);
        if is_same && offer.greeted.as_ref().is_some_and(|ids| ids.contains(&self.id)) {
            self.standing.status.is_ungreeted = false;
        }
        if let Some(Collection { round, spread }) = offer.collecting
            && round != self.polled_round
            && self.progress() == Progress::Receiving
        {
            let due = now + spread.mul_f64(self.random.f64());
            (self.polled_round, self.next_part) = (round, Some(AnswerPart { chunk: 0, due }));
            self.answers_in_vain += 1;
        }
    }

    /// When [`Self::poll_transmit`] next has something to do.
    pub fn poll_timeout(&self) -> Option<Time> {
        let part = self.next_part.filter(|_| self.have.is_some());
        self.status_due().into_iter().chain(part.map(|part| part.due)).min()
    }

    fn status_due(&self) -> Option<Time> {
        let has_answered_offer = self.have.is_some() || self.progress().is_end();
        self.standing.due().filter(|_| has_answered_offer && !self.has_said_farewell())
    }

    /// The next response to send, if one is due.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit> {
        let &(session, _) = self.followed.as_ref()?;
        let content = if self.status_due().is_some_and(|due| due <= now) {
            Content::Status(self.standing.report(now))
        } else if let Some(congestion) =
            self.congestion.take().filter(|_| self.progress() == Progress::Receiving)
        {
            Content::Congestion(congestion)
        } else {
            let have = self.have.as_ref()?;
            let part = self.next_part.take_if(|part| part.due <= now)?;
            let (chunk, bits) = have.next_gap(part.chunk)?;
            let due = part.due + PART_SPACING;
            self.next_part = have.next_gap(chunk + 1).map(|(chunk, _)| AnswerPart { chunk, due });
            Content::Need(Needs {
                round: self.polled_round,
                missing: have.missing(),
                chunk,
                is_last: self.next_part.is_none(),
                bits,
            })
        };
        let response = Response { id: self.id, address: self.address, is_relayed: false, content };
        Some((
            (session.path, self.group.port()).into(),
            response.in_packet(session.tsi, session.port),
        ))
    }
}
