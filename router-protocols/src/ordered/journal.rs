//! A sequence server's rulings as it stores them (docs/wire.md).

use std::collections::VecDeque;

use bytes::BufMut;

use super::log::{Entry, Log};
use super::sequence::{Number, Round};
use super::wire::{get_entry, get_number, put, put_entry};
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

const MAGIC: &[u8; 8] = b"weirsequ";
/// The version of a journal whose messages are all whole.
const PLAIN: u32 = 1;
/// The version of a journal that may hold parts of long messages, which release 0.1.0 cannot read.
const WITH_PARTS: u32 = 2;
const CHECKSUM: usize = 8;
/// The journal is written anew once it is this many bytes longer than twice its size at the last
/// rewriting.
const GROWTH: usize = 16 << 20;

/// A change to a sequence server's journal, which must be safely on disk before any later packet
/// leaves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    /// Add the bytes at the end of the journal. It does no harm if a crash cuts them short.
    Append(Vec<u8>),
    /// Replace the whole journal by the bytes, either completely or not at all.
    Replace(Vec<u8>),
}

/// Why stored bytes are not a sequence server's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadJournal {
    /// The bytes are some other kind of file.
    #[error("it is not the state of a sequence server; name another file")]
    Foreign,
    /// The journal has this version, which only a later weir can read.
    #[error("it has version {0}, which this weir does not read; upgrade weir")]
    Newer(u32),
    /// The journal belongs to another group or domain.
    #[error("it belongs to another group or domain; name another file")]
    OtherDomain,
    /// The journal has changed since it was written. [`check_journal`] says where.
    #[error("it is damaged; move it away to start anew, and every member will have to join again")]
    Damaged,
}

/// One record of the journal: the rulings on consecutive numbers, and the server's state after
/// them.
///
/// ```text
/// journal:  | "weirsequ" | version (4) | hash of the owner (8) | records ...
/// record:   | length (4) | checksum (8) | ceiling (8) | trail (8) | first (8) | entries ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Segment {
    /// The server has named no round above this in any packet.
    pub(super) ceiling: Round,
    /// The numbers below this are stable: no node needs their messages any more.
    pub(super) trail: Number,
    /// The number of the first of `entries`.
    pub(super) first: Number,
    pub(super) entries: Vec<Entry>,
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM] {
    let hash = blake3::hash(bytes);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

/// The bytes that a journal starts with. `owner` names the group and the domain.
pub(super) fn header(owner: &str, has_parts: bool) -> Vec<u8> {
    let version = if has_parts { WITH_PARTS } else { PLAIN };
    [&MAGIC[..], &version.to_be_bytes(), &checksum(owner.as_bytes())].concat()
}

impl Segment {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut body = Vec::new();
        put(&mut body, &[], &[self.ceiling.0, self.trail, self.first]);
        self.entries.iter().for_each(|entry| put_entry(&mut body, entry));
        out.put_u32(body.len() as u32);
        out.put_slice(&checksum(&body));
        out.put_slice(&body);
    }

    /// Reads one segment. If its checksum is wrong, `reader` has still moved past it.
    fn parse(reader: &mut Reader<'_>) -> Result<Self, ParseError> {
        let (length, sum) = (reader.u32("record length")?, reader.array("record checksum")?);
        let body = reader.bytes("record", length as usize)?;
        if checksum(body) != sum {
            return Err(reader.error("record checksum", "does not match the content"));
        }
        let body = &mut Reader::new(Format::SequencerState, body);
        let ceiling = Round(get_number(body, "ceiling")?);
        let (trail, first) =
            (get_number(body, "lowest number held")?, get_number(body, "first number")?);
        let mut entries = Vec::new();
        while !body.rest().is_empty() {
            entries.push(get_entry(body)?);
        }
        Ok(Self { ceiling, trail, first, entries })
    }

    /// The entries that a sequence server's `log` holds from the number `first` on.
    fn of(log: &Log, first: Number, ceiling: Round) -> Self {
        let entries = (first..log.head.end).filter_map(|number| log.own_entry(number));
        Self { ceiling, trail: log.head.trail, first, entries: entries.collect() }
    }

    fn has_parts(&self) -> bool {
        self.entries.iter().any(|entry| matches!(entry, Entry::Kept(_, it) if !it.is_whole()))
    }

    /// The number after the segment's last entry.
    fn end(&self) -> Number {
        self.first + self.entries.len() as u64
    }

    /// All that the journal of `owner` says, as one segment that starts at the lowest number held.
    pub(super) fn restore(owner: &str, bytes: &[u8]) -> Result<Self, BadJournal> {
        let rest = bytes.strip_prefix(MAGIC).ok_or(BadJournal::Foreign)?;
        match rest.first_chunk().copied().map(u32::from_be_bytes) {
            None => Err(BadJournal::Damaged),
            Some(version @ (PLAIN | WITH_PARTS)) => {
                if !bytes.starts_with(&header(owner, version == WITH_PARTS)) {
                    return Err(BadJournal::OtherDomain);
                }
                Self::parse_journal(bytes).map_err(|_| BadJournal::Damaged)
            }
            Some(other) => Err(BadJournal::Newer(other)),
        }
    }

    /// Joins the segments of a whole journal, whoever its owner is.
    fn parse_journal(bytes: &[u8]) -> Result<Self, ParseError> {
        let reader = &mut Reader::new(Format::SequencerState, bytes);
        reader.expect("magic number", MAGIC, "is not `weirsequ`")?;
        if !matches!(reader.u32("version")?, PLAIN | WITH_PARTS) {
            return Err(reader.error("version", UNKNOWN));
        }
        reader.bytes("owner", CHECKSUM)?;
        let mut whole = Self::parse(reader)?;
        loop {
            let next = match Self::parse(reader) {
                Ok(next) => next,
                Err(error) if Self::parse(reader).is_ok() => return Err(error),
                // A crash can cut the last segment short, and then nobody has heard of its rulings.
                Err(_) => break,
            };
            if next.first != whole.end() {
                return Err(reader.error("first number", "does not follow on the record before"));
            }
            (whole.ceiling, whole.trail) = (next.ceiling, next.trail);
            whole.entries.extend(next.entries);
        }
        if !(whole.first.max(1)..=whole.end()).contains(&whole.trail) {
            return Err(reader.error("lowest number held", "lies outside the stored entries"));
        }
        whole.entries.drain(..(whole.trail - whole.first) as usize);
        Ok(Self { first: whole.trail, ..whole })
    }
}

