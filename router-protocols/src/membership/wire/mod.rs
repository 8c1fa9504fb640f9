//! IGMP (RFC 2236, RFC 3376) and MLD (RFC 2710, RFC 3810) on the wire. The two protocols differ in
//! little more than the length of an address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use bytes::BufMut;

use super::config::Timers;
use super::message::{Change, GroupRecord, Message, Query};
use super::version::{Parameters, ROBUSTNESS, Version};
use crate::address::{get_plain, put_plain};
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::old_membership::decode;
use crate::frame;
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

/// The type codes, addresses and units in which IGMP and MLD differ.
struct Dialect {
    format: Format,
    query: u8,
    /// The type of a report with source lists (IGMPv3, MLDv2).
    report: u8,
    /// The type of a report without source lists (IGMPv2, MLDv1).
    legacy_join: u8,
    /// The type of an IGMPv1 report.
    first_join: Option<u8>,
    legacy_leave: u8,
    /// The destination of general queries.
    all_hosts: IpAddr,
    /// The destination of leaves.
    all_routers: IpAddr,
    /// The destination of reports with source lists.
    report_routers: IpAddr,
    /// The unit of a query's maximum response code.
    unit: Duration,
    /// How many bits of a maximum response code are the mantissa, in the code's floating-point form.
    mantissa: u32,
}

const IGMP: Dialect = Dialect {
    format: Format::Igmp,
    query: 0x11,
    report: 0x22,
    legacy_join: 0x16,
    first_join: Some(0x12),
    legacy_leave: 0x17,
    all_hosts: IpAddr::V4(Ipv4Addr::new(224, 0, 0, 1)),
    all_routers: IpAddr::V4(Ipv4Addr::new(224, 0, 0, 2)),
    report_routers: IpAddr::V4(Ipv4Addr::new(224, 0, 0, 22)),
    unit: Duration::from_millis(100),
    mantissa: 4,
};

const MLD: Dialect = Dialect {
    format: Format::Mld,
    query: 130,
    report: 143,
    legacy_join: 131,
    first_join: None,
    legacy_leave: 132,
    all_hosts: IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1)),
    all_routers: IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2)),
    report_routers: IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16)),
    unit: Duration::from_millis(1),
    mantissa: 12,
};

/// The time that hosts have to answer an IGMPv1 query, which names no time itself.
const FIRST_RESPONSE_TIME: Duration = Duration::from_secs(10);
/// The bits of a query's flags that hold the querier's robustness variable (QRV).
const ROBUSTNESS_BITS: u8 = 0x07;
/// How many bits of a querier's query interval code (QQIC) are the mantissa.
const INTERVAL_MANTISSA: u32 = 4;
/// The most bytes of group records in one report. The rest of the MTU is left for tunnels.
const MAX_REPORT: usize = 1200;

fn dialect(is_ipv6: bool) -> &'static Dialect {
    if is_ipv6 { &MLD } else { &IGMP }
}

/// Reads the payload of an IP packet as MLD if `is_ipv6`, and otherwise as IGMP. The checksum is not
/// looked at; [`frame::parse`] does that.
///
/// ```text
/// IGMP query, join or leave:  | type | max response |  checksum  | group ...
/// MLD query, join or leave:   | type |      0       |  checksum  | max response (2) | 0 (2) | group ...
/// report with source lists:   | type |      0       |  checksum  | 0 (2) | count (2) | group records ...
/// ```
pub fn parse(bytes: &[u8], is_ipv6: bool) -> Result<Message, ParseError> {
    parse_packet(bytes, is_ipv6).map(|(message, _)| message)
}

