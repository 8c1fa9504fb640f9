//! The messages of a file transfer (docs/wire.md): the sender's offer, which travels in a PGM POLL,
//! and the responses of receivers and routers, which travel in POLRs.

use std::net::IpAddr;
use std::time::Duration;

use bytes::BufMut;
use router_common::priority::CHUNK;

use crate::address::{get_mapped, put_mapped};
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

/// How many bytes of the file each packet but the last carries. With IPv6's headers, a packet then
/// fits WireGuard's MTU of 1420.
pub const PAYLOAD: usize = 1300;

const VERSION: u8 = 1;
const STATUS: u8 = 1;
const CR: u8 = 2;
const WANT: u8 = 3;
const NEED: u8 = 4;
/// The flag of a response that a weir has passed on.
const RELAYED: u8 = 1;
/// The most receivers that one offer acknowledges.
pub(super) const MOST_ACKNOWLEDGED: usize = 64;
/// How often a receiver or a router tells the node above that it is still there.
pub(super) const REFRESH: Duration = Duration::from_millis(400);
/// How long a receiver or a router counts as present after its last response.
pub(super) const LIFETIME: Duration = Duration::from_secs(3);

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
    /// The size of the largest file that can be sent. It bounds the memory that either end spends
    /// on keeping track of packets.
    pub const MAX_SIZE: u64 = (1 << 27) * PAYLOAD as u64;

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

/// The description of a transfer that its sender multicasts several times a second.
///
/// ```text
/// | version | name length | spread in ms (2) | round (4) | size (8) | hash (32) | name ...
/// | number of acknowledged IDs | IDs (8 each) ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Offer {
    pub(super) manifest: Manifest,
    /// Set while the sender is asking which packets the receivers lack.
    pub(super) collecting: Option<Collection>,
    /// The IDs of the receivers that have most recently reported that they are done or have failed.
    pub(super) acknowledged: Vec<u64>,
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
    pub(super) fn encode(&self) -> Vec<u8> {
        let Manifest { name, size, hash } = &self.manifest;
        let Collection { round, spread } = self.collecting.unwrap_or_default();
        let name = &name[..name.len().min(u8::MAX.into())];
        let mut out = vec![VERSION, name.len() as u8];
        out.put_u16(spread.as_millis() as u16);
        out.put_u32(round);
        out.put_u64(*size);
        out.put_slice(hash);
        out.put_slice(name);
        out.put_u8(self.acknowledged.len() as u8);
        self.acknowledged.iter().for_each(|&id| out.put_u64(id));
        out
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut reader = Reader::new(Format::FileOffer, bytes);
        reader.expect("version", &[VERSION], UNKNOWN)?;
        let name_length = reader.u8("name length")?.into();
        let (spread, round) = (reader.millis("spread")?, reader.u32("round")?);
        let size = reader.u64("file size")?;
        if size > Manifest::MAX_SIZE {
            return Err(reader.error("file size", "is more than a transfer can carry"));
        }
        let hash = reader.array("hash")?;
        let manifest = Manifest { name: reader.bytes("name", name_length)?.into(), size, hash };
        let ids =
            (0..reader.u8("number of acknowledged IDs")?).map(|_| reader.u64("acknowledged ID"));
        let acknowledged = ids.collect::<Result<_, _>>()?;
        let collecting = (round != 0).then_some(Collection { round, spread });
        Ok(Self { manifest, collecting, acknowledged })
    }
}

/// How far a receiver has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The receiver lacks packets.
    Receiving,
    /// The receiver has all packets, and is checking the file's hash.
    Checking,
    /// The file is whole and in its place.
    Done,
    /// The receiver has given up.
    Failed,
}

impl Progress {
    const ALL: [Self; 4] = [Self::Receiving, Self::Checking, Self::Done, Self::Failed];

    /// Whether the receiver has ended, so that its progress will not change again.
    pub fn is_end(self) -> bool {
        matches!(self, Self::Done | Self::Failed)
    }
}

