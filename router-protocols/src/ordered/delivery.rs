//! How a member takes the messages out of its logs, in the group's one order.

use bytes::Bytes;

use super::log::{Entry, Log, Ruling};
use super::merge::{Front, Merge};
use super::outbox::Outbox;
use super::parts::{Assembled, Assembly};
use super::sequence::{Number, Round};

/// A message whose turn in the group's order has come. Deliveries are ordered by round, then by
/// domain, then by number.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// The ID of the member that sent the message.
    pub sender: u64,
    /// The round in which the message was kept.
    pub round: Round,
    /// The index of the domain in which the message was sent.
    pub domain: usize,
    /// The message's number in its domain. A long message has several, of which this is the last.
    pub number: Number,
    /// The content of the message.
    pub bytes: Bytes,
}

/// The member's next message is no longer held by any server, so the member can deliver nothing
/// more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "this member has fallen too far behind, and the group has gone on without it (or a sequence \
     server has lost its state); join again to start from the present"
)]
pub struct Behind;

/// Merges the logs of all domains, and puts long messages together.
#[derive(Debug)]
pub(super) struct Sorter {
    merge: Merge,
    /// For each domain, the first number that the member reads. None until a server has replied.
    origin: Option<Vec<Number>>,
    /// The member delivers exactly the messages of the rounds after this one.
    pub(super) start: Option<Round>,
    /// For each domain, the round of the last message that the member has passed.
    passed: Vec<Round>,
    assemblies: Vec<Assembly>,
    /// Room for the front of each domain, kept to save an allocation for each delivery.
    fronts: Vec<Front>,
    /// How many numbers the member has passed since its last ACK.
    pub(super) unacknowledged: u32,
    /// Whether a message was due whose first part the member never had.
    is_broken: bool,
}

impl Sorter {
    pub(super) fn new(domains: usize, merge: Merge) -> Self {
        Self {
            merge,
            origin: None,
            start: None,
            passed: vec![Round::default(); domains],
            assemblies: vec![Assembly::default(); domains],
            fronts: Vec::new(),
            unacknowledged: 0,
            is_broken: false,
        }
    }

    pub(super) fn has_origin(&self) -> bool {
        self.origin.is_some()
    }

    pub(super) fn set_origin(&mut self, origin: Vec<Number>) {
        self.origin = Some(origin);
    }

    /// Sets the start, once the long messages that began before the origin are over. The member could
    /// not deliver those, and must not deliver anything that comes before one of them.
    pub(super) fn find_start(&mut self, logs: &[Log]) {
        if self.start.is_none()
            && let Some(origin) = &self.origin
            && logs.iter().zip(origin).all(|(log, &origin)| log.head.open >= origin)
        {
            self.start =
                logs.iter().map(|log| log.head.horizon).chain(self.passed.iter().copied()).max();
        }
    }

    /// The next message in the group's order, if it is ready. `outbox` is told the rulings on the way.
    pub(super) fn next(
        &mut self,
        logs: &mut [Log],
        outbox: &mut Outbox,
    ) -> Result<Option<Delivery>, Behind> {
        while self.has_origin() && !self.is_broken {
            self.fronts.clear();
            for (domain, log) in logs.iter_mut().enumerate() {
                let front = self.front(domain, log, outbox);
                self.fronts.push(front);
            }
            let Some(domain) = (self.merge)(&self.fronts) else {
                let is_gone =
                    |log: &Log| log.start() < log.head.trail && !log.is_whole(log.start());
                return if logs.iter().any(is_gone) { Err(Behind) } else { Ok(None) };
            };
            let (number, log) = (logs[domain].start(), &mut logs[domain]);
            let Some(Entry::Kept(round, message)) = log.entry(number) else { break };
            self.pass(domain, log, Ruling::Kept(round), outbox);
            self.passed[domain] = round;
            let (sender, is_due) = (message.sender, self.start.is_some_and(|start| round > start));
            match self.assemblies[domain].push(message) {
                Assembled::Whole(bytes) if is_due => {
                    return Ok(Some(Delivery { sender, round, domain, number, bytes }));
                }
                assembled => self.is_broken = is_due && assembled == Assembled::Headless,
            }
        }
        if self.is_broken { Err(Behind) } else { Ok(None) }
    }

    /// Passes over the void numbers at the start of a domain's log, and returns what is known of
    /// the next message.
    fn front(&mut self, domain: usize, log: &mut Log, outbox: &mut Outbox) -> Front {
        loop {
            let round = match log.ruling(log.start()) {
                Some(Ruling::Void) => {
                    self.pass(domain, log, Ruling::Void, outbox);
                    continue;
                }
                Some(Ruling::Kept(round)) => round,
                None if log.start() >= log.head.end => Round(log.head.horizon.0 + 1),
                None => self.passed[domain],
            };
            return Front { round, is_ready: log.is_whole(log.start()) };
        }
    }

    /// Moves past the first number in a domain's log, on which `ruling` was given.
    fn pass(&mut self, domain: usize, log: &mut Log, ruling: Ruling, outbox: &mut Outbox) {
        if domain == outbox.domain {
            outbox.handle_ruling(log.start(), ruling);
        }
        log.advance(log.start() + 1);
        self.unacknowledged += 1;
    }
}
