//! A member's own messages, from their request for numbers until it has delivered them itself.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;

use bytes::Bytes;
use router_common::units::Time;

use super::group::Group;
use super::limits::MAX_PART;
use super::log::{Message, Ruling};
use super::packet::{Data, Grant, Outgoing, Packet, Request};
use super::parts;
use super::revision::Revision;
use super::round_trip::RoundTrip;
use super::sequence::Number;
use super::throttle::{CongestionWindow, Controls, GroupRate};
use crate::frame::UDP_OVERHEAD;

/// An outbox takes no further message while it holds this many messages and parts.
const CAPACITY: usize = 2048;
/// The most numbers in one request.
const BATCH: usize = u8::MAX as usize;
/// How many bytes of headers go with a packet of one message on a link.
const OVERHEAD: usize = UDP_OVERHEAD + 47;
/// How many bytes of headers each further message in a packet adds.
const FURTHER_OVERHEAD: usize = 2;

/// A message that has been sent under a number, and awaits its ruling.
#[derive(Debug)]
struct Numbered {
    number: Number,
    /// The message's condition; see [`Data::after`].
    after: Number,
    message: Message,
}

/// What goes into one packet.
#[derive(Clone, Copy)]
struct Load {
    messages: usize,
    /// The bytes of the whole frame.
    size: usize,
}

/// A request for numbers that has not been granted yet.
#[derive(Debug)]
struct Asking {
    count: u8,
    due: Time,
    tries: u32,
}

/// Holds a member's own messages, asks for their numbers, and sends them as congestion control
/// allows.
#[derive(Debug)]
pub(super) struct Outbox {
    member: u64,
    pub(super) domain: usize,
    group: SocketAddr,
    sequencer: SocketAddr,
    controls: Controls,
    pub(super) window: CongestionWindow,
    pub(super) pace: GroupRate,
    /// The oldest revision in the group, which limits what may be sent.
    pub(super) revision: Revision,
    /// The parts that have been kept of a message whose last part has not.
    kept: Vec<Message>,
    /// The messages that await their rulings, in order.
    numbered: VecDeque<Numbered>,
    /// The messages that have no number yet, in order.
    waiting: VecDeque<Message>,
    last_request: u64,
    asking: Option<Asking>,
    /// The highest number that has been used or decided. Only higher numbers may still be used.
    last_number: Number,
}