/// Like [`parse`], and also returns what the packet says besides its message.
pub(crate) fn parse_packet(
    bytes: &[u8],
    is_ipv6: bool,
) -> Result<(Message, Parameters), ParseError> {
    let dialect = dialect(is_ipv6);
    let reader = &mut Reader::new(dialect.format, bytes);
    let [kind, code, _, _] = reader.array("header")?;
    if kind == dialect.report {
        let count = reader.u32("number of group records")? as u16;
        let records = (0..count).filter_map(|_| get_record(reader, is_ipv6).transpose());
        return Ok((Message::Report(records.collect::<Result<_, _>>()?), Parameters::default()));
    }
    let is_join = kind == dialect.legacy_join || Some(kind) == dialect.first_join;
    if !is_join && kind != dialect.query && kind != dialect.legacy_leave {
        return Err(reader.error("type", UNKNOWN));
    }
    let code = if is_ipv6 { reader.u32("maximum response code")? >> 16 } else { code.into() };
    let group = get_plain(reader, "group address", is_ipv6)?;
    let is_first =
        Some(kind) == dialect.first_join || kind == dialect.query && code == 0 && !is_ipv6;
    let older =
        Parameters::of(if is_first { Version::WithoutLeaves } else { Version::WithoutSources });
    if kind != dialect.query {
        return Ok((
            if is_join { Message::LegacyJoin(group) } else { Message::LegacyLeave(group) },
            older,
        ));
    }
    let group = Some(group).filter(|group| !group.is_unspecified());
    // Only the queries of IGMPv3 and MLDv2 go on after the group.
    if reader.rest().is_empty() {
        // The group field of an IGMPv1 query is unused (RFC 1112, appendix I).
        let (group, max_response) =
            if is_first { (None, FIRST_RESPONSE_TIME) } else { (group, dialect.unit * code) };
        return Ok((Message::Query(Query { group, max_response, legacy: true }), older));
    }
    let [flags, interval, _, _] = reader.array("querier's variables")?;
    let interval = Duration::from_secs(expand(interval.into(), INTERVAL_MANTISSA).into());
    let parameters = Parameters {
        version: Version::WithSources,
        robustness: Some(flags & ROBUSTNESS_BITS).filter(|&it| it != 0),
        query_interval: Some(interval).filter(|it| !it.is_zero()),
    };
    let max_response = dialect.unit * expand(code, dialect.mantissa);
    Ok((Message::Query(Query { group, max_response, legacy: false }), parameters))
}

/// The number that a time code stands for. A code with its top bit set is a float, whose `mantissa` has
/// this many bits: `| 1 | exponent (3 bits) | mantissa |`.
fn expand(code: u32, mantissa: u32) -> u32 {
    let one = 1 << mantissa;
    if code < 8 * one { code } else { (code % one + one) << (code / one % 8 + 3) }
}

/// The highest time code that stands for no more than `number`.
fn compress(number: u32, mantissa: u32) -> u32 {
    let one = 1 << mantissa;
    if number < 8 * one {
        return number;
    }
    let number = number.min(expand(16 * one - 1, mantissa));
    let exponent = number.ilog2() - mantissa - 3;
    (8 + exponent) * one + (number >> (exponent + 3)) % one
}

/// Reads one group record. A record of an unknown type is skipped, as RFC 3376 §4.2.12 asks.
///
/// ```text
/// | type | words of auxiliary data | number of sources (2) | group | sources ... | auxiliary data
/// ```
fn get_record(reader: &mut Reader<'_>, is_ipv6: bool) -> Result<Option<GroupRecord>, ParseError> {
    let [kind, auxiliary_words] = reader.array("group record")?;
    let count = reader.u16("number of sources")?;
    let group = get_plain(reader, "group address", is_ipv6)?;
    let sources = (0..count).map(|_| get_plain(reader, "source address", is_ipv6));
    let sources = sources.collect::<Result<_, _>>()?;
    reader.bytes("auxiliary data", 4 * usize::from(auxiliary_words))?;
    Ok(Change::numbered(kind).map(|change| GroupRecord { group, change, sources }))
}

/// The frames in which the host with the addresses `mac` and `from` sends `message`. They are IGMP
/// if `from` is IPv4, and MLD otherwise.
pub fn frames(message: &Message, mac: [u8; 6], from: IpAddr) -> Vec<Vec<u8>> {
    frames_with(message, Parameters::default(), mac, from)
}

/// Like [`frames`], with what the packets say besides their message.
pub(crate) fn frames_with(
    message: &Message,
    parameters: Parameters,
    mac: [u8; 6],
    from: IpAddr,
) -> Vec<Vec<u8>> {
    let packets = encode(message, parameters, from.is_ipv6()).into_iter();
    packets.filter_map(|(to, bytes)| frame::membership(mac, from, to, bytes)).collect()
}

