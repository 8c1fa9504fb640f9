//! What one node has of one domain's sequence, and what it lacks.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use router_common::units::Time;

use super::limits::WINDOW;
use super::round_trip::Retry;
use super::sequence::{Number, Round};

/// The most numbers that a log holds. Later numbers are ignored, and asked for once there is room.
const CAPACITY: u64 = 2 * WINDOW;
/// The most numbers that are asked for at a time, so that their repairs do not flood the link.
const ASKED_AT_ONCE: usize = 32;

/// An application's message or one part of it, with the ID of the member that sent it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub(super) sender: u64,
    pub(super) bytes: Bytes,
    /// Whether `bytes` are the start of the application's message.
    pub(super) is_first: bool,
    /// Whether `bytes` are the end of the application's message.
    pub(super) is_last: bool,
}

impl Message {
    pub(super) fn is_whole(&self) -> bool {
        self.is_first && self.is_last
    }
}

/// What a sequence server has decided, for good, about a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ruling {
    /// No member delivers anything for the number.
    Void,
    /// Every member delivers the number's message, in the given round.
    Kept(Round),
}

/// The ruling on a number, together with the message if that is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    Void,
    Kept(Round, Message),
}

impl Entry {
    pub(super) fn ruling(&self) -> Ruling {
        match self {
            Self::Void => Ruling::Void,
            Self::Kept(round, _) => Ruling::Kept(*round),
        }
    }
}

/// How far a domain's sequence server has got. All fields are zero while that is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Head {
    /// The numbers below this are stable: no node needs their messages, and servers have dropped
    /// them.
    pub(super) trail: Number,
    /// The numbers below this have their rulings.
    pub(super) end: Number,
    /// The numbers below `end` have this round or an earlier one. All further numbers will have a
    /// later round.
    pub(super) horizon: Round,
    /// No message whose last part is yet to be kept has begun below this number.
    pub(super) open: Number,
}

/// What has arrived for one number. The ruling and the message come in separate packets.
#[derive(Clone, Debug, Default)]
struct LogCell {
    ruling: Option<Ruling>,
    message: Option<Message>,
}

impl LogCell {
    fn entry(&self) -> Option<Entry> {
        Some(match self.ruling? {
            Ruling::Void => Entry::Void,
            Ruling::Kept(round) => Entry::Kept(round, self.message.clone()?),
        })
    }

    /// Whether nothing more is needed for the number.
    fn is_whole(&self) -> bool {
        self.ruling.is_some_and(|it| it == Ruling::Void || self.message.is_some())
    }
}

/// One node's copy of the recent part of one domain's sequence.
#[derive(Debug, Default)]
pub(super) struct Log {
    pub(super) head: Head,
    /// The number of the first cell. It is zero until the log knows where to start; no message has
    /// the number zero.
    start: Number,
    cells: VecDeque<LogCell>,
    /// The numbers below this have been checked for gaps.
    searched: Number,
    /// The numbers that are missing, each with the timer of its NAKs.
    gaps: BTreeMap<Number, Retry>,
}

impl Log {
    pub(super) fn start(&self) -> Number {
        self.start
    }

    /// Forgets the numbers below `start`, and holds those from there on.
    pub(super) fn advance(&mut self, start: Number) {
        let passed = start.saturating_sub(self.start).min(self.cells.len() as u64);
        self.cells.drain(..passed as usize);
        self.start = self.start.max(start);
        self.searched = self.searched.max(start);
        self.gaps.extract_if(..start, |_, _| true).for_each(drop);
    }

    /// Stops the numbers that have been decided so far from counting as gaps. [`Self::want`] can
    /// still make one of them a gap.
    pub(super) fn excuse_the_past(&mut self) {
        self.searched = self.searched.max(self.head.end);
    }

    pub(super) fn handle_head(&mut self, head: Head) {
        // Every field only ever grows, so the highest values of all make a consistent head.
        self.head = Head {
            trail: self.head.trail.max(head.trail),
            end: self.head.end.max(head.end),
            horizon: self.head.horizon.max(head.horizon),
            open: self.head.open.max(head.open),
        };
    }

    fn cell(&self, number: Number) -> Option<&LogCell> {
        self.cells.get(usize::try_from(number.checked_sub(self.start)?).ok()?)
    }

