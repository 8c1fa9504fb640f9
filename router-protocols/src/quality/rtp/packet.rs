//! RTP packets (RFC 3550) that carry H.264 (RFC 6184), and the SDP file that describes them.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use bytes::BufMut;
use router_common::quality::EXTENSION;

use crate::parse::{Format, ParseError, Reader};
use crate::quality::message::Statement;

/// The dynamic payload type that weir gives to H.264.
pub(crate) const PAYLOAD_TYPE: u8 = 96;
/// RTP's clock for video, in ticks a second.
pub(crate) const CLOCK: u32 = 90_000;
/// The length of the RTP header, with the extension that holds a statement.
pub const HEADER: usize = 36;
/// The most bytes of video in one packet. The rest of the MTU is left for tunnels.
pub const MAX_PAYLOAD: usize = 1300;
/// The NAL unit type of a fragmentation unit (RFC 6184 §5.8).
const FU_A: u8 = 28;
/// The values that the second byte has in RTCP, from a sender report to a BYE (RFC 5761 §4).
const RTCP_TYPES: RangeInclusive<u8> = 200..=203;

/// The RTP payloads that carry one NAL unit, which is given without its start code. A unit that is
/// too long for one packet is cut into fragmentation units.
///
/// ```text
///   FU indicator      FU header
/// +-+---+---------+ +-+-+-+---------+   F, NRI and type: from the unit's own header
/// |F|NRI|   28    | |S|E|0|  type   |   S: the first fragment
/// +-+---+---------+ +-+-+-+---------+   E: the last fragment
/// ```
pub fn payloads(unit: &[u8]) -> Vec<Vec<u8>> {
    let Some((header, body)) = unit.split_first().filter(|_| unit.len() > MAX_PAYLOAD) else {
        return vec![unit.into()];
    };
    let parts = body.len().div_ceil(MAX_PAYLOAD - 2);
    let fragment = |(index, part): (usize, &[u8])| {
        let edges = u8::from(index == 0) << 7 | u8::from(index + 1 == parts) << 6;
        [&[header & 0xe0 | FU_A, edges | header & 0x1f], part].concat()
    };
    body.chunks(MAX_PAYLOAD - 2).enumerate().map(fragment).collect()
}

/// The header of one RTP packet.
///
/// ```text
///  0               1               2               3
/// +---+-+-+-------+-+-------------+---------------+---------------+
/// |V=2|P|X|  CC   |M|payload type |        sequence number        |
/// +---+-+-+-------+-+-------------+-------------------------------+
/// |                           timestamp                           |
/// +---------------------------------------------------------------+
/// |                             SSRC                              |
/// +-------------------------------+-------------------------------+
/// |            0xbede             |      length in words: 5       |  \  only with a
/// +-------+-------+---------------+-------------------------------+   > statement, which
/// |  ID   |  15   |     statement (16 bytes), and 3 zeros ...     |  /  sets X
/// +-------+-------+-----------------------------------------------+
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The synchronisation source identifier, which names the stream.
    pub ssrc: u32,
    /// The sequence number, which counts the stream's packets.
    pub sequence: u16,
    /// The time of the packet's frame, in ticks of a 90 kHz clock.
    pub timestamp: u32,
    /// Whether the packet is the last of its frame (the marker bit).
    pub is_last: bool,
    /// The ID of an extension element, from 1 to 14, and the server's statement that it holds.
    pub statement: Option<(u8, Statement)>,
}

impl Header {
    /// The bytes of a packet with this header and `payload`.
    pub fn encode(&self, payload: &[u8]) -> Vec<u8> {
        self.encode_with_flags(0, payload)
    }

    /// The bytes of a packet whose statement also has these `flags` in its first byte.
    pub(crate) fn encode_with_flags(&self, flags: u8, payload: &[u8]) -> Vec<u8> {
        let mut out = vec![
            0x80 | u8::from(self.statement.is_some()) << 4,
            u8::from(self.is_last) << 7 | PAYLOAD_TYPE,
        ];
        out.put_u16(self.sequence);
        out.put_u32(self.timestamp);
        out.put_u32(self.ssrc);
        if let Some((id, statement)) = self.statement {
            out.put_u32(0xbede_0005);
            out.put_u8(id << 4 | (EXTENSION - 1) as u8);
            let mut value = statement.encode();
            value[0] |= flags;
            out.put_slice(&value);
            out.resize(HEADER, 0);
        }
        out.extend(payload);
        out
    }

    /// Reads the header of any RTP packet. A statement is found only in the first extension
    /// element, where [`Self::encode`] puts it.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut reader = Reader::new(Format::Rtp, bytes);
        let (first, second) = (reader.u8("version")?, reader.u8("payload type")?);
        if first >> 6 != 2 {
            return Err(reader.error("version", "is not 2"));
        }
        if RTCP_TYPES.contains(&second) {
            return Err(reader.error("payload type", "is that of RTCP"));
        }
        let sequence = reader.u16("sequence number")?;
        let (timestamp, ssrc) = (reader.u32("timestamp")?, reader.u32("SSRC")?);
        let statement = match reader.rest() {
            [0xbe, 0xde, _, _, element, value @ ..]
                if first & 0x1f == 0x10 && element & 0x0f == 0x0f =>
            {
                Statement::parse(value).ok().map(|statement| (element >> 4, statement))
            }
            _ => None,
        };
        Ok(Self { ssrc, sequence, timestamp, is_last: second & 0x80 != 0, statement })
    }
}

/// The SDP file (RFC 8866) with which a player receives what `source` sends to `destination`.
pub fn description(source: IpAddr, destination: SocketAddr, ttl: u8) -> String {
    let (address, port) = (destination.ip(), destination.port());
    let family = if address.is_ipv6() { "IP6" } else { "IP4" };
    let scope =
        if address.is_multicast() && address.is_ipv4() { format!("/{ttl}") } else { String::new() };
    format!(
        "v=0\r\no=- 0 0 IN {family} {source}\r\ns=weir video\r\nc=IN {family} {address}{scope}\r\nt=0 0\r\n\
         m=video {port} RTP/AVP {PAYLOAD_TYPE}\r\na=rtpmap:{PAYLOAD_TYPE} H264/{CLOCK}\r\n\
         a=fmtp:{PAYLOAD_TYPE} packetization-mode=1\r\n"
    )
}
