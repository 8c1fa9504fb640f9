//! The responses of receivers and routers to a sender (docs/wire.md), which travel in PGM POLRs.

use std::net::IpAddr;
use std::time::Duration;

use bytes::BufMut;
use router_common::priority::CHUNK;
use router_common::repair::Tsi;

use super::failure::Failure;
use crate::address::{get_mapped, put_mapped};
use crate::parse::{Format, ParseError, Reader, UNKNOWN};
use crate::repair::packet::{Body, Options, Packet};

const VERSION: u8 = 1;
const STATUS: u8 = 1;
const CR: u8 = 2;
const WANT: u8 = 3;
const NEED: u8 = 4;
/// The flag of a response that a weir has passed on.
const RELAYED: u8 = 1;
/// The flag of a status whose author waits to be greeted.
const UNGREETED: u8 = 1;
/// How often a receiver or a router tells the node above that it is still there.
pub(super) const REFRESH: Duration = Duration::from_millis(400);
/// How long a receiver or a router counts as present after its last response.
pub(super) const LIFETIME: Duration = Duration::from_secs(3);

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
/// every kind:     | version | kind | flags | detail | ID (8) | address (16) |
/// STATUS goes on: | packets held (4) | failure | flags |
/// CR goes on:     | limit (4) | limit of what arrived (4) |
/// WANT goes on:   | limit (4) |
/// NEED goes on:   | round (4) | missing packets (4) | chunk (4) | bits ...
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
    Status(Status),
    /// A receiver is losing packets to congestion or overflow (the paper's CR).
    Congestion(CongestionReport),
    /// A router asks for the highest limit that any of its branches has (the paper's Max_rate).
    Want(u32),
    /// A receiver answers a poll with the packets that it lacks.
    Need(Needs<'a>),
}

/// What a receiver says of itself. Release 0.1.0 sends and relays only the `progress`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Status {
    pub(super) progress: Progress,
    /// How many packets the receiver already had when it first heard this sender.
    pub(super) held: u32,
    /// Why the receiver has given up, if it has.
    pub(super) failure: Option<Failure>,
    /// Whether the receiver has a key, and waits for an offer that names it.
    pub(super) is_ungreeted: bool,
}

impl From<Progress> for Status {
    fn from(progress: Progress) -> Self {
        Self { progress, held: 0, failure: None, is_ungreeted: false }
    }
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
            Content::Status(status) => (STATUS, status.progress as u8),
            Content::Congestion(_) => (CR, 0),
            Content::Want(_) => (WANT, 0),
            Content::Need(needs) => (NEED, needs.is_last.into()),
        };
        let mut out = vec![VERSION, kind, if self.is_relayed { RELAYED } else { 0 }, detail];
        out.put_u64(self.id);
        put_mapped(&mut out, self.address.into());
        match self.content {
            Content::Status(Status { held, failure, is_ungreeted, .. }) => {
                out.put_u32(held);
                out.put_u8(failure.map_or(0, |failure| failure as u8));
                out.put_u8(if is_ungreeted { UNGREETED } else { 0 });
            }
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

    /// The PGM packet that carries the response in the session `tsi`, whose data go to `port`.
    pub(super) fn in_packet(&self, tsi: Tsi, port: u16) -> Vec<u8> {
        Packet { tsi, port, body: Body::Polr(&self.encode()), options: Options::default() }.encode()
    }

    /// The response in the PGM packet `bytes`, if that holds one for the session `tsi`.
    pub(super) fn of_packet(bytes: &'a [u8], tsi: Tsi) -> Option<Self> {
        match Packet::parse(bytes) {
            Ok(Packet { tsi: its, body: Body::Polr(payload), .. }) if its == tsi => {
                Self::parse(payload).ok()
            }
            _ => None,
        }
    }

    pub(super) fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let reader = &mut Reader::new(Format::FileResponse, bytes);
        reader.expect("version", &[VERSION], UNKNOWN)?;
        let [kind, flags, detail] = reader.array("header")?;
        let (id, address) = (reader.u64("ID")?, get_mapped(reader, "address")?.into());
        let content = match kind {
            STATUS => {
                let progress = Progress::ALL.get(usize::from(detail));
                let mut status = Status::from(*progress.ok_or(reader.error("status", UNKNOWN))?);
                if !reader.rest().is_empty() {
                    status.held = reader.u32("packets held")?;
                    status.failure = Failure::from_code(reader.u8("failure")?);
                    status.is_ungreeted = reader.u8("status flags")? & UNGREETED != 0;
                }
                Content::Status(status)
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
