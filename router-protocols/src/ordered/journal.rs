//! A sequence server's verdicts as it stores them (docs/wire.md).

use bytes::{Buf, BufMut};

use super::log::Entry;
use super::wire::{Reader, put, put_entry};
use super::{Number, Round};

const MAGIC: &[u8; 8] = b"weirsequ";
const VERSION: u32 = 1;
const CHECKSUM: usize = 8;

/// Bytes that must be safely on disk before any later packet leaves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    /// They go at the end. A crash may cut them short.
    Append(Vec<u8>),
    /// They take the place of all, at once or not at all.
    Replace(Vec<u8>),
}

/// Why stored bytes are not a sequence server's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadJournal {
    /// They never were.
    #[error("it is not the state of a sequence server; name another file")]
    Foreign,
    /// A later weir wrote them.
    #[error("it has version {0}, which this weir does not read; upgrade weir")]
    Newer(u32),
    /// They are of another group or domain.
    #[error("it belongs to another group or domain; name another file")]
    OtherDomain,
    /// They have changed since they were written.
    #[error("it is damaged; move it away to start anew, and every member will have to join again")]
    Damaged,
}

/// Verdicts on consecutive numbers, and how things stand after them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    /// No round beyond this has been spoken of.
    pub(super) ceiling: Round,
    /// Numbers below this are stable.
    pub(super) trail: Number,
    pub(super) first: Number,
    pub(super) entries: Vec<Entry>,
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM] {
    let hash = blake3::hash(bytes);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

/// `owner` names the group and the domain.
pub(super) fn header(owner: &str) -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_be_bytes(), &checksum(owner.as_bytes())].concat()
}

impl Record {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut body = Vec::new();
        put(&mut body, &[], &[self.ceiling.0, self.trail, self.first]);
        self.entries.iter().for_each(|entry| put_entry(&mut body, entry));
        out.put_u32(body.len() as u32);
        out.put_slice(&checksum(&body));
        out.put_slice(&body);
    }

    /// Takes one record off `bytes`, as long as it says that it is, and returns it if it is sound.
    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let (length, sum) = (bytes.try_get_u32().ok()?, bytes.split_off(..CHECKSUM)?);
        let body = bytes.split_off(..length as usize).filter(|body| checksum(body) == sum)?;
        let body = &mut Reader { bytes: body, domains: 0 };
        let (ceiling, trail, first) =
            (body.number().ok()?, body.number().ok()?, body.number().ok()?);
        let mut entries = Vec::new();
        while !body.bytes.is_empty() {
            entries.push(body.entry().ok()?);
        }
        Some(Self { ceiling: Round(ceiling), trail, first, entries })
    }

    fn end(&self) -> Number {
        self.first + self.entries.len() as u64
    }

    /// All that a journal says, as one record that starts at its trail.
    pub(super) fn restore(owner: &str, bytes: &[u8]) -> Result<Self, BadJournal> {
        let mut rest = bytes.strip_prefix(MAGIC).ok_or(BadJournal::Foreign)?;
        match rest.try_get_u32().map_err(|_| BadJournal::Damaged)? {
            VERSION => {}
            other => return Err(BadJournal::Newer(other)),
        }
        let mut rest = bytes.strip_prefix(&header(owner)[..]).ok_or(BadJournal::OtherDomain)?;
        let mut whole = Self::take(&mut rest).ok_or(BadJournal::Damaged)?;
        while let Some(record) = Self::take(&mut rest) {
            if record.first != whole.end() {
                return Err(BadJournal::Damaged);
            }
            (whole.ceiling, whole.trail) = (record.ceiling, record.trail);
            whole.entries.extend(record.entries);
        }
        // Only the last record can have been cut short by a crash, and nobody has heard of that one.
        if Self::take(&mut rest).is_some()
            || !(whole.first.max(1)..=whole.end()).contains(&whole.trail)
        {
            return Err(BadJournal::Damaged);
        }
        whole.entries.drain(..(whole.trail - whole.first) as usize);
        Ok(Self { first: whole.trail, ..whole })
    }
}
