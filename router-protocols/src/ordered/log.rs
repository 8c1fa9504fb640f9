//! What one node has of one domain's sequence, and what it lacks.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use router_common::units::Time;

use super::limits::WINDOW;
use super::round_trip::Retry;
use super::sequence::{Number, Round};

/// The most numbers that are held. Later ones are ignored, and asked for when there is room.
const CAPACITY: u64 = 2 * WINDOW;
/// The most that are asked for at a time, so that their repairs are no flood.
const ASKED_AT_ONCE: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub(super) sender: u64,
    pub(super) bytes: Bytes,
}

/// What a sequence server has decided, for good, about a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Nobody delivers anything for it.
    Void,
    Kept(Round),
}

/// A verdict, with the message that it needs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    Void,
    Kept(Round, Message),
}

impl Entry {
    pub(super) fn verdict(&self) -> Verdict {
        match self {
            Self::Void => Verdict::Void,
            Self::Kept(round, _) => Verdict::Kept(*round),
        }
    }
}

/// How far a sequence server has got. All zero while that is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Head {
    /// Numbers below this are stable, and no longer to be had.
    pub(super) trail: Number,
    /// Numbers below this have their verdict.
    pub(super) end: Number,
    /// Those have no later round than this, and all others will have a later one.
    pub(super) horizon: Round,
}

#[derive(Clone, Debug, Default)]
struct LogCell {
    verdict: Option<Verdict>,
    message: Option<Message>,
}

impl LogCell {
    fn entry(&self) -> Option<Entry> {
        Some(match self.verdict? {
            Verdict::Void => Entry::Void,
            Verdict::Kept(round) => Entry::Kept(round, self.message.clone()?),
        })
    }

    fn is_whole(&self) -> bool {
        self.verdict.is_some_and(|it| it == Verdict::Void || self.message.is_some())
    }
}

#[derive(Debug, Default)]
pub(super) struct Log {
    pub(super) head: Head,
    /// The number of the first cell. Zero until the log is opened; no message has that number.
    start: Number,
    cells: VecDeque<LogCell>,
    /// Numbers below this have been looked at for gaps.
    searched: Number,
    /// When to ask for each, and how often that has been done.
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

    /// Makes what has been decided so far no gap, unless it is [wanted](Self::want).
    pub(super) fn excuse_the_past(&mut self) {
        self.searched = self.searched.max(self.head.end);
    }

    pub(super) fn handle_head(&mut self, head: Head) {
        // Each of them only grows, so the highest of each belong together.
        self.head = Head {
            trail: self.head.trail.max(head.trail),
            end: self.head.end.max(head.end),
            horizon: self.head.horizon.max(head.horizon),
        };
    }

    fn cell(&self, number: Number) -> Option<&LogCell> {
        self.cells.get(usize::try_from(number.checked_sub(self.start)?).ok()?)
    }

    /// Takes either part of an entry, or both. The first word on each stands.
    pub(super) fn insert(
        &mut self,
        number: Number,
        verdict: Option<Verdict>,
        message: Option<Message>,
    ) {
        let index = number.checked_sub(self.start).filter(|&it| it < CAPACITY && self.start != 0);
        let Some(index) = index.map(|index| index as usize) else { return };
        if index >= self.cells.len() {
            self.cells.resize(index + 1, LogCell::default());
        }
        let cell = &mut self.cells[index];
        (cell.verdict, cell.message) = (cell.verdict.or(verdict), cell.message.take().or(message));
        if cell.is_whole() {
            self.gaps.remove(&number);
        }
    }

    pub(super) fn insert_entry(&mut self, number: Number, entry: Entry) {
        match entry {
            Entry::Void => self.insert(number, Some(Verdict::Void), None),
            Entry::Kept(round, message) => {
                self.insert(number, Some(Verdict::Kept(round)), Some(message));
            }
        }
    }

    /// Takes the verdicts on the numbers below `end`, the highest first.
    pub(super) fn insert_runs(&mut self, mut end: Number, runs: &[(u16, Verdict)]) {
        for &(count, verdict) in runs {
            let first = end.saturating_sub(count.into());
            for number in first.max(self.start)..end.min(self.start + CAPACITY) {
                self.insert(number, Some(verdict), None);
            }
            end = first;
        }
    }

    pub(super) fn verdict(&self, number: Number) -> Option<Verdict> {
        self.cell(number)?.verdict
    }

    pub(super) fn entry(&self, number: Number) -> Option<Entry> {
        self.cell(number)?.entry()
    }

    /// For the sequence server's own log, which lacks only voids that restarts have piled up.
    pub(super) fn own_entry(&self, number: Number) -> Option<Entry> {
        let is_held = (self.head.trail..self.head.end).contains(&number);
        is_held.then(|| self.entry(number).unwrap_or(Entry::Void))
    }

    pub(super) fn is_whole(&self, number: Number) -> bool {
        self.cell(number).is_some_and(LogCell::is_whole)
    }

    /// Notes a gap, if `number` is one that can be filled. Returns whether it is.
    pub(super) fn want(&mut self, now: Time, number: Number) -> bool {
        let can_be_had = self.start.max(self.head.trail)..self.head.end.min(self.start + CAPACITY);
        let is_gap = can_be_had.contains(&number) && !self.is_whole(number);
        if is_gap {
            self.gaps.entry(number).or_insert(Retry { due: now, tries: 0 });
        }
        is_gap
    }

    /// Looks for gaps among the new numbers, and returns how many messages have been lost there.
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

    /// The gaps to ask for now, and how often each has been asked for before.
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