/// What a receiver or a router says to the node above.
///
/// ```text
/// every kind:    | version | kind | flags | detail | ID (8) | address (16) |
/// CR goes on:    | limit (4) | limit of what arrived (4) |
/// WANT goes on:  | limit (4) |
/// NEED goes on:  | round (4) | missing packets (4) | chunk (4) | bits ...
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Response<'a> {
    /// The random ID of the response's author. Several receivers may share one address.
    pub(super) id: u64,
    /// The address that the author gives as its own.
    pub(super) address: IpAddr,
    /// Whether a weir has passed the response on. That weir then asks for a rate on the author's
    /// behalf.
    pub(super) is_relayed: bool,
    pub(super) content: Content<'a>,
}

/// The kinds of response. A *limit* is a rate in the units of the priority table: a link passes the
/// packets whose priority is below its limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content<'a> {
    /// A receiver tells how far it has got.
    Status(Progress),
    /// A receiver is losing packets to congestion or overflow (the paper's CR).
    Congestion(CongestionReport),
    /// A router asks for the highest limit that any of its branches has (the paper's Max_rate).
    Want(u32),
    /// A receiver answers a poll with the packets that it lacks.
    Need(Needs<'a>),
}

/// What a receiver that loses packets has measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct CongestionReport {
    /// The priority limit under which the packets were sent.
    pub(super) limit: u32,
    /// The priority limit that would pass just as many packets as have arrived.
    pub(super) arrived: u32,
}

/// The packets that a receiver lacks in one chunk, which is a run of [`CHUNK`] packets of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Needs<'a> {
    /// The repair round whose poll this answers.
    pub(super) round: u32,
    /// How many packets the receiver lacks in the whole file.
    pub(super) missing: u32,
    /// The index of the chunk in the file.
    pub(super) chunk: u32,
    /// Whether this is the last part of the receiver's answer.
    pub(super) is_last: bool,
    /// A bit for each packet of the chunk, set if the packet is lacking. The lowest bit comes
    /// first.
    pub(super) bits: &'a [u8],
}

impl<'a> Response<'a> {
    pub(super) fn encode(&self) -> Vec<u8> {
        let (kind, detail) = match self.content {
            Content::Status(progress) => (STATUS, progress as u8),
            Content::Congestion(_) => (CR, 0),
            Content::Want(_) => (WANT, 0),
            Content::Need(needs) => (NEED, needs.is_last.into()),
        };
        let mut out = vec![VERSION, kind, if self.is_relayed { RELAYED } else { 0 }, detail];
        out.put_u64(self.id);
        put_mapped(&mut out, self.address.into());
        match self.content {
            Content::Status(_) => {}
            Content::Congestion(CongestionReport { limit, arrived }) => {
                out.put_u64(u64::from(limit) << 32 | u64::from(arrived));
            }
            Content::Want(limit) => out.put_u32(limit),
            Content::Need(Needs { round, missing, chunk, bits, .. }) => {
                [round, missing, chunk].into_iter().for_each(|word| out.put_u32(word));
                out.put_slice(bits);
            }
        }
        out
    }

    pub(super) fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let reader = &mut Reader::new(Format::FileResponse, bytes);
        reader.expect("version", &[VERSION], UNKNOWN)?;
        let [kind, flags, detail] = reader.array("header")?;
        let (id, address) = (reader.u64("ID")?, get_mapped(reader, "address")?.into());
        let content = match kind {
            STATUS => {
                let progress = Progress::ALL.get(usize::from(detail));
                Content::Status(*progress.ok_or(reader.error("status", UNKNOWN))?)
            }
            CR => Content::Congestion(CongestionReport {
                limit: reader.u32("limit")?,
                arrived: reader.u32("limit of what arrived")?,
            }),
            WANT => Content::Want(reader.u32("limit")?),
            NEED => Content::Need(Needs {
                round: reader.u32("round")?,
                missing: reader.u32("number of missing packets")?,
                chunk: reader.u32("chunk")?,
                is_last: detail != 0,
                bits: reader.rest().get(..CHUNK as usize / 8).unwrap_or(reader.rest()),
            }),
            _ => return Err(reader.error("kind", UNKNOWN)),
        };
        Ok(Self { id, address, is_relayed: flags & RELAYED != 0, content })
    }
}
