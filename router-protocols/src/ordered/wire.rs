//! The packets, inside the group's envelope (docs/wire.md).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{BufMut, Bytes};

use super::limits::MAX_MESSAGE;
use super::log::{Entry, Head, Message, Verdict};
use super::report::{LossCount, LossReport};
use super::sequence::{Number, Round};
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

/// No number or round is higher, so that no sum of them overflows.
const HIGHEST: u64 = 1 << 62;
/// In an ACK, for every domain: its author has left.
pub(super) const LEFT: Number = HIGHEST;

/// The packets that a node has yet to send, each with its destination.
pub(super) type Outgoing = VecDeque<(SocketAddr, Packet)>;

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
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Packet {
    Request(Request),
    Grant(Grant),
    Data(Data),
    /// From a sender's own server: the highest serial that has come, and a bit for each before it.
    Receipt {
        serial: u64,
        earlier: u32,
    },
    Commit(Commit),
    /// The heartbeat of a server that has no commits to send.
    Alive {
        server: u8,
    },
    Ack(Ack),
    Reply(Reply),
    Nak {
        numbers: Vec<(usize, Number)>,
        report: Option<LossReport>,
    },
    Repair {
        domain: usize,
        number: Number,
        entry: Entry,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub(super) member: u64,
    /// Counts its requests.
    pub(super) request: u64,
    pub(super) count: u8,
    /// How long the messages may take to follow the grant.
    pub(super) timeout: Duration,
}

/// Numbers for a request. It is repeated for those whose messages have not come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Grant {
    /// A member that has taken another's address must not take its numbers.
    pub(super) member: u64,
    pub(super) request: u64,
    pub(super) first: Number,
    pub(super) count: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Data {
    pub(super) domain: usize,
    pub(super) number: Number,
    /// It is void unless the message with this number is kept. Zero for no condition.
    pub(super) after: Number,
    /// Counts what its sender has multicast; zero in a copy for the sequence server.
    pub(super) serial: u64,
    pub(super) message: Message,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Commit {
    pub(super) domain: usize,
    pub(super) head: Head,
    /// Its sender's, in microseconds.
    pub(super) clock: u32,
    /// The verdicts on the numbers below the head's end, the highest first, and how many share each.
    pub(super) runs: Vec<(u16, Verdict)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Ack {
    /// A member's random ID, or a server's index.
    pub(super) author: u64,
    /// In nanoseconds, to be echoed; zero if it needs no reply.
    pub(super) clock: u64,
    /// For each domain, the lowest number that its author, or anybody below, still needs.
    pub(super) needs: Vec<Number>,
    pub(super) report: Option<LossReport>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Reply {
    pub(super) server: u8,
    pub(super) echo: u64,
    /// For each domain: its head, and the lowest number that anybody in the group still needs.
    pub(super) domains: Vec<(Head, Number)>,
    pub(super) report: Option<LossReport>,
}

impl Packet {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Request(Request { member, request, count, timeout }) => {
                put(out, &[kind::REQUEST, *count], &[*member, *request]);
                out.put_u16(timeout.as_millis() as u16);
            }
            Self::Grant(Grant { member, request, first, count }) => {
                put(out, &[kind::GRANT, *count], &[*member, *request, *first]);
            }
            Self::Data(Data { domain, number, after, serial, message }) => {
                put(out, &[kind::DATA, *domain as u8], &[*number, *after, *serial]);
                put_message(out, message);
            }
            Self::Receipt { serial, earlier } => {
                put(out, &[kind::RECEIPT], &[*serial]);
                out.put_u32(*earlier);
            }
            Self::Commit(Commit { domain, head, clock, runs }) => {
                put(out, &[kind::COMMIT, *domain as u8, runs.len() as u8], &head.words());
                out.put_u32(*clock);
                for (count, verdict) in runs {
                    put(out, &count.to_be_bytes(), &[verdict.word()]);
                }
            }
            Self::Alive { server } => put(out, &[kind::ALIVE, *server], &[]),
            Self::Ack(Ack { author, clock, needs, report }) => {
                put(out, &[kind::ACK], &[*author, *clock]);
                put(out, &[], needs);
                put_report(out, report.as_ref());
            }
            Self::Reply(Reply { server, echo, domains, report }) => {
                put(out, &[kind::REPLY, *server], &[*echo]);
                for (head, stable) in domains {
                    put(out, &[], &head.words());
                    out.put_u64(*stable);
                }
                put_report(out, report.as_ref());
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
            }),
            kind::GRANT => Self::Grant(Grant {
                count: reader.u8("count")?,
                member: reader.u64("member")?,
                request: get_number(reader, "request")?,
                first: get_number(reader, "first number")?,
            }),
            kind::DATA => Self::Data(Data {
                domain: get_domain(reader, domains)?,
                number: get_number(reader, "number")?,
                after: get_number(reader, "condition")?,
                serial: get_number(reader, "serial")?,
                message: get_message(reader)?,
            }),
            kind::RECEIPT => Self::Receipt {
                serial: get_number(reader, "serial")?,
                earlier: reader.u32("earlier serials")?,
            },
            kind::COMMIT => {
                let (domain, runs) = (get_domain(reader, domains)?, reader.u8("count of runs")?);
                let (head, clock) = (get_head(reader)?, reader.u32("clock")?);
                let runs =
                    list(runs.into(), || Ok((reader.u16("run length")?, get_verdict(reader)?)))?;
                Self::Commit(Commit { domain, head, clock, runs })
            }
            kind::ALIVE => Self::Alive { server: reader.u8("server")? },
            kind::ACK => Self::Ack(Ack {
                author: reader.u64("author")?,
                clock: reader.u64("clock")?,
                needs: list(domains, || get_number(reader, "lowest number needed"))?,
                report: get_report(reader, domains)?,
            }),
            kind::REPLY => Self::Reply(Reply {
                server: reader.u8("server")?,
                echo: reader.u64("echo")?,
                domains: list(domains, || {
                    Ok((get_head(reader)?, get_number(reader, "lowest number needed")?))
                })?,
                report: get_report(reader, domains)?,
            }),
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
    fn words(self) -> [u64; 3] {
        [self.trail, self.end, self.horizon.0]
    }
}

impl Verdict {
    fn word(self) -> u64 {
        match self {
            Self::Void => 0,
            Self::Kept(round) => round.0,
        }
    }
}

pub(super) fn put(out: &mut Vec<u8>, bytes: &[u8], words: &[u64]) {
    out.put_slice(bytes);
    words.iter().for_each(|&word| out.put_u64(word));
}

fn put_message(out: &mut Vec<u8>, Message { sender, bytes }: &Message) {
    out.put_u64(*sender);
    out.put_u16(bytes.len() as u16);
    out.put_slice(bytes);
}

pub(super) fn put_entry(out: &mut Vec<u8>, entry: &Entry) {
    out.put_u64(entry.verdict().word());
    if let Entry::Kept(_, message) = entry {
        put_message(out, message);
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
    Ok(Head { trail, end, horizon: Round(get_number(reader, "horizon")?) })
}

fn get_verdict(reader: &mut Reader<'_>) -> Result<Verdict, ParseError> {
    Ok(match get_number(reader, "round")? {
        0 => Verdict::Void,
        round => Verdict::Kept(Round(round)),
    })
}

fn get_message(reader: &mut Reader<'_>) -> Result<Message, ParseError> {
    let (sender, length) = (reader.u64("sender")?, reader.u16("message length")?.into());
    if length > MAX_MESSAGE {
        return Err(reader.error("message length", "is more than a member may send"));
    }
    Ok(Message { sender, bytes: Bytes::copy_from_slice(reader.bytes("message", length)?) })
}

pub(super) fn get_entry(reader: &mut Reader<'_>) -> Result<Entry, ParseError> {
    Ok(match get_verdict(reader)? {
        Verdict::Void => Entry::Void,
        Verdict::Kept(round) => Entry::Kept(round, get_message(reader)?),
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
