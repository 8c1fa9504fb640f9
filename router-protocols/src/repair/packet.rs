//! The packets of PGM, Pragmatic General Multicast (RFC 3208 §8).
//!
//! Every packet starts with this header. The fields of its type follow, then its options, and last
//! its payload, which the RFC calls the TSDU.
//!
//! ```text
//!  0               1               2               3
//! +---------------+---------------+---------------+---------------+
//! |          source port          |       destination port        |
//! +---------------+---------------+-------------------------------+
//! |     type      | option flags  |           checksum            |
//! +---------------+---------------+-------------------------------+
//! |                       global source ID ...                    |
//! +-------------------------------+-------------------------------+
//! |     ... global source ID      |          TSDU length          |
//! +-------------------------------+-------------------------------+
//! ```

use std::net::{IpAddr, Ipv4Addr};

use bytes::BufMut;
use router_common::repair::{Sequence, Tsi};
use router_common::wire::checksum;
use router_common::wire::pgm::{CHECKSUM, HEADER, KIND, flag, kind};

use super::nla::Nla;
pub use super::options::{Congestion, Options, Timing};
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

/// The first 8 bytes of weir's POLL: sequence number 0, round 0, and a private subtype.
const OWN_POLL: u64 = 0x5701;
/// The length of a POLL's back-off interval, random string and matching mask. weir sends zeros.
const POLL_TIMING: usize = 12;

/// One PGM packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// The transport session identifier (TSI), which names the session of the packet.
    pub tsi: Tsi,
    /// The session's data-destination port.
    pub port: u16,
    /// The packet's type, with the fields and the payload of that type.
    pub body: Body<'a>,
    /// The options that the packet carries.
    pub options: Options,
}

/// The types of PGM packet that weir's controller and hosts read or write.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Body<'a> {
    /// A source path message (SPM). It tells receivers which packets exist, and where to send NAKs.
    Spm {
        /// The SPM's own sequence number, which is counted apart from those of data.
        number: Sequence,
        /// The trailing edge of the transmit window: the oldest packet that can be repaired.
        trail: Sequence,
        /// The leading edge of the transmit window: the newest packet that has been sent.
        lead: Sequence,
        /// The address to send NAKs to: that of the last PGM router on the way, or of the source.
        path: IpAddr,
    },
    /// Original data (ODATA), or repair data (RDATA), which repeats a packet that was lost.
    Data {
        /// Whether the packet is RDATA.
        is_repair: bool,
        /// The sequence number of the data.
        number: Sequence,
        /// The trailing edge of the transmit window: the oldest packet that can be repaired.
        trail: Sequence,
        /// The application's bytes.
        payload: &'a [u8],
    },
    /// A negative acknowledgement (NAK), which asks the node above for lost packets.
    Nak(NakList),
    /// A NAK confirmation (NCF). It is multicast, so that other receivers hold back the same NAK.
    Ncf(NakList),
    /// An SPM request (SPMR), sent by a node that does not know yet where its NAKs go.
    Spmr,
    /// A poll response (POLR) without payload, which stock peers ignore. With
    /// [`Options::timing`], it is a probe for the round-trip time or the answer to one.
    Probe,
    /// A POLL of a private subtype, which stock peers do not answer. Its payload offers a file, or
    /// calls the roll of a stream's receivers.
    Poll(&'a [u8]),
    /// A poll response (POLR) with a payload, in which a receiver reports to the node above.
    Polr(&'a [u8]),
    /// An acknowledgement of PGMCC, the congestion control for PGM.
    Ack {
        /// The newest packet that has arrived.
        newest: Sequence,
        /// A bit for each of the 32 packets up to `newest`, set if it has arrived. The lowest bit
        /// stands for `newest`.
        received: u32,
    },
}

/// The packets that a NAK asks for, or that an NCF confirms.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NakList {
    /// The sequence numbers of 1 to 63 packets. All but the first travel in OPT_NAK_LIST.
    pub numbers: Vec<Sequence>,
    /// The address of the session's sender.
    pub source: IpAddr,
    /// The address of the session's group.
    pub group: IpAddr,
}

