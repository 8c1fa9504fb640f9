//! How the sender of a PGM stream learns who listens, and who has it all. PGM itself tells neither.
//!
//! The sender multicasts a *roll call*, and weir's receivers answer with the same status as those of
//! a file. Stock receivers ignore the call.
//!
//! ```text
//! | "R" | version | number of acknowledged IDs | IDs (8 each) ...
//! ```

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use router_common::repair::Tsi;
use router_common::units::Time;
use router_common::wire::pgm::{KIND, kind};

use super::failure::Failure;
use super::offer::{get_ids, put_ids};
use super::response::{Content, Progress, Response};
use super::roster::{Member, Roster};
use super::standing::Standing;
use crate::parse::{Format, ParseError, Reader, UNKNOWN};
use crate::repair::packet::{Body, Options, Packet};
use crate::repair::{Receiver, Transmit};

/// The start of a roll call, which no offer of a file has.
const HEADER: [u8; 2] = [b'R', 1];
const CALL_INTERVAL: Duration = Duration::from_millis(250);
/// A farewell is acknowledged this soon, together with those that come meanwhile.
const ACKNOWLEDGING: Duration = Duration::from_millis(5);
/// A receiver reports for this long after the last call.
const CALL_LIFETIME: Duration = Duration::from_secs(3);
/// The first answers are spread over this long, so that they do not all come at once.
const SPREAD: Duration = Duration::from_millis(50);

/// The sender's side: it calls the roll, and keeps the answers.
#[derive(Debug)]
pub struct Caller {
    tsi: Tsi,
    group: SocketAddr,
    /// How many receivers are waited for. Without any, the calls stop at the first answer.
    wanted: Option<usize>,
    roster: Roster,
    /// When enough receivers had answered for the stream to start.
    started: Option<Time>,
    next_call: Time,
    /// When a call is due out of turn, to acknowledge farewells.
    next_acknowledgement: Option<Time>,
}

impl Caller {
    /// A caller for the session `tsi`, whose sender waits for so many `receivers`.
    pub fn new(tsi: Tsi, group: SocketAddr, receivers: Option<usize>) -> Self {
        let (roster, next_call) = (Roster::default(), Time::ZERO);
        Self {
            tsi,
            group,
            wanted: receivers,
            roster,
            started: None,
            next_call,
            next_acknowledgement: None,
        }
    }

    /// The receivers that have answered.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.roster.members()
    }

    /// Whether the stream may start, because as many receivers listen as are waited for.
    pub fn has_quorum(&self) -> bool {
        self.wanted.is_none() || self.started.is_some()
    }

    /// Whether a sender that waits for receivers knows how each has ended, and has acknowledged that.
    pub fn has_ended(&self, now: Time) -> bool {
        self.next_acknowledgement.is_none() && (self.wanted.is_none() || self.roster.has_ended(now))
    }

    /// Whether every receiver that was waited for has given up, so that sending is in vain.
    pub fn is_deserted(&self, now: Time) -> bool {
        self.started.is_some() && self.roster.done == 0 && self.roster.has_ended(now)
    }

    /// Takes a UDP payload that came to the session's port.
    pub fn handle_packet(&mut self, now: Time, bytes: &[u8]) {
        if bytes.get(KIND) == Some(&kind::POLR)
            && let Some(response) = Response::of_packet(bytes, self.tsi)
        {
            self.roster.handle_response(now, self.started.unwrap_or(now), 0, &response);
            if matches!(response.content, Content::Status(status) if status.progress.is_end()) {
                self.next_acknowledgement.get_or_insert(now + ACKNOWLEDGING);
            }
            let listening = || self.roster.listening();
            if self.started.is_none() && self.wanted.is_some_and(|wanted| listening() >= wanted) {
                self.started = Some(now);
            }
        }
    }

    /// When the next call is due, if there is to be one.
    pub fn poll_timeout(&self) -> Option<Time> {
        let is_calling = self.wanted.is_some() || self.members().next().is_none();
        is_calling.then_some(self.next_call).into_iter().chain(self.next_acknowledgement).min()
    }

    /// The next call, if one is due.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit> {
        self.poll_timeout().filter(|&due| due <= now)?;
        self.next_acknowledgement = None;
        if now >= self.next_call {
            self.next_call = now + CALL_INTERVAL;
            self.roster.start_poll(now);
        }
        let mut call = HEADER.to_vec();
        put_ids(&mut call, &self.roster.acknowledged.ids());
        let (tsi, port, options) = (self.tsi, self.group.port(), Options::default());
        Some((self.group, Packet { tsi, port, body: Body::Poll(&call), options }.encode()))
    }
}

/// The IDs that the roll call `bytes` acknowledges.
fn parse_call(bytes: &[u8]) -> Result<Vec<u64>, ParseError> {
    let mut reader = Reader::new(Format::RollCall, bytes);
    reader.expect("version", &HEADER, UNKNOWN)?;
    get_ids(&mut reader, "acknowledged IDs")
}

/// A receiver's side: it reports its status for as long as the sender calls.
#[derive(Debug)]
pub struct Responder {
    id: u64,
    address: IpAddr,
    standing: Standing,
    /// When the latest call arrived.
    called: Option<Time>,
}

impl Responder {
    /// A responder for the receiver at `address`, with a random `id`.
    pub fn new(id: u64, address: IpAddr) -> Self {
        Self { id, address, standing: Standing::new(), called: None }
    }

    /// Takes a UDP payload that has also been given to `receiver`.
    pub fn handle_packet(&mut self, now: Time, receiver: &Receiver, bytes: &[u8]) {
        if bytes.get(KIND) == Some(&kind::POLL)
            && let Ok(Packet { tsi, body: Body::Poll(payload), .. }) = Packet::parse(bytes)
            && receiver.feedback_route().is_some_and(|route| route.tsi == tsi)
            && let Ok(acknowledged) = parse_call(payload)
        {
            if self.called.replace(now).is_none() {
                let delay = SPREAD.mul_f64(fastrand::Rng::with_seed(self.id).f64());
                self.standing.set_progress(now + delay, self.standing.status.progress);
            }
            if acknowledged.contains(&self.id) {
                self.standing.handle_acknowledgement();
            }
        }
    }

    /// Has the sender told that the whole stream has been passed on, or why it has not.
    pub fn end(&mut self, now: Time, outcome: Result<(), Failure>) {
        self.standing.status.failure = outcome.err();
        self.standing.set_progress(now, outcome.map_or(Progress::Failed, |()| Progress::Done));
    }

    /// When the next report is due; none while the sender does not call, and after the last one.
    pub fn poll_timeout(&self, now: Time) -> Option<Time> {
        self.called.filter(|&at| now - at < CALL_LIFETIME).and(self.standing.due())
    }

    /// The next report of `receiver`, if one is due.
    pub fn poll_transmit(&mut self, now: Time, receiver: &Receiver) -> Option<Transmit> {
        self.poll_timeout(now).filter(|&due| due <= now)?;
        let content = Content::Status(self.standing.report(now));
        let response = Response { id: self.id, address: self.address, is_relayed: false, content };
        receiver.feedback_route().map(|route| (route.to, response.in_packet(route.tsi, route.port)))
    }
}
