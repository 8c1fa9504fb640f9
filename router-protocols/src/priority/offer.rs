//! The offer in which a sender describes its file (docs/wire.md). It travels in a PGM POLL.

use std::time::Duration;

use bytes::BufMut;

use super::key::{Distrust, Key, Trust};
use crate::parse::{Format, ParseError, Reader, UNKNOWN};
use crate::signing::TAG;

/// How many bytes of the file each packet but the last carries. With IPv6's headers, a packet then
/// fits WireGuard's MTU of 1420.
pub const PAYLOAD: usize = 1300;

/// The version of the offer of a plain file.
const FILE: u8 = 1;
/// The version of the offer of a tree. It keeps off the receivers that would store a tree as a file.
const TREE: u8 = 2;
/// The flag of an offer that has the file's attributes.
const ATTRIBUTES: u8 = 1;
/// The flag of an offer that ends with greetings and a keyed hash.
const SIGNED: u8 = 2;
/// The flag of an offer whose sender finds its rate by itself.
const FINDS_RATE: u8 = 4;

/// The name, size and hash of a file that is on offer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// The sender's name for the file. It may be any bytes, so it must not be trusted as a path.
    pub name: Vec<u8>,
    /// The file's length in bytes.
    pub size: u64,
    /// The BLAKE3 hash of the file's content.
    pub hash: [u8; 32],
}

impl Manifest {
    /// The size of the largest file that can be sent. Its packets take half of PGM's sequence
    /// numbers.
    pub const MAX_SIZE: u64 = (1 << 31) * PAYLOAD as u64;

    /// How many packets the file takes.
    pub fn packets(&self) -> u32 {
        self.size.div_ceil(PAYLOAD as u64) as u32
    }

    /// Where packet `number` starts in the file, and its length.
    pub(crate) fn extent(&self, number: u32) -> (u64, usize) {
        let start = u64::from(number) * PAYLOAD as u64;
        (start, self.size.saturating_sub(start).min(PAYLOAD as u64) as usize)
    }
}

/// What a copy keeps of a file besides its content. Owners and set-id bits are never sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The nine permission bits.
    pub permissions: u16,
    /// The time of the last modification, in whole seconds since 1970.
    pub mtime: i64,
    /// The nanoseconds that follow `mtime`.
    pub mtime_nanos: u32,
}

impl Attributes {
    /// The attributes of a file with this mode and this time of its last modification.
    pub fn new(mode: u32, mtime: i64, mtime_nanos: u32) -> Self {
        Self { permissions: mode as u16 & 0o777, mtime, mtime_nanos: mtime_nanos.min(999_999_999) }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u16(self.permissions);
        out.put_i64(self.mtime);
        out.put_u32(self.mtime_nanos);
    }

    pub(super) fn parse(reader: &mut Reader<'_>) -> Result<Self, ParseError> {
        let (mode, mtime) = (reader.u16("permissions")?, reader.u64("mtime")?.cast_signed());
        Ok(Self::new(mode.into(), mtime, reader.u32("mtime")?))
    }
}

/// What the bytes of a transfer are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cargo {
    /// The content of a device, or of a file of which nothing more is known.
    #[default]
    Bytes,
    /// The content of a file with these attributes.
    File(Attributes),
    /// Files and directories, packed as [`tree`](super::tree) describes.
    Tree,
}

/// The description of a transfer that its sender multicasts several times a second. The second line
/// is left out if there are no flags, and release 0.1.0 ignores it.
///
/// ```text
/// | version | name length | spread in ms (2) | round (4) | size (8) | hash (32) | name | acknowledged IDs |
/// | flags | attributes (14) | greeted IDs | keyed hash (16) |
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Offer {
    pub(super) manifest: Manifest,
    pub(super) cargo: Cargo,
    /// Whether the sender speeds up until it hears of congestion.
    pub(super) finds_rate: bool,
    /// Set while the sender is asking which packets the receivers lack.
    pub(super) collecting: Option<Collection>,
    /// The IDs of the receivers that have most recently reported that they are done or have failed.
    pub(super) acknowledged: Vec<u64>,
    /// In a signed offer, the IDs of the receivers that have most recently asked to be greeted. An ID
    /// is random, so a signed offer that names it cannot be a recording.
    pub(super) greeted: Option<Vec<u64>>,
}