impl<'a> Packet<'a> {
    /// The packet's bytes, from PGM's header on.
    pub fn encode(&self) -> Vec<u8> {
        let (kind, payload) = (self.body.kind(), self.body.payload());
        let further_naks = match &self.body {
            Body::Nak(list) | Body::Ncf(list) => list.numbers.get(1..).unwrap_or_default(),
            _ => &[],
        };
        let options = self.options.encode(kind, further_naks);
        let mut out = Vec::with_capacity(HEADER + 20 + options.len() + payload.len());
        // Packets that travel towards the source have their ports the other way round.
        let is_feedback = kind::is_feedback(kind);
        out.put_u16(if is_feedback { self.port } else { self.tsi.port });
        out.put_u16(if is_feedback { self.tsi.port } else { self.port });
        out.put_u8(kind);
        let significant = if further_naks.is_empty() { 0 } else { flag::NETWORK };
        out.put_u8(if options.is_empty() { 0 } else { flag::OPTIONS | significant });
        out.put_u16(0);
        out.put_slice(&self.tsi.id);
        out.put_u16(payload.len() as u16);
        self.body.put_fields(&mut out);
        out.extend(options);
        out.extend(payload);
        put_checksum(&mut out);
        out
    }

    /// Reads a packet, from PGM's header on.
    ///
    /// # Errors
    ///
    /// Besides damaged packets, this refuses parity packets and the types that [`Body`] lacks.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let mut reader = Reader::new(Format::Pgm, bytes);
        let (from, to) = (reader.u16("source port")?, reader.u16("destination port")?);
        let (kind, flags) = (reader.u8("type")?, reader.u8("option flags")?);
        let has_checksum = reader.u16("checksum")? != 0;
        let id = reader.array("global source ID")?;
        let payload_length = reader.u16("TSDU length")?.into();
        if has_checksum && checksum::of(bytes) != 0 {
            return Err(reader.error("checksum", "does not match the content"));
        }
        if !has_checksum && matches!(kind, kind::ODATA | kind::RDATA) {
            return Err(reader.error("checksum", "is left out, which data may not do"));
        }
        if flags & flag::PARITY != 0 {
            return Err(reader.error("option flags", "mark parity, which weir does not decode"));
        }
        let Some(fields_length) = reader.rest().len().checked_sub(payload_length) else {
            return Err(reader.error("TSDU length", "is more than the packet holds"));
        };
        let (fields, payload) = reader.rest().split_at(fields_length);
        let mut reader = Reader::new(Format::Pgm, fields);
        let mut body = Body::parse(kind, &mut reader, payload)?;
        let mut options = Options::default();
        if flags & flag::OPTIONS != 0 {
            let further_naks = options.read(reader)?;
            if let Body::Nak(list) | Body::Ncf(list) = &mut body {
                list.numbers.extend(further_naks);
            }
        }
        let (source_port, port) = if kind::is_feedback(kind) { (to, from) } else { (from, to) };
        Ok(Self { tsi: Tsi { id, port: source_port }, port, body, options })
    }
}

impl<'a> Body<'a> {
    /// The value of the header's type field.
    fn kind(&self) -> u8 {
        match self {
            Self::Spm { .. } => kind::SPM,
            Self::Data { is_repair: false, .. } => kind::ODATA,
            Self::Data { is_repair: true, .. } => kind::RDATA,
            Self::Nak(_) => kind::NAK,
            Self::Ncf(_) => kind::NCF,
            Self::Spmr => kind::SPMR,
            Self::Poll(_) => kind::POLL,
            Self::Probe | Self::Polr(_) => kind::POLR,
            Self::Ack { .. } => kind::ACK,
        }
    }

