//! PGM packets (RFC 3208 §8 and §9), with PGMCC's options and weir's (docs/wire.md).

use std::net::IpAddr;

use bytes::{Buf, BufMut};
use router_common::checksum;
use router_common::priority::Mark;
use router_common::repair::pgm::{
    CHECKSUM, HEADER, IPV4, IPV6, KIND, MAX_LIST, flag, kind, option,
};
use router_common::repair::{Rtt, Sequence, Tsi};

use crate::Malformed;
use crate::address::{get_plain, put_plain};

const JOIN: u8 = 0x03;
const SYN: u8 = 0x0d;
const RST: u8 = 0x0f;
const PGMCC_DATA: u8 = 0x12;
const PGMCC_FEEDBACK: u8 = 0x13;
/// A poll's number, round and subtype, and the length of the fields after its path.
const OWN_POLL: u64 = 0x5701;
const POLL_TIMING: usize = 12;

/// One packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// Its session.
    pub tsi: Tsi,
    /// The session's data-destination port.
    pub port: u16,
    /// What it is.
    pub body: Body<'a>,
    /// What else it says.
    pub options: Options,
}

/// The packet types that weir's controller and hosts read or write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// SPM.
    Path {
        /// Counts the SPMs.
        number: Sequence,
        /// The oldest packet that can be repaired.
        trail: Sequence,
        /// The newest that has been sent.
        lead: Sequence,
        /// Where NAKs go.
        path: IpAddr,
    },
    /// ODATA or RDATA.
    Data {
        /// Whether it is RDATA.
        is_repair: bool,
        /// Its number.
        number: Sequence,
        /// The oldest packet that can be repaired.
        trail: Sequence,
        /// The application's bytes.
        payload: &'a [u8],
    },
    /// NAK.
    Nak(List),
    /// NCF.
    Confirmation(List),
    /// SPMR.
    PathRequest,
    /// POLR, which stock peers ignore. With [`Options::timing`], it is a probe or the answer to one.
    Probe,
    /// POLL, of a kind that stock peers do not answer: what a file's sender offers.
    Poll(&'a [u8]),
    /// POLR with data: what is said to a file's sender.
    Response(&'a [u8]),
    /// PGMCC's ACK.
    Ack {
        /// The newest packet that has come.
        newest: Sequence,
        /// Which of the 32 up to it have come, that one in the lowest bit.
        received: u32,
    },
}

/// What a NAK asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct List {
    /// From one to [`MAX_LIST`] packets.
    pub numbers: Vec<Sequence>,
    /// The session's sender.
    pub source: IpAddr,
    /// Its group.
    pub group: IpAddr,
}

/// The options that weir knows. Others are skipped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// weir's own, for round trips.
    pub timing: Option<Timing>,
    /// weir's own, for priorities.
    pub mark: Option<Mark>,
    /// The session's first packet (OPT_JOIN).
    pub first: Option<Sequence>,
    /// The session is starting (OPT_SYN).
    pub is_start: bool,
    /// The source has sent its last packet (OPT_FIN).
    pub is_final: bool,
    /// The source has given up (OPT_RST).
    pub is_reset: bool,
    /// On data: who is to acknowledge it, or anybody if the address is zero. On feedback: who
    /// sent it.
    pub congestion: Option<Congestion>,
}

/// The RTT option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// [`option::FROM_ROUTER`] and [`option::ANSWER`].
    pub flags: u8,
    /// Who asked.
    pub id: u32,
    /// When, in microseconds on its own clock.
    pub timestamp: u32,
    /// On the way up, the asker's upRTT; on the way down, supRTT.
    pub link: Rtt,
    /// On the way down, the srcRTT of the node that it comes from.
    pub source: Rtt,
}

/// PGMCC's option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Congestion {
    /// The source's clock in milliseconds. Feedback adds the time for which it was held.
    pub timestamp: u32,
    /// In feedback, the part of the packets that are lost, of 65,536.
    pub loss: u16,
    /// A receiver.
    pub address: IpAddr,
}

impl Body<'_> {
    fn kind(&self) -> u8 {
        match self {
            Self::Path { .. } => kind::SPM,
            Self::Data { is_repair: false, .. } => kind::ODATA,
            Self::Data { is_repair: true, .. } => kind::RDATA,
            Self::Nak(_) => kind::NAK,
            Self::Confirmation(_) => kind::NCF,
            Self::PathRequest => kind::SPMR,
            Self::Poll(_) => kind::POLL,
            Self::Probe | Self::Response(_) => kind::POLR,
            Self::Ack { .. } => kind::ACK,
        }
    }
}

