//! Numbers that a sequence server has issued, while it waits for their messages.

use std::collections::VecDeque;
use std::net::SocketAddr;

use router_common::units::Time;

use super::log::Message;
use super::packet::{Data, Grant, Outgoing, Packet, Request};
use super::round_trip::{Retry, back_off};
use super::sequence::Number;

/// The numbers that were issued for one request, and that have no ruling yet.
#[derive(Debug)]
pub(super) struct Allocation {
    pub(super) address: SocketAddr,
    pub(super) request: Request,
    pub(super) first: Number,
    /// For each number from `first` on: the condition (see [`Data::after`]) and the message, once
    /// they have arrived.
    pub(super) messages: VecDeque<Option<(Number, Message)>>,
    /// When the numbers whose messages have not arrived become void.
    pub(super) void_at: Time,
    /// When to repeat the grant; none once all messages have arrived.
    pub(super) reminder: Option<Retry>,
}

impl Allocation {
    /// Whether all messages have arrived.
    pub(super) fn is_complete(&self) -> bool {
        self.reminder.is_none()
    }

    /// Keeps those messages of `data` that have the allocation's numbers and its sender.
    pub(super) fn handle_data(&mut self, Data { number, after, messages, .. }: Data) {
        let conditions = std::iter::once(after).chain(number..);
        for ((number, after), message) in (number..).zip(conditions).zip(messages) {
            let index = number.checked_sub(self.first).and_then(|it| usize::try_from(it).ok());
            let place = index.and_then(|index| self.messages.get_mut(index));
            if let Some(place) = place.filter(|_| message.sender == self.request.member) {
                place.get_or_insert((after, message));
            }
        }
        self.reminder.take_if(|_| self.messages.iter().rev().all(Option::is_some));
    }

    /// Sends a grant for the numbers whose messages have not arrived, if one is due.
    pub(super) fn remind(&mut self, now: Time, out: &mut Outgoing) {
        let Some(Retry { tries, .. }) = self.reminder.filter(|it| it.due <= now) else { return };
        let due = now + back_off(self.request.timeout, tries / 2);
        self.reminder = Some(Retry { due, tries: tries + 1 });
        let mut first = self.first;
        for run in self.messages.make_contiguous().chunk_by(|a, b| a.is_some() == b.is_some()) {
            if run[0].is_none() {
                let Request { member, request, .. } = self.request;
                let grant = Packet::Grant(Grant { member, request, first, count: run.len() as u8 });
                out.push_back((self.address, grant));
            }
            first += run.len() as u64;
        }
    }
}
