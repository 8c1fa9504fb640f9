//! The bytes of the packets of `ordered`, as they lie inside the group's envelope. docs/wire.md lists
//! their fields. Those that release 0.1.0 lacks come last in each packet, where it ignores them.

use bytes::{BufMut, Bytes};

use super::limits::MAX_PART;
use super::log::{Entry, Head, Message, Ruling};
use super::packet::{Ack, Commit, Data, Grant, HIGHEST, Packet, Reply, Request};
use super::report::{LossCount, LossReport};
use super::revision::Revision;
use super::sequence::Round;
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

/// The bit of a message's length that says that further parts follow.
const NOT_LAST: u16 = 0x8000;
/// The bit of a message's length that says that earlier parts have gone before.
const NOT_FIRST: u16 = 0x4000;

/// The values of the first byte of a packet, which gives its type.
mod kind {
    pub(super) const REQUEST: u8 = 1;
    pub(super) const GRANT: u8 = 2;
    pub(super) const DATA: u8 = 3;
    pub(super) const RECEIPT: u8 = 4;
    pub(super) const COMMIT: u8 = 5;
    pub(super) const ALIVE: u8 = 6;
    pub(super) const ACK: u8 = 7;
    pub(super) const REPLY: u8 = 8;
    pub(super) const NAK: u8 = 9;
    pub(super) const REPAIR: u8 = 10;
    pub(super) const PACKED: u8 = 11;
}

impl Packet {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Request(Request { member, request, count, timeout, is_backlogged }) => {
                put(out, &[kind::REQUEST, *count], &[*member, *request]);
                out.put_u16(timeout.as_millis() as u16);
                out.put_u8((*is_backlogged).into());
            }
            Self::Grant(Grant { member, request, first, count }) => {
                put(out, &[kind::GRANT, *count], &[*member, *request, *first]);
            }
            Self::Data(data @ Data { domain, number, after, serial, messages }) => {
                let kind = if messages.len() == 1 { kind::DATA } else { kind::PACKED };
                put(out, &[kind, *domain as u8], &[*number, *after, *serial, data.sender()]);
                messages.iter().for_each(|message| put_content(out, message));
            }
            Self::Receipt { serial, earlier } => {
                put(out, &[kind::RECEIPT], &[*serial]);
                out.put_u32(*earlier);
            }
            Self::Commit(Commit { domain, head, clock, runs }) => {
                put(out, &[kind::COMMIT, *domain as u8, runs.len() as u8], &head.words());
                out.put_u32(*clock);
                for (count, ruling) in runs {
                    put(out, &count.to_be_bytes(), &[ruling.word()]);
                }
                if head.open != head.end {
                    out.put_u64(head.open);
                }
            }
            Self::Alive { server } => put(out, &[kind::ALIVE, *server], &[]),
            Self::Ack(Ack { author, clock, needs, report, revision }) => {
                put(out, &[kind::ACK], &[*author, *clock]);
                put(out, &[], needs);
                put_report(out, report.as_ref());
                out.put_u8(*revision as u8);
            }
            Self::Reply(Reply { server, echo, domains, report, revision }) => {
                put(out, &[kind::REPLY, *server], &[*echo]);
                for (head, stable) in domains {
                    put(out, &[], &head.words());
                    out.put_u64(*stable);
                }
                put_report(out, report.as_ref());
                out.put_u8(*revision as u8);
                domains.iter().for_each(|(head, _)| out.put_u64(head.open));
            }
            Self::Nak { numbers, report } => {
                put(out, &[kind::NAK, numbers.len() as u8], &[]);
                numbers.iter().for_each(|&(domain, number)| put(out, &[domain as u8], &[number]));
                put_report(out, report.as_ref());
            }
            Self::Repair { domain, number, entry } => {
                put(out, &[kind::REPAIR, *domain as u8], &[*number]);
                put_entry(out, entry);
            }
        }
    }

    /// Reads a packet of a group that has so many `domains`. Every domain that the result names is
    /// one of them.
    pub(super) fn parse(bytes: &[u8], domains: usize) -> Result<Self, ParseError> {
        let reader = &mut Reader::new(Format::Ordered, bytes);
        Ok(match reader.u8("type")? {
            kind::REQUEST => Self::Request(Request {
                count: reader.u8("count")?,
                member: reader.u64("member")?,
                request: get_number(reader, "request")?,
                timeout: reader.millis("timeout")?,
                is_backlogged: reader.u8("backlog").is_ok_and(|byte| byte != 0),
            }),
            kind::GRANT => Self::Grant(Grant {
                count: reader.u8("count")?,
                member: reader.u64("member")?,
                request: get_number(reader, "request")?,
                first: get_number(reader, "first number")?,
            }),
            kind @ (kind::DATA | kind::PACKED) => {
                Self::Data(get_data(reader, domains, kind == kind::PACKED)?)
            }
            kind::RECEIPT => Self::Receipt {
                serial: get_number(reader, "serial")?,
                earlier: reader.u32("earlier serials")?,
            },
            kind::COMMIT => {
                let (domain, runs) = (get_domain(reader, domains)?, reader.u8("count of runs")?);
                let (mut head, clock) = (get_head(reader)?, reader.u32("clock")?);
                let runs =
                    list(runs.into(), || Ok((reader.u16("run length")?, get_ruling(reader)?)))?;
                get_open(reader, &mut head)?;
                Self::Commit(Commit { domain, head, clock, runs })
            }
            kind::ALIVE => Self::Alive { server: reader.u8("server")? },
            kind::ACK => Self::Ack(Ack {
                author: reader.u64("author")?,
                clock: reader.u64("clock")?,
                needs: list(domains, || get_number(reader, "lowest number needed"))?,
                report: get_report(reader, domains)?,
                revision: get_revision(reader),
            }),
            kind::REPLY => {
                let mut reply = Reply {
                    server: reader.u8("server")?,
                    echo: reader.u64("echo")?,
                    domains: list(domains, || {
                        Ok((get_head(reader)?, get_number(reader, "lowest number needed")?))
                    })?,
                    report: get_report(reader, domains)?,
                    revision: get_revision(reader),
                };
                reply.domains.iter_mut().try_for_each(|(head, _)| get_open(reader, head))?;
                Self::Reply(reply)
            }
            kind::NAK => {
                let count = reader.u8("count")?.into();
                let numbers = list(count, || {
                    Ok((get_domain(reader, domains)?, get_number(reader, "number")?))
                })?;
                Self::Nak { numbers, report: get_report(reader, domains)? }
            }
            kind::REPAIR => Self::Repair {
                domain: get_domain(reader, domains)?,
                number: get_number(reader, "number")?,
                entry: get_entry(reader)?,
            },
            _ => return Err(reader.error("type", UNKNOWN)),
        })
    }
}