impl<'a> Packet<'a> {
    /// The bytes from PGM's header on.
    pub fn encode(&self) -> Vec<u8> {
        let (kind, payload, more) = match &self.body {
            Body::Data { payload, .. } | Body::Poll(payload) | Body::Response(payload) => {
                (self.body.kind(), *payload, &[][..])
            }
            Body::Nak(list) | Body::Confirmation(list) => {
                (self.body.kind(), &[][..], list.numbers.get(1..).unwrap_or_default())
            }
            body => (body.kind(), &[][..], &[][..]),
        };
        let options = self.options.encode(kind, more);
        let mut out = Vec::with_capacity(HEADER + 20 + options.len() + payload.len());
        let (from, to) = swap_if(kind::is_feedback(kind), (self.tsi.port, self.port));
        out.put_u16(from);
        out.put_u16(to);
        out.put_u8(kind);
        let significant = if more.is_empty() { 0 } else { flag::NETWORK };
        out.put_u8(if options.is_empty() { 0 } else { flag::OPTIONS | significant });
        out.put_u16(0);
        out.put_slice(&self.tsi.id);
        out.put_u16(payload.len() as u16);
        match &self.body {
            Body::Path { number, trail, lead, path } => {
                put_numbers(&mut out, &[*number, *trail, *lead]);
                put_address(&mut out, 0, *path);
            }
            Body::Data { number, trail, .. } => put_numbers(&mut out, &[*number, *trail]),
            Body::Nak(list) | Body::Confirmation(list) => {
                put_numbers(&mut out, &[list.numbers.first().copied().unwrap_or_default()]);
                put_address(&mut out, 0, list.source);
                put_address(&mut out, 0, list.group);
            }
            Body::PathRequest => {}
            Body::Poll(_) => {
                out.put_u64(OWN_POLL);
                put_address(&mut out, 0, std::net::Ipv4Addr::UNSPECIFIED.into());
                out.put_bytes(0, POLL_TIMING);
            }
            Body::Probe | Body::Response(_) => out.put_u64(0),
            Body::Ack { newest, received } => {
                put_numbers(&mut out, &[*newest, Sequence(*received)]);
            }
        }
        out.extend(options);
        out.extend(payload);
        seal(&mut out);
        out
    }

    /// Reads a packet. Parity, and types other than those of [`Body`], count as malformed.
    pub fn decode(whole: &'a [u8]) -> Result<Self, Malformed> {
        let mut bytes = whole;
        let ports = (bytes.try_get_u16()?, bytes.try_get_u16()?);
        let (kind, flags, sum) = (bytes.try_get_u8()?, bytes.try_get_u8()?, bytes.try_get_u16()?);
        let mut id = [0; 6];
        bytes.try_copy_to_slice(&mut id)?;
        let payload_length = bytes.try_get_u16()?.into();
        let is_data = matches!(kind, kind::ODATA | kind::RDATA);
        let is_intact = if sum == 0 { !is_data } else { checksum::of(whole) == 0 };
        if !is_intact || flags & flag::PARITY != 0 {
            return Err(Malformed);
        }
        let (mut bytes, payload) =
            bytes.split_at(bytes.len().checked_sub(payload_length).ok_or(Malformed)?);
        let mut body = decode_body(kind, &mut bytes, payload)?;
        let mut options = Options::default();
        if flags & flag::OPTIONS != 0 {
            let more = options.decode(bytes)?;
            if let Body::Nak(list) | Body::Confirmation(list) = &mut body {
                list.numbers.extend(more);
            }
        }
        let (source_port, port) = swap_if(kind::is_feedback(kind), ports);
        Ok(Self { tsi: Tsi { id, port: source_port }, port, body, options })
    }
}

fn decode_body<'a>(kind: u8, bytes: &mut &[u8], payload: &'a [u8]) -> Result<Body<'a>, Malformed> {
    let number = |bytes: &mut &[u8]| bytes.try_get_u32().map(Sequence);
    let list = |bytes: &mut &[u8]| -> Result<List, Malformed> {
        let numbers = vec![number(bytes)?];
        Ok(List { numbers, source: get_address(bytes)?.1, group: get_address(bytes)?.1 })
    };
    Ok(match kind {
        kind::SPM => Body::Path {
            number: number(bytes)?,
            trail: number(bytes)?,
            lead: number(bytes)?,
            path: get_address(bytes)?.1,
        },
        kind::ODATA | kind::RDATA => {
            let is_repair = kind == kind::RDATA;
            Body::Data { is_repair, number: number(bytes)?, trail: number(bytes)?, payload }
        }
        kind::NAK => Body::Nak(list(bytes)?),
        kind::NCF => Body::Confirmation(list(bytes)?),
        kind::SPMR => Body::PathRequest,
        kind::POLL if bytes.try_get_u64()? == OWN_POLL => {
            get_address(bytes)?;
            bytes.try_copy_to_slice(&mut [0; POLL_TIMING])?;
            Body::Poll(payload)
        }
        kind::POLR => bytes
            .try_get_u64()
            .map(|_| if payload.is_empty() { Body::Probe } else { Body::Response(payload) })?,
        kind::ACK => Body::Ack { newest: number(bytes)?, received: bytes.try_get_u32()? },
        _ => return Err(Malformed),
    })
}