    /// Stores the ruling on `number`, its message, or both. A part that the log already has is not
    /// replaced.
    pub(super) fn insert(
        &mut self,
        number: Number,
        ruling: Option<Ruling>,
        message: Option<Message>,
    ) {
        let index = number.checked_sub(self.start).filter(|&it| it < CAPACITY && self.start != 0);
        let Some(index) = index.map(|index| index as usize) else { return };
        if index >= self.cells.len() {
            self.cells.resize(index + 1, LogCell::default());
        }
        let cell = &mut self.cells[index];
        (cell.ruling, cell.message) = (cell.ruling.or(ruling), cell.message.take().or(message));
        if cell.is_whole() {
            self.gaps.remove(&number);
        }
    }

    pub(super) fn insert_entry(&mut self, number: Number, entry: Entry) {
        match entry {
            Entry::Void => self.insert(number, Some(Ruling::Void), None),
            Entry::Kept(round, message) => {
                self.insert(number, Some(Ruling::Kept(round)), Some(message));
            }
        }
    }

    /// Stores the rulings of a commit. `runs` cover the numbers below `end`, the highest first.
    pub(super) fn insert_runs(&mut self, mut end: Number, runs: &[(u16, Ruling)]) {
        for &(count, ruling) in runs {
            let first = end.saturating_sub(count.into());
            for number in first.max(self.start)..end.min(self.start + CAPACITY) {
                self.insert(number, Some(ruling), None);
            }
            end = first;
        }
    }

    pub(super) fn ruling(&self, number: Number) -> Option<Ruling> {
        self.cell(number)?.ruling
    }

    pub(super) fn entry(&self, number: Number) -> Option<Entry> {
        self.cell(number)?.entry()
    }

    /// The entry for `number` in a sequence server's own log. Such a log lacks only the void
    /// numbers that restarts have piled up beyond its capacity, so a missing entry is void.
    pub(super) fn own_entry(&self, number: Number) -> Option<Entry> {
        let is_held = (self.head.trail..self.head.end).contains(&number);
        is_held.then(|| self.entry(number).unwrap_or(Entry::Void))
    }

    pub(super) fn is_whole(&self, number: Number) -> bool {
        self.cell(number).is_some_and(LogCell::is_whole)
    }

    /// Starts to ask for `number`, if its entry is missing and can still be had. Returns whether
    /// that is so.
    pub(super) fn want(&mut self, now: Time, number: Number) -> bool {
        let can_be_had = self.start.max(self.head.trail)..self.head.end.min(self.start + CAPACITY);
        let is_gap = can_be_had.contains(&number) && !self.is_whole(number);
        if is_gap {
            self.gaps.entry(number).or_insert(Retry { due: now, tries: 0 });
        }
        is_gap
    }

    /// Looks for gaps among the newly decided numbers, and returns how many of those lack their
    /// message.
    pub(super) fn search(&mut self, now: Time) -> u32 {
        let (end, mut lost) = (self.head.end.min(self.start + CAPACITY), 0);
        if self.start == 0 {
            return 0;
        }
        for number in self.searched..end {
            let is_gap = self.want(now, number);
            lost += u32::from(is_gap && self.cell(number).is_none_or(|it| it.message.is_none()));
            self.searched = number + 1;
        }
        lost
    }

    /// When the next gap is to be asked for.
    pub(super) fn due(&self) -> Option<Time> {
        self.gaps.values().take(ASKED_AT_ONCE).map(|gap| gap.due).min()
    }

    /// The numbers to ask for now, each with how often it has been asked for before. `timeout`
    /// gives the wait after so many earlier tries.
    pub(super) fn ask(
        &mut self,
        now: Time,
        timeout: impl Fn(u32) -> Duration,
    ) -> impl Iterator<Item = (Number, u32)> {
        let due = self.gaps.iter_mut().take(ASKED_AT_ONCE).filter(move |(_, gap)| gap.due <= now);
        due.map(move |(&number, gap)| {
            let tries = gap.tries;
            *gap = Retry { due: now + timeout(tries), tries: tries.saturating_add(1) };
            (number, tries)
        })
    }
}
