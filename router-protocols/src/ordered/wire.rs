//! The packets, inside the group's envelope (docs/wire.md).

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use super::log::{Entry, Head, Message, Verdict};
use super::report::{Count, Report};
use super::{MAX_MESSAGE, Number, Round};
use crate::Malformed;

/// No number or round is higher, so that no sum of them overflows.
const HIGHEST: u64 = 1 << 62;
/// In an ACK, for every domain: its author has left.
pub(super) const LEFT: Number = HIGHEST;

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
        report: Option<Report>,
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
    pub(super) report: Option<Report>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Reply {
    pub(super) server: u8,
    pub(super) echo: u64,
    /// For each domain: its head, and the lowest number that anybody in the group still needs.
    pub(super) domains: Vec<(Head, Number)>,
    pub(super) report: Option<Report>,
}

impl Packet {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Request(Request { member, request, count, timeout }) => {
                put(out, &[1, *count], &[*member, *request]);
                out.put_u16(timeout.as_millis() as u16);
            }
            Self::Grant(Grant { member, request, first, count }) => {
                put(out, &[2, *count], &[*member, *request, *first]);
            }
            Self::Data(Data { domain, number, after, serial, message }) => {
                put(out, &[3, *domain as u8], &[*number, *after, *serial]);
                put_message(out, message);
            }
            Self::Receipt { serial, earlier } => {
                put(out, &[4], &[*serial]);
                out.put_u32(*earlier);
            }
            Self::Commit(Commit { domain, head, clock, runs }) => {
                put(out, &[5, *domain as u8, runs.len() as u8], &head.words());
                out.put_u32(*clock);
                for (count, verdict) in runs {
                    put(out, &count.to_be_bytes(), &[verdict.word()]);
                }
            }
            Self::Alive { server } => put(out, &[6, *server], &[]),
            Self::Ack(Ack { author, clock, needs, report }) => {
                put(out, &[7], &[*author, *clock]);
                put(out, &[], needs);
                put_report(out, report.as_ref());
            }
            Self::Reply(Reply { server, echo, domains, report }) => {
                put(out, &[8, *server], &[*echo]);
                for (head, stable) in domains {
                    put(out, &[], &head.words());
                    out.put_u64(*stable);
                }
                put_report(out, report.as_ref());
            }
            Self::Nak { numbers, report } => {
                put(out, &[9, numbers.len() as u8], &[]);
                numbers.iter().for_each(|&(domain, number)| put(out, &[domain as u8], &[number]));
                put_report(out, report.as_ref());
            }
            Self::Repair { domain, number, entry } => {
                put(out, &[10, *domain as u8], &[*number]);
                put_entry(out, entry);
            }
        }
    }

    /// Every domain in the result is one of the group's `domains`.
    pub(super) fn decode(bytes: &[u8], domains: usize) -> Result<Self, Malformed> {
        let it = &mut Reader { bytes, domains };
        Ok(match it.byte()? {
            1 => Self::Request(Request {
                count: it.byte()?,
                member: it.word()?,
                request: it.number()?,
                timeout: it.millis()?,
            }),
            2 => Self::Grant(Grant {
                count: it.byte()?,
                member: it.word()?,
                request: it.number()?,
                first: it.number()?,
            }),
            3 => Self::Data(Data {
                domain: it.domain()?,
                number: it.number()?,
                after: it.number()?,
                serial: it.number()?,
                message: it.message()?,
            }),
            4 => Self::Receipt { serial: it.number()?, earlier: it.bytes.try_get_u32()? },
            5 => {
                let (domain, runs) = (it.domain()?, it.byte()?);
                let (head, clock) = (it.head()?, it.bytes.try_get_u32()?);
                let runs =
                    it.list(runs.into(), |it| Ok((it.bytes.try_get_u16()?, it.verdict()?)))?;
                Self::Commit(Commit { domain, head, clock, runs })
            }
            6 => Self::Alive { server: it.byte()? },
            7 => Self::Ack(Ack {
                author: it.word()?,
                clock: it.word()?,
                needs: it.list(domains, Reader::number)?,
                report: it.report()?,
            }),
            8 => Self::Reply(Reply {
                server: it.byte()?,
                echo: it.word()?,
                domains: it.list(domains, |it| Ok((it.head()?, it.number()?)))?,
                report: it.report()?,
            }),
            9 => {
                let count = it.byte()?.into();
                let numbers = it.list(count, |it| Ok((it.domain()?, it.number()?)))?;
                Self::Nak { numbers, report: it.report()? }
            }
            10 => Self::Repair { domain: it.domain()?, number: it.number()?, entry: it.entry()? },
            _ => return Err(Malformed),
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

fn put_report(out: &mut Vec<u8>, report: Option<&Report>) {
    out.put_u8(report.is_some().into());
    if let Some(Report { id, round_trip, domains }) = report {
        out.put_u64(*id);
        out.put_u16(round_trip.as_millis() as u16);
        for count in domains {
            out.put_u32(count.sent);
            out.put_u32(count.lost);
        }
    }
}

pub(super) struct Reader<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) domains: usize,
}

impl Reader<'_> {
    fn byte(&mut self) -> Result<u8, Malformed> {
        Ok(self.bytes.try_get_u8()?)
    }

    fn word(&mut self) -> Result<u64, Malformed> {
        Ok(self.bytes.try_get_u64()?)
    }

    pub(super) fn number(&mut self) -> Result<u64, Malformed> {
        Some(self.word()?).filter(|&word| word <= HIGHEST).ok_or(Malformed)
    }

    fn millis(&mut self) -> Result<Duration, Malformed> {
        Ok(Duration::from_millis(self.bytes.try_get_u16()?.into()))
    }

    fn domain(&mut self) -> Result<usize, Malformed> {
        Some(self.byte()?.into()).filter(|&domain| domain < self.domains).ok_or(Malformed)
    }

    fn list<T>(
        &mut self,
        count: usize,
        item: impl Fn(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        (0..count).map(|_| item(self)).collect()
    }

    fn head(&mut self) -> Result<Head, Malformed> {
        let head =
            Head { trail: self.number()?, end: self.number()?, horizon: Round(self.number()?) };
        Some(head).filter(|head| head.trail <= head.end).ok_or(Malformed)
    }

    fn verdict(&mut self) -> Result<Verdict, Malformed> {
        Ok(match self.number()? {
            0 => Verdict::Void,
            round => Verdict::Kept(Round(round)),
        })
    }

    fn message(&mut self) -> Result<Message, Malformed> {
        let (sender, length) = (self.word()?, usize::from(self.bytes.try_get_u16()?));
        let bytes = self.bytes.split_off(..length).filter(|_| length <= MAX_MESSAGE);
        Ok(Message { sender, bytes: Bytes::copy_from_slice(bytes.ok_or(Malformed)?) })
    }

    pub(super) fn entry(&mut self) -> Result<Entry, Malformed> {
        Ok(match self.verdict()? {
            Verdict::Void => Entry::Void,
            Verdict::Kept(round) => Entry::Kept(round, self.message()?),
        })
    }

    fn report(&mut self) -> Result<Option<Report>, Malformed> {
        if self.byte()? == 0 {
            return Ok(None);
        }
        let count = |it: &mut Self| {
            let (sent, lost) = (it.bytes.try_get_u32()?, it.bytes.try_get_u32()?);
            Ok(Count { sent, lost: lost.min(sent) })
        };
        let (id, round_trip) = (self.word()?, self.millis()?);
        Ok(Some(Report { id, round_trip, domains: self.list(self.domains, count)? }))
    }
}