impl Options {
    fn encode(&self, kind: u8, more: &[Sequence]) -> Vec<u8> {
        let (mut out, mut last) = (Vec::new(), 0);
        let mut put = |kind: u8, flags: u8, value: &dyn Fn(&mut Vec<u8>)| {
            if out.is_empty() {
                out.extend([option::LENGTH, 4, 0, 0]);
            }
            last = out.len();
            out.extend([kind, 0, 0, flags]);
            value(&mut out);
            let total = out.len() as u16;
            out[last + 1] = (out.len() - last) as u8;
            out[2..4].copy_from_slice(&total.to_be_bytes());
        };
        if let Some(Timing { flags, id, timestamp, link, source }) = self.timing {
            put(option::RTT, flags, &|out| {
                put_numbers(out, &[id, timestamp, link.0, source.0].map(Sequence));
            });
        }
        if let Some(mark) = self.mark {
            put(option::PRIORITY, 0, &|out| {
                put_numbers(out, &bytemuck::cast::<_, [Sequence; 7]>(mark));
            });
        }
        if !more.is_empty() {
            put(option::NAK_LIST, 0, &|out| {
                put_numbers(out, &more[..more.len().min(MAX_LIST - 1)]);
            });
        }
        if let Some(first) = self.first {
            put(JOIN, 0, &|out| out.put_u32(first.0));
        }
        if let Some(Congestion { timestamp, loss, address }) = self.congestion {
            put(if kind::is_feedback(kind) { PGMCC_FEEDBACK } else { PGMCC_DATA }, 0, &|out| {
                out.put_u32(timestamp);
                put_address(out, loss, address);
            });
        }
        for (kind, is_set) in
            [(SYN, self.is_start), (option::FIN, self.is_final), (RST, self.is_reset)]
        {
            if is_set {
                put(kind, 0, &|_| {});
            }
        }
        if let Some(kind) = out.get_mut(last) {
            *kind |= option::END;
        }
        out
    }

    /// Reads the options that fill `bytes`, and returns the numbers in their list.
    fn decode(&mut self, bytes: &[u8]) -> Result<Vec<Sequence>, Malformed> {
        let [option::LENGTH, 4, high, low, rest @ ..] = bytes else { return Err(Malformed) };
        if usize::from(u16::from_be_bytes([*high, *low])) != bytes.len() {
            return Err(Malformed);
        }
        let (mut rest, mut more) = (rest, Vec::new());
        while let [kind, length @ 4..=255, _, flags, ..] = *rest {
            let value = &mut rest.get(4..length.into()).ok_or(Malformed)?;
            match kind & !option::END {
                option::RTT => {
                    let (id, timestamp) = (value.try_get_u32()?, value.try_get_u32()?);
                    let (link, source) = (Rtt(value.try_get_u32()?), Rtt(value.try_get_u32()?));
                    self.timing = Some(Timing { flags, id, timestamp, link, source });
                }
                option::PRIORITY => {
                    let mut words = [0; 7];
                    words
                        .iter_mut()
                        .try_for_each(|word| value.try_get_u32().map(|it| *word = it))?;
                    self.mark = Some(bytemuck::cast(words));
                }
                option::NAK_LIST => {
                    more = std::iter::from_fn(|| value.try_get_u32().ok().map(Sequence)).collect();
                }
                JOIN => self.first = Some(Sequence(value.try_get_u32()?)),
                PGMCC_DATA | PGMCC_FEEDBACK => {
                    let timestamp = value.try_get_u32()?;
                    let congestion = |(loss, address)| Congestion { timestamp, loss, address };
                    self.congestion = get_address(value).ok().map(congestion);
                }
                SYN => self.is_start = true,
                option::FIN => self.is_final = true,
                RST => self.is_reset = true,
                _ => {}
            }
            rest = &rest[length.into()..];
            if kind & option::END != 0 {
                return Ok(more);
            }
        }
        Err(Malformed)
    }
}

/// The repair for a data packet that [`Packet::decode`] has accepted, with all its options.
pub(super) fn repair_of(data: &[u8], trail: Sequence) -> Vec<u8> {
    let mut out = data.to_vec();
    out[KIND] = kind::RDATA;
    out[HEADER + 4..HEADER + 8].copy_from_slice(&trail.0.to_be_bytes());
    seal(&mut out);
    out
}

fn seal(packet: &mut [u8]) {
    packet[CHECKSUM..CHECKSUM + 2].fill(0);
    let sum = checksum::nonzero(checksum::of(packet));
    packet[CHECKSUM..CHECKSUM + 2].copy_from_slice(&sum.to_be_bytes());
}

fn swap_if(swap: bool, (a, b): (u16, u16)) -> (u16, u16) {
    if swap { (b, a) } else { (a, b) }
}

fn put_numbers(out: &mut Vec<u8>, numbers: &[Sequence]) {
    numbers.iter().for_each(|number| out.put_u32(number.0));
}

/// An address has its family before it, and then two bytes that only PGMCC uses.
fn put_address(out: &mut Vec<u8>, extra: u16, address: IpAddr) {
    out.put_u16(if address.is_ipv6() { IPV6 } else { IPV4 });
    out.put_u16(extra);
    put_plain(out, address);
}

fn get_address(bytes: &mut &[u8]) -> Result<(u16, IpAddr), Malformed> {
    let family @ (IPV4 | IPV6) = bytes.try_get_u16()? else { return Err(Malformed) };
    Ok((bytes.try_get_u16()?, get_plain(bytes, family == IPV6)?))
}