impl Head {
    /// The fields of the head that every revision has, in their order on the wire.
    fn words(self) -> [u64; 3] {
        [self.trail, self.end, self.horizon.0]
    }
}

impl Ruling {
    /// The ruling as the wire has it: the round, or zero for a void number.
    fn word(self) -> u64 {
        match self {
            Self::Void => 0,
            Self::Kept(round) => round.0,
        }
    }
}

/// Appends `bytes`, and then each of `words` in 8 bytes.
pub(super) fn put(out: &mut Vec<u8>, bytes: &[u8], words: &[u64]) {
    out.put_slice(bytes);
    words.iter().for_each(|&word| out.put_u64(word));
}

/// Appends all of a message but its sender.
fn put_content(out: &mut Vec<u8>, Message { bytes, is_first, is_last, .. }: &Message) {
    let place = if *is_first { 0 } else { NOT_FIRST } | if *is_last { 0 } else { NOT_LAST };
    out.put_u16(bytes.len() as u16 | place);
    out.put_slice(bytes);
}

pub(super) fn put_entry(out: &mut Vec<u8>, entry: &Entry) {
    out.put_u64(entry.ruling().word());
    if let Entry::Kept(_, message) = entry {
        out.put_u64(message.sender);
        put_content(out, message);
    }
}

fn put_report(out: &mut Vec<u8>, report: Option<&LossReport>) {
    out.put_u8(report.is_some().into());
    if let Some(LossReport { id, round_trip, domains }) = report {
        out.put_u64(*id);
        out.put_u16(round_trip.as_millis() as u16);
        for count in domains {
            out.put_u32(count.sent);
            out.put_u32(count.lost);
        }
    }
}