/// The packets that carry `message`, each as its destination and its IP payload. The checksums are
/// left zero.
fn encode(message: &Message, parameters: Parameters, is_ipv6: bool) -> Vec<(IpAddr, Vec<u8>)> {
    let dialect = dialect(is_ipv6);
    let is_first = parameters.version == Version::WithoutLeaves;
    let about = |kind, code: u16, group| {
        let [high, low] = code.to_be_bytes();
        let mut bytes =
            if is_ipv6 { vec![kind, 0, 0, 0, high, low, 0, 0] } else { vec![kind, low, 0, 0] };
        put_plain(&mut bytes, group);
        bytes
    };
    match message {
        Message::Query(query) => {
            let units = (query.max_response.as_nanos() / dialect.unit.as_nanos()).max(1);
            let code = match u32::try_from(units).unwrap_or(u32::MAX) {
                _ if is_first => 0,
                units if query.legacy => units.min((16 << dialect.mantissa) - 1),
                units => compress(units, dialect.mantissa),
            } as u16;
            let mut bytes = about(
                dialect.query,
                code,
                query.group.unwrap_or(frame::unspecified(dialect.all_hosts)),
            );
            if !query.legacy {
                let interval =
                    parameters.query_interval.unwrap_or(Timers::default().query_interval);
                let seconds = interval.as_secs_f64().ceil() as u32;
                // Other routers must not expect a query sooner than it comes, so the code is rounded up.
                let code = compress(seconds.saturating_sub(1), INTERVAL_MANTISSA) + 1;
                let robustness = parameters.robustness.unwrap_or(ROBUSTNESS);
                bytes.put_slice(&[robustness, code.min(255) as u8, 0, 0]);
            }
            vec![(query.group.unwrap_or(dialect.all_hosts), bytes)]
        }
        &Message::LegacyJoin(group) => {
            let kind = dialect.first_join.filter(|_| is_first).unwrap_or(dialect.legacy_join);
            vec![(group, about(kind, 0, group))]
        }
        &Message::LegacyLeave(group) => {
            vec![(dialect.all_routers, about(dialect.legacy_leave, 0, group))]
        }
        Message::Report(records) => {
            let packet = |(count, body): (u16, Vec<u8>)| {
                (
                    dialect.report_routers,
                    [&[dialect.report, 0, 0, 0, 0, 0][..], &count.to_be_bytes(), &body].concat(),
                )
            };
            pack(records).into_iter().map(packet).collect()
        }
    }
}

/// The bytes of `record`, as several records if its sources do not fit one report (RFC 3376 §4.2.16).
fn encode_record(GroupRecord { group, change, sources }: &GroupRecord) -> Vec<Vec<u8>> {
    let width = if group.is_ipv6() { 16 } else { 4 };
    let sources = Vec::from_iter(sources);
    let mut parts = sources.chunks((MAX_REPORT - 4) / width - 1);
    let encode = |change: Change, sources: &[&IpAddr]| {
        let mut bytes = vec![change as u8, 0];
        bytes.put_u16(sources.len() as u16);
        [&group].into_iter().chain(sources).for_each(|&&address| put_plain(&mut bytes, address));
        bytes
    };
    let first = encode(*change, parts.next().unwrap_or_default());
    let further = match change {
        // A second list would replace the first, so the rest is left out, and more is let through.
        Change::IsExclude | Change::ToExclude => return vec![first],
        Change::ToInclude => Change::Allow,
        _ => *change,
    };
    [first].into_iter().chain(parts.map(|part| encode(further, part))).collect()
}

/// Spreads `records` over as few reports as will hold them. Returns each report's number of
/// records, and the bytes of those records.
fn pack(records: &[GroupRecord]) -> Vec<(u16, Vec<u8>)> {
    let mut reports: Vec<(u16, Vec<u8>)> = Vec::new();
    for mut bytes in records.iter().flat_map(encode_record) {
        match reports.last_mut() {
            Some((count, body)) if body.len() + bytes.len() <= MAX_REPORT => {
                *count += 1;
                body.append(&mut bytes);
            }
            _ => reports.push((1, bytes)),
        }
    }
    reports
}

#[cfg(test)]
mod tests;