impl Outbox {
    pub(super) fn new(member: u64, domain: usize, group: &Group, controls: Controls) -> Self {
        Self {
            member,
            domain,
            group: group.address(),
            sequencer: group.sequencer(domain).address,
            controls,
            window: CongestionWindow::new(),
            pace: GroupRate::new(),
            revision: Revision::Unknown,
            kept: Vec::new(),
            numbered: VecDeque::new(),
            waiting: VecDeque::new(),
            last_request: 0,
            asking: None,
            last_number: 0,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.numbered.len() + self.waiting.len() < CAPACITY
    }

    /// How many of the application's messages have yet to be kept in full.
    pub(super) fn unconfirmed(&self) -> usize {
        let parts = self.numbered.iter().map(|it| &it.message).chain(&self.waiting);
        parts.filter(|it| it.is_last).count()
    }

    pub(super) fn is_backlogged(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether the next message has parts, which not every node of the group is known to take.
    pub(super) fn is_blocked(&self) -> bool {
        self.waiting.front().is_some_and(|next| !self.may_send(next))
    }

    fn may_send(&self, message: &Message) -> bool {
        message.is_whole() || self.revision >= Revision::Packed
    }

    pub(super) fn push(&mut self, bytes: Bytes) {
        self.waiting.extend(parts::split(self.member, bytes));
    }

    /// How many of `messages` go into the next packet; none if there are no messages.
    fn load<'a>(&self, mut messages: impl Iterator<Item = &'a Message>) -> Option<Load> {
        let mut load = Load { messages: 1, size: OVERHEAD + messages.next()?.bytes.len() };
        for message in messages.take_while(|_| self.revision >= Revision::Packed) {
            let size = load.size + FURTHER_OVERHEAD + message.bytes.len();
            if size > OVERHEAD + MAX_PART {
                break;
            }
            load = Load { messages: load.messages + 1, size };
        }
        Some(load)
    }

    /// The next packet of waiting messages after the first `skipped`, within one request.
    fn waiting_load(&self, skipped: usize) -> Option<Load> {
        let messages = self.waiting.range(skipped..).take(BATCH - skipped);
        self.load(messages.take_while(|message| self.may_send(message)))
    }

    /// Whether the next packet has to keep to the group's rate. A lone message need not, unless there
    /// has been congestion lately: a sender that waits for each of its messages paces itself.
    fn is_paced(&self, now: Time) -> bool {
        let is_lone = self.numbered.is_empty() && self.waiting.len() == 1;
        self.controls.reports && (!is_lone || self.pace.recent_report(now).is_some())
    }

    /// When the next request may leave. A number is asked for only when its message can follow at
    /// once, since the whole domain waits for that message.
    fn request_due(&self, is_paced: bool) -> Option<Time> {
        if let Some(asking) = &self.asking {
            return Some(asking.due);
        }
        let due = if is_paced { self.pace.due() } else { Time::ZERO };
        self.waiting_load(0).filter(|load| load.size <= self.room()).map(|_| due)
    }

    fn room(&self) -> usize {
        if self.controls.timeouts { self.window.room() } else { usize::MAX }
    }

    pub(super) fn poll_timeout(&self, round_trip: RoundTrip) -> Option<Time> {
        self.request_due(self.controls.reports)
            .into_iter()
            .chain(self.window.poll_timeout(round_trip))
            .min()
    }

    pub(super) fn handle_timeout(&mut self, now: Time, round_trip: RoundTrip, out: &mut Outgoing) {
        self.window.handle_timeout(now, round_trip);
        if self.request_due(self.is_paced(now)).is_none_or(|due| due > now) {
            return;
        }
        let (count, tries) = match &self.asking {
            Some(asking) => (asking.count, asking.tries + 1),
            None => {
                self.last_request += 1;
                (self.pay(now, round_trip), 0)
            }
        };
        self.asking = Some(Asking { count, due: now + round_trip.timeout(tries), tries });
        let (member, request, timeout) = (self.member, self.last_request, round_trip.timeout(0));
        let is_backlogged = self.waiting.len() > count.into();
        let request = Request { member, request, count, timeout, is_backlogged };
        out.push_back((self.sequencer, Packet::Request(request)));
    }

    /// Charges the waiting messages that the window and the rate allow now to the rate, and returns
    /// how many they are.
    fn pay(&mut self, now: Time, round_trip: RoundTrip) -> u8 {
        let (mut count, mut room, is_paced) = (0, self.room(), self.is_paced(now));
        while let Some(Load { messages, size }) =
            self.waiting_load(count).filter(|it| it.size <= room)
        {
            if !self.controls.reports || self.pace.due() <= now {
                self.pace.send(now, size, round_trip.mean(), self.revision);
            } else if is_paced {
                break;
            }
            (count, room) = (count + messages, room - size);
        }
        count as u8
    }

    /// The packets for the numbered messages at `places`, whose numbers have to be consecutive. Each
    /// comes with the size of its frame, and has no serial yet.
    fn packets(&self, mut places: Range<usize>) -> Vec<(Data, usize)> {
        let messages = |places| self.numbered.range(places).map(|it| &it.message);
        let next = || {
            let load = self.load(messages(places.clone()))?;
            let Numbered { number, after, .. } = self.numbered[places.start];
            let messages = messages(places.clone()).take(load.messages).cloned().collect();
            places.start += load.messages;
            Some((Data { domain: self.domain, number, after, serial: 0, messages }, load.size))
        };
        std::iter::from_fn(next).collect()
    }

    /// Sends messages under the granted numbers, or sends them again if the grant is a repeat.
    /// Returns the packets that are sent for the first time.
    pub(super) fn handle_grant(
        &mut self,
        now: Time,
        Grant { request, first, count, .. }: Grant,
        out: &mut Outgoing,
    ) -> Vec<Data> {
        let numbers = first..first + u64::from(count);
        let is_new = request == self.last_request && first > self.last_number;
        if self.asking.take_if(|_| is_new).is_none() {
            let place = |number| self.numbered.partition_point(|it| it.number < number);
            let missed = self.packets(place(numbers.start)..place(numbers.end));
            out.extend(missed.into_iter().map(|(data, _)| (self.sequencer, Packet::Data(data))));
            return Vec::new();
        }
        let before = self.numbered.len();
        for (number, message) in numbers.zip(std::iter::from_fn(|| self.waiting.pop_front())) {
            let after = self.numbered.back().map_or(0, |it| it.number);
            self.numbered.push_back(Numbered { number, after, message });
            self.last_number = number;
        }
        let packets = self.packets(before..self.numbered.len());
        let send = |(data, size)| {
            let data = Data { serial: self.window.send(now, size), ..data };
            out.push_back((self.group, Packet::Data(data.clone())));
            data
        };
        packets.into_iter().map(send).collect()
    }

    /// Takes the ruling on a number of the member's own domain. Rulings have to be given in
    /// order.
    pub(super) fn handle_ruling(&mut self, number: Number, ruling: Ruling) {
        // A grant may come after its numbers have been voided.
        self.last_number = self.last_number.max(number);
        let Some(Numbered { message, .. }) = self.numbered.pop_front_if(|it| it.number == number)
        else {
            return;
        };
        if ruling == Ruling::Void {
            // Each later message has the one before it as its condition, so all of them will be void,
            // and have to be sent again. So do the earlier parts, since the sequence server may have
            // abandoned them.
            let later = self.numbered.drain(..).map(|it| it.message);
            let again = self.kept.drain(..).chain([message]).chain(later);
            again.rev().for_each(|message| self.waiting.push_front(message));
        } else if message.is_last {
            self.kept.clear();
        } else {
            self.kept.push(message);
        }
    }
}
