//! The packets that the nodes of a group exchange.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::log::{Entry, Head, Message, Ruling};
use super::report::LossReport;
use super::revision::Revision;
use super::sequence::Number;

/// The highest number or round that a packet may name. Sums of such values cannot overflow.
pub(super) const HIGHEST: u64 = 1 << 62;
/// An ACK that needs this number in every domain says that its author has left.
pub(super) const LEFT: Number = HIGHEST;

/// The packets that a node has yet to send, each with its destination.
pub(super) type Outgoing = VecDeque<(SocketAddr, Packet)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Packet {
    /// A sender asks its domain's sequence server for numbers.
    Request(Request),
    /// A sequence server issues numbers to a sender.
    Grant(Grant),
    /// A sender multicasts messages under numbers that it was issued.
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
    /// Whether further messages wait behind these, so that the ruling on these is not urgent.
    pub(super) is_backlogged: bool,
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

/// One or more messages of one sender, under consecutive numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Data {
    pub(super) domain: usize,
    /// The number of the first message.
    pub(super) number: Number,
    /// A condition: the first message is void unless the message with the number `after` is kept.
    /// Zero means no condition. Each further message has the one before it as its condition.
    pub(super) after: Number,
    /// Counts the data packets that the sender has multicast. It is zero in a copy that goes to the
    /// sequence server alone.
    pub(super) serial: u64,
    /// The messages, of which there is at least one.
    pub(super) messages: Vec<Message>,
}

impl Data {
    pub(super) fn sender(&self) -> u64 {
        self.messages.first().map_or(0, |message| message.sender)
    }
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
    /// The oldest revision among the author and the nodes below it.
    pub(super) revision: Revision,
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
    /// The oldest revision in the group.
    pub(super) revision: Revision,
}