/// Calls `item` `count` times, and collects what it reads.
fn list<T>(
    count: usize,
    item: impl FnMut() -> Result<T, ParseError>,
) -> Result<Vec<T>, ParseError> {
    std::iter::repeat_with(item).take(count).collect()
}

/// Reads a sequence number, a serial or a round, none of which may be above [`HIGHEST`].
pub(super) fn get_number(reader: &mut Reader<'_>, field: &'static str) -> Result<u64, ParseError> {
    let number = reader.u64(field)?;
    (number <= HIGHEST).then_some(number).ok_or(reader.error(field, "is above 2^62"))
}

fn get_domain(reader: &mut Reader<'_>, domains: usize) -> Result<usize, ParseError> {
    let domain = reader.u8("domain")?.into();
    (domain < domains).then_some(domain).ok_or(reader.error("domain", "is not one of the group's"))
}

fn get_head(reader: &mut Reader<'_>) -> Result<Head, ParseError> {
    let (trail, end) = (get_number(reader, "head")?, get_number(reader, "head")?);
    if trail > end {
        return Err(reader.error("head", "ends before the lowest number that it holds"));
    }
    Ok(Head { trail, end, horizon: Round(get_number(reader, "horizon")?), open: end })
}

/// Reads where the oldest open message of `head` begins, if the packet says so.
fn get_open(reader: &mut Reader<'_>, head: &mut Head) -> Result<(), ParseError> {
    if !reader.rest().is_empty() {
        head.open = get_number(reader, "oldest open message")?.min(head.end);
    }
    Ok(())
}

fn get_revision(reader: &mut Reader<'_>) -> Revision {
    Revision::from_byte(reader.u8("revision").ok())
}

fn get_ruling(reader: &mut Reader<'_>) -> Result<Ruling, ParseError> {
    Ok(match get_number(reader, "round")? {
        0 => Ruling::Void,
        round => Ruling::Kept(Round(round)),
    })
}

/// Reads a message of `sender`. `own` has to turn its content into bytes that outlive the packet.
fn get_content<'a>(
    reader: &mut Reader<'a>,
    sender: u64,
    own: impl FnOnce(&'a [u8]) -> Bytes,
) -> Result<Message, ParseError> {
    let word = reader.u16("message length")?;
    let length = usize::from(word & !(NOT_FIRST | NOT_LAST));
    if length > MAX_PART {
        return Err(reader.error("message length", "is more than a member may send"));
    }
    let bytes = own(reader.bytes("message", length)?);
    Ok(Message { sender, bytes, is_first: word & NOT_FIRST == 0, is_last: word & NOT_LAST == 0 })
}

fn get_data(reader: &mut Reader<'_>, domains: usize, is_packed: bool) -> Result<Data, ParseError> {
    let (domain, number) = (get_domain(reader, domains)?, get_number(reader, "number")?);
    let (after, serial) = (get_number(reader, "condition")?, get_number(reader, "serial")?);
    // All the messages of a packet share one copy of it.
    let (sender, copy) = (reader.u64("sender")?, Bytes::copy_from_slice(reader.rest()));
    let (reader, mut messages) = (&mut Reader::new(Format::Ordered, &copy), Vec::new());
    while messages.is_empty() || is_packed && !reader.rest().is_empty() {
        messages.push(get_content(reader, sender, |content| copy.slice_ref(content))?);
    }
    Ok(Data { domain, number, after, serial, messages })
}

pub(super) fn get_entry(reader: &mut Reader<'_>) -> Result<Entry, ParseError> {
    Ok(match get_ruling(reader)? {
        Ruling::Void => Entry::Void,
        Ruling::Kept(round) => {
            let sender = reader.u64("sender")?;
            Entry::Kept(round, get_content(reader, sender, Bytes::copy_from_slice)?)
        }
    })
}

fn get_report(reader: &mut Reader<'_>, domains: usize) -> Result<Option<LossReport>, ParseError> {
    if reader.u8("report")? == 0 {
        return Ok(None);
    }
    let (id, round_trip) = (reader.u64("report ID")?, reader.millis("round trip")?);
    let domains = list(domains, || {
        let (sent, lost) = (reader.u32("packets sent")?, reader.u32("packets lost")?);
        Ok(LossCount { sent, lost: lost.min(sent) })
    })?;
    Ok(Some(LossReport { id, round_trip, domains }))
}
