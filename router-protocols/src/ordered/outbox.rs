//! A member's own messages, from their request for numbers until it has delivered them itself.

use std::collections::VecDeque;
use std::net::SocketAddr;

use bytes::Bytes;
use router_common::units::Time;

use super::group::Group;
use super::log::{Message, Ruling};
use super::round_trip::RoundTrip;
use super::sequence::Number;
use super::throttle::{CongestionWindow, Controls, GroupRate};
use super::wire::{Data, Grant, Outgoing, Packet, Request};
use crate::frame::UDP_OVERHEAD;

/// The most messages that an outbox holds.
const CAPACITY: usize = 1024;
/// The most numbers in one request.
const BATCH: usize = 64;
/// How many bytes of headers go with each message on a link.
const OVERHEAD: usize = UDP_OVERHEAD + 47;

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
    /// The messages that have been sent under a number and await their rulings, in order.
    numbered: VecDeque<Data>,
    /// The messages that have no number yet, in order.
    waiting: VecDeque<Bytes>,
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
            numbered: VecDeque::new(),
            waiting: VecDeque::new(),
            last_request: 0,
            asking: None,
            last_number: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.numbered.len() + self.waiting.len()
    }

    pub(super) fn has_room(&self) -> bool {
        self.len() < CAPACITY
    }

    pub(super) fn is_backlogged(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn push(&mut self, bytes: Bytes) {
        self.waiting.push_back(bytes);
    }

    /// When the next request may leave. A number is asked for only when its message can follow at
    /// once, since the whole domain waits for that message.
    fn request_due(&self) -> Option<Time> {
        if let Some(asking) = &self.asking {
            return Some(asking.due);
        }
        let due = if self.controls.reports { self.pace.due() } else { Time::ZERO };
        self.waiting.front().filter(|bytes| OVERHEAD + bytes.len() <= self.room()).map(|_| due)
    }

    fn room(&self) -> usize {
        if self.controls.timeouts { self.window.room() } else { usize::MAX }
    }

    pub(super) fn poll_timeout(&self, round_trip: RoundTrip) -> Option<Time> {
        self.request_due().into_iter().chain(self.window.poll_timeout(round_trip)).min()
    }

    pub(super) fn handle_timeout(&mut self, now: Time, round_trip: RoundTrip, out: &mut Outgoing) {
        self.window.handle_timeout(now, round_trip);
        if self.request_due().is_none_or(|due| due > now) {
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
        out.push_back((
            self.sequencer,
            Packet::Request(Request { member, request, count, timeout }),
        ));
    }

    /// Charges the waiting messages that the window and the rate allow now to the rate, and returns
    /// how many they are.
    fn pay(&mut self, now: Time, round_trip: RoundTrip) -> u8 {
        let (mut count, mut room) = (0, self.room());
        for size in self.waiting.iter().take(BATCH).map(|bytes| OVERHEAD + bytes.len()) {
            if size > room || self.controls.reports && self.pace.due() > now {
                break;
            }
            self.pace.send(now, size, round_trip.mean());
            (count, room) = (count + 1, room - size);
        }
        count
    }

    /// Sends messages under the granted numbers, or sends them again if the grant is a repeat.
    /// Returns the messages that are sent for the first time.
    pub(super) fn handle_grant(
        &mut self,
        now: Time,
        Grant { request, first, count, .. }: Grant,
        out: &mut Outgoing,
    ) -> Vec<Data> {
        let numbers = first..first + u64::from(count);
        let is_new = request == self.last_request && first > self.last_number;
        if self.asking.take_if(|_| is_new).is_none() {
            let missed = self.numbered.iter().filter(|data| numbers.contains(&data.number));
            out.extend(
                missed
                    .map(|data| (self.sequencer, Packet::Data(Data { serial: 0, ..data.clone() }))),
            );
            return Vec::new();
        }
        let before = self.numbered.len();
        for (number, bytes) in numbers.zip(std::iter::from_fn(|| self.waiting.pop_front())) {
            let data = Data {
                domain: self.domain,
                number,
                after: self.numbered.back().map_or(0, |data| data.number),
                serial: self.window.send(now, OVERHEAD + bytes.len()),
                message: Message { sender: self.member, bytes },
            };
            out.push_back((self.group, Packet::Data(data.clone())));
            self.numbered.push_back(data);
            self.last_number = number;
        }
        self.numbered.range(before..).cloned().collect()
    }

    /// Takes the ruling on a number of the member's own domain. Rulings have to be given in
    /// order.
    pub(super) fn handle_ruling(&mut self, number: Number, ruling: Ruling) {
        // A grant may come after its numbers have been voided.
        self.last_number = self.last_number.max(number);
        if self.numbered.front().is_none_or(|data| data.number != number) {
            return;
        }
        if ruling != Ruling::Void {
            self.numbered.pop_front();
            return;
        }
        // Each later message has the one before it as its condition, so all of them will be void,
        // and have to be sent again.
        while let Some(data) = self.numbered.pop_back() {
            self.waiting.push_front(data.message.bytes);
        }
    }
}
