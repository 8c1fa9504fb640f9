//! A sequence server's rulings as it stores them (docs/wire.md).

use bytes::BufMut;

use super::log::Entry;
use super::sequence::{Number, Round};
use super::wire::{get_entry, get_number, put, put_entry};
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

const MAGIC: &[u8; 8] = b"weirsequ";
const VERSION: u32 = 1;
const CHECKSUM: usize = 8;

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
pub(super) fn header(owner: &str) -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_be_bytes(), &checksum(owner.as_bytes())].concat()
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

    /// The number after the segment's last entry.
    fn end(&self) -> Number {
        self.first + self.entries.len() as u64
    }

    /// All that the journal of `owner` says, as one segment that starts at the lowest number held.
    pub(super) fn restore(owner: &str, bytes: &[u8]) -> Result<Self, BadJournal> {
        let rest = bytes.strip_prefix(MAGIC).ok_or(BadJournal::Foreign)?;
        match rest.first_chunk().copied().map(u32::from_be_bytes) {
            None => Err(BadJournal::Damaged),
            Some(VERSION) if !bytes.starts_with(&header(owner)) => Err(BadJournal::OtherDomain),
            Some(VERSION) => Self::parse_journal(bytes).map_err(|_| BadJournal::Damaged),
            Some(other) => Err(BadJournal::Newer(other)),
        }
    }

    /// Joins the segments of a whole journal, whoever its owner is.
    fn parse_journal(bytes: &[u8]) -> Result<Self, ParseError> {
        let reader = &mut Reader::new(Format::SequencerState, bytes);
        reader.expect("magic number", MAGIC, "is not `weirsequ`")?;
        reader.expect("version", &VERSION.to_be_bytes(), UNKNOWN)?;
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

/// Checks the bytes that a sequence server has stored, whichever group and domain they belong to.
///
/// # Errors
///
/// The error names the fault behind a [`BadJournal::Damaged`].
pub fn check_journal(bytes: &[u8]) -> Result<(), ParseError> {
    Segment::parse_journal(bytes).map(drop)
}
