//! The packets of `ordered`, as they lie inside the group's envelope. docs/wire.md lists their
//! fields.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{BufMut, Bytes};

use super::limits::MAX_MESSAGE;
use super::log::{Entry, Head, Message, Ruling};
use super::report::{LossCount, LossReport};
use super::sequence::{Number, Round};
use crate::parse::{Format, ParseError, Reader, UNKNOWN};

/// The highest number or round that a packet may name. Sums of such values cannot overflow.
const HIGHEST: u64 = 1 << 62;
/// An ACK that needs this number in every domain says that its author has left.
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
    /// A sender asks its domain's sequence server for numbers.
    Request(Request),
    /// A sequence server issues numbers to a sender.
    Grant(Grant),
    /// A sender multicasts a message under a number that it was issued.
    Data(Data),
    /// A server tells a sender in its region which of the sender's data packets have arrived.
    Receipt {
        /// The highest serial that has arrived.
        serial: u64,
        /// A bit for each of the 32 serials below `serial`, set if it has arrived.
        earlier: u32,
    },
    /// A sequence server multicasts its latest rulings.
    Commit(Commit),
    /// The heartbeat of a server that has no commits to send.
    Alive { server: u8 },
    /// A node tells the server above it which numbers it still needs.
    Ack(Ack),
    /// A server answers an ACK, or passes a report of congestion down.
    Reply(Reply),
    /// A node asks for missing entries, each named by its domain and its number.
    Nak { numbers: Vec<(usize, Number)>, report: Option<LossReport> },
    /// A server sends an entry that a NAK has asked for.
    Repair { domain: usize, number: Number, entry: Entry },
}

/// A sender's request for the numbers of its next messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Request {
    /// The sender's random ID.
    pub(super) member: u64,
    /// Counts the sender's requests, so that a repeated one is recognised.
    pub(super) request: u64,
    /// How many numbers the sender wants.
    pub(super) count: u8,
    /// How long the sender's messages may take to arrive after the grant has left.
    pub(super) timeout: Duration,
}

/// Consecutive numbers that answer a request. The grant is repeated for the numbers whose messages
/// have not arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Grant {
    /// The ID of the member that asked. Another member that has since taken its address must not
    /// use the numbers.
    pub(super) member: u64,
    /// The count of the request that is answered.
    pub(super) request: u64,
    pub(super) first: Number,
    pub(super) count: u8,
}

/// A message, with the number under which it is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Data {
    pub(super) domain: usize,
    pub(super) number: Number,
    /// A condition: this message is void unless the message with the number `after` is kept. Zero
    /// means no condition.
    pub(super) after: Number,
    /// Counts the data packets that the sender has multicast. It is zero in a copy that goes to the
    /// sequence server alone.
    pub(super) serial: u64,
    pub(super) message: Message,
}

/// A sequence server's progress, and its rulings on the latest numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Commit {
    pub(super) domain: usize,
    pub(super) head: Head,
    /// The sequence server's clock in microseconds, from which nodes measure queueing delay.
    pub(super) clock: u32,
    /// The rulings on the numbers below the head's end, the highest first. Each ruling comes with
    /// the count of consecutive numbers that share it.
    pub(super) runs: Vec<(u16, Ruling)>,
}

/// A node's acknowledgement to the server above it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Ack {
    /// A member's random ID, or a server's index.
    pub(super) author: u64,
    /// The author's clock in nanoseconds, which the reply echoes; zero if no reply is wanted.
    pub(super) clock: u64,
    /// For each domain, the lowest number that the author, or any node below it, still needs.
    pub(super) needs: Vec<Number>,
    pub(super) report: Option<LossReport>,
}

/// A server's answer to an ACK.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Reply {
    /// The index of the server that replies.
    pub(super) server: u8,
    /// The clock from the ACK; zero if the reply answers none.
    pub(super) echo: u64,
    /// For each domain: the head of its log, and the lowest number that any node of the group still
    /// needs.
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
                for (count, ruling) in runs {
                    put(out, &count.to_be_bytes(), &[ruling.word()]);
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
                    list(runs.into(), || Ok((reader.u16("run length")?, get_ruling(reader)?)))?;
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
    /// The head's three fields, in their order on the wire.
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

fn put_message(out: &mut Vec<u8>, Message { sender, bytes }: &Message) {
    out.put_u64(*sender);
    out.put_u16(bytes.len() as u16);
    out.put_slice(bytes);
}

pub(super) fn put_entry(out: &mut Vec<u8>, entry: &Entry) {
    out.put_u64(entry.ruling().word());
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

fn get_ruling(reader: &mut Reader<'_>) -> Result<Ruling, ParseError> {
    Ok(match get_number(reader, "round")? {
        0 => Ruling::Void,
        round => Ruling::Kept(Round(round)),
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
    Ok(match get_ruling(reader)? {
        Ruling::Void => Entry::Void,
        Ruling::Kept(round) => Entry::Kept(round, get_message(reader)?),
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