/// A sender's request that every receiver report which packets it lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Collection {
    /// The repair round that the answers are for. It is never zero.
    pub(super) round: u32,
    /// Each receiver waits for a random part of this time, so that not all answer at once.
    pub(super) spread: Duration,
}

impl Offer {
    /// The offer's bytes. With a `key`, they include the greetings and are signed.
    pub(super) fn encode(&self, key: Option<&Key>) -> Vec<u8> {
        let Manifest { name, size, hash } = &self.manifest;
        let Collection { round, spread } = self.collecting.unwrap_or_default();
        let name = &name[..name.len().min(u8::MAX.into())];
        let mut out = vec![if self.cargo == Cargo::Tree { TREE } else { FILE }, name.len() as u8];
        out.put_u16(spread.as_millis() as u16);
        out.put_u32(round);
        out.put_u64(*size);
        out.put_slice(hash);
        out.put_slice(name);
        put_ids(&mut out, &self.acknowledged);
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        let flags = flag(key.is_some(), SIGNED) | flag(self.finds_rate, FINDS_RATE);
        if let Cargo::File(attributes) = self.cargo {
            out.put_u8(flags | ATTRIBUTES);
            attributes.encode(&mut out);
        } else if flags != 0 {
            out.put_u8(flags);
        }
        if let Some(key) = key {
            put_ids(&mut out, self.greeted.as_deref().unwrap_or_default());
            key.0.sign(&mut out);
        }
        out
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let reader = &mut Reader::new(Format::FileOffer, bytes);
        let version = reader.u8("version")?;
        if ![FILE, TREE].contains(&version) {
            return Err(reader.error("version", UNKNOWN));
        }
        let name_length = reader.u8("name length")?.into();
        let (spread, round) = (reader.millis("spread")?, reader.u32("round")?);
        let size = reader.u64("file size")?;
        if size > Manifest::MAX_SIZE {
            return Err(reader.error("file size", "is more than a transfer can carry"));
        }
        let hash = reader.array("hash")?;
        let manifest = Manifest { name: reader.bytes("name", name_length)?.into(), size, hash };
        let acknowledged = get_ids(reader, "acknowledged IDs")?;
        let flags = reader.u8("flags").unwrap_or(0);
        let attributes =
            (flags & ATTRIBUTES != 0).then(|| Attributes::parse(reader)).transpose()?;
        let greeted = (flags & SIGNED != 0).then(|| get_ids(reader, "greeted IDs")).transpose()?;
        reader.bytes("keyed hash", if greeted.is_some() { TAG } else { 0 })?;
        let cargo = if version == TREE {
            Cargo::Tree
        } else {
            attributes.map_or(Cargo::Bytes, Cargo::File)
        };
        let collecting = (round != 0).then_some(Collection { round, spread });
        Ok(Self {
            manifest,
            cargo,
            finds_rate: flags & FINDS_RATE != 0,
            collecting,
            acknowledged,
            greeted,
        })
    }

    /// Succeeds if `trust` allows this offer, which was read from `bytes`.
    pub(super) fn check(&self, bytes: &[u8], trust: &Trust) -> Result<(), Distrust> {
        match trust.key {
            Some(_) if self.greeted.is_none() => Err(Distrust::NoKey),
            Some(key) if !key.0.has_signed(bytes) => Err(Distrust::WrongKey),
            _ if trust.hash.is_some_and(|it| it != self.manifest.hash) => Err(Distrust::WrongHash),
            _ => Ok(()),
        }
    }
}

/// Appends the number of `ids` in one byte, and then each of them.
pub(super) fn put_ids(out: &mut Vec<u8>, ids: &[u64]) {
    out.put_u8(ids.len() as u8);
    ids.iter().for_each(|&id| out.put_u64(id));
}

pub(super) fn get_ids(
    reader: &mut Reader<'_>,
    field: &'static str,
) -> Result<Vec<u64>, ParseError> {
    (0..reader.u8(field)?).map(|_| reader.u64(field)).collect()
}