/// Turns a sequence server's rulings into the writes that store them.
#[derive(Debug)]
pub(super) struct JournalWriter {
    /// The group's address and the domain's name, which tie the journal to this domain.
    owner: String,
    pub(super) writes: VecDeque<Write>,
    /// How many bytes the journal has.
    size: usize,
    /// How many bytes the journal had when it was last written anew.
    compacted_size: usize,
    /// Whether the journal's version allows parts of long messages. It is raised only when the first
    /// part is stored, so a group that sends none can go back to the older release.
    has_parts: bool,
}

impl JournalWriter {
    pub(super) fn new(owner: String) -> Self {
        Self { owner, writes: VecDeque::new(), size: 0, compacted_size: 0, has_parts: false }
    }

    /// Has all of `log` stored as a new journal.
    pub(super) fn write_all(&mut self, log: &Log, ceiling: Round) {
        let segment = Segment::of(log, log.head.trail, ceiling);
        self.has_parts |= segment.has_parts();
        let mut bytes = header(&self.owner, self.has_parts);
        segment.encode(&mut bytes);
        (self.size, self.compacted_size) = (bytes.len(), bytes.len());
        self.writes.push_back(Write::Replace(bytes));
    }

    /// Has the entries of `log` from the number `first` on added to the journal.
    pub(super) fn write_from(&mut self, log: &Log, first: Number, ceiling: Round) {
        let segment = Segment::of(log, first, ceiling);
        if self.size > GROWTH + 2 * self.compacted_size || !self.has_parts && segment.has_parts() {
            return self.write_all(log, ceiling);
        }
        let mut bytes = Vec::new();
        segment.encode(&mut bytes);
        self.size += bytes.len();
        self.writes.push_back(Write::Append(bytes));
    }
}

/// Checks the bytes that a sequence server has stored, whichever group and domain they belong to.
///
/// # Errors
///
/// The error names the fault behind a [`BadJournal::Damaged`].
pub fn check_journal(bytes: &[u8]) -> Result<(), ParseError> {
    Segment::parse_journal(bytes).map(drop)
}