    fn payload(&self) -> &'a [u8] {
        match self {
            Self::Data { payload, .. } | Self::Poll(payload) | Self::Polr(payload) => payload,
            _ => &[],
        }
    }

    /// Appends the fields that lie between the header and the options.
    fn put_fields(&self, out: &mut Vec<u8>) {
        match self {
            Self::Spm { number, trail, lead, path } => {
                [number, trail, lead].into_iter().for_each(|number| out.put_u32(number.0));
                Nla::of(*path).put(out);
            }
            Self::Data { number, trail, .. } => {
                out.put_u32(number.0);
                out.put_u32(trail.0);
            }
            Self::Nak(list) | Self::Ncf(list) => {
                out.put_u32(list.numbers.first().copied().unwrap_or_default().0);
                Nla::of(list.source).put(out);
                Nla::of(list.group).put(out);
            }
            Self::Spmr => {}
            Self::Poll(_) => {
                out.put_u64(OWN_POLL);
                Nla::of(Ipv4Addr::UNSPECIFIED.into()).put(out);
                out.put_bytes(0, POLL_TIMING);
            }
            Self::Probe | Self::Polr(_) => out.put_u64(0),
            Self::Ack { newest, received } => {
                out.put_u32(newest.0);
                out.put_u32(*received);
            }
        }
    }

    /// Reads the fields that a packet of type `kind` has between its header and its options.
    fn parse(kind: u8, reader: &mut Reader<'_>, payload: &'a [u8]) -> Result<Self, ParseError> {
        Ok(match kind {
            kind::SPM => Self::Spm {
                number: Sequence(reader.u32("SPM sequence number")?),
                trail: Sequence(reader.u32("trailing edge")?),
                lead: Sequence(reader.u32("leading edge")?),
                path: Nla::parse(reader, "path NLA")?.address,
            },
            kind::ODATA | kind::RDATA => Self::Data {
                is_repair: kind == kind::RDATA,
                number: Sequence(reader.u32("data sequence number")?),
                trail: Sequence(reader.u32("trailing edge")?),
                payload,
            },
            kind::NAK => Self::Nak(NakList::parse(reader)?),
            kind::NCF => Self::Ncf(NakList::parse(reader)?),
            kind::SPMR => Self::Spmr,
            kind::POLL => {
                reader.expect("POLL subtype", &OWN_POLL.to_be_bytes(), "is not weir's own")?;
                Nla::parse(reader, "path NLA")?;
                reader.bytes("POLL timing", POLL_TIMING)?;
                Self::Poll(payload)
            }
            kind::POLR => {
                reader.u64("POLR sequence number and round")?;
                if payload.is_empty() { Self::Probe } else { Self::Polr(payload) }
            }
            kind::ACK => Self::Ack {
                newest: Sequence(reader.u32("ACK sequence number")?),
                received: reader.u32("ACK bitmap")?,
            },
            _ => return Err(reader.error("type", UNKNOWN)),
        })
    }
}

impl NakList {
    /// Reads the fixed fields of a NAK or an NCF, which name the first packet only.
    fn parse(reader: &mut Reader<'_>) -> Result<Self, ParseError> {
        Ok(Self {
            numbers: vec![Sequence(reader.u32("requested sequence number")?)],
            source: Nla::parse(reader, "source NLA")?.address,
            group: Nla::parse(reader, "group NLA")?.address,
        })
    }
}

/// Turns a data packet that [`Packet::parse`] has accepted into RDATA with the trailing edge
/// `trail`. All options are kept, those that weir does not know included.
pub(super) fn repair_of(data: &[u8], trail: Sequence) -> Vec<u8> {
    let mut out = data.to_vec();
    out[KIND] = kind::RDATA;
    out[HEADER + 4..HEADER + 8].copy_from_slice(&trail.0.to_be_bytes());
    put_checksum(&mut out);
    out
}

fn put_checksum(packet: &mut [u8]) {
    packet[CHECKSUM..CHECKSUM + 2].fill(0);
    let sum = checksum::nonzero(checksum::of(packet));
    packet[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum.to_be_bytes());
}
