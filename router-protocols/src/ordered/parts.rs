//! Messages that are too long for one packet.
//!
//! Such a message travels in *parts*, each with a number of its own, and takes its place in the order
//! with its last part. Between its first and its last part it is *open*. Other senders' messages may
//! be numbered in between, so a long message holds nobody up.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use router_common::units::Time;

use super::limits::{MAX_MESSAGE, MAX_PART};
use super::log::Message;
use super::sequence::Number;

/// The most messages of one domain that are open at a time. The first part of a further one is void.
const MOST_OPEN: usize = 32;
/// An open message is abandoned if no part of it has been kept for this long.
const PATIENCE: Duration = Duration::from_secs(5);

/// The parts of the message `bytes`. A message that fits one packet is its own only part.
pub(super) fn split(sender: u64, mut bytes: Bytes) -> impl Iterator<Item = Message> {
    let count = bytes.len().div_ceil(MAX_PART).max(1);
    (1..=count).map(move |place| Message {
        sender,
        bytes: bytes.split_to(bytes.len().min(MAX_PART)),
        is_first: place == 1,
        is_last: place == count,
    })
}

/// A sequence server's account of the open messages, by their senders. It is not stored: after a
/// restart the next part of each is void, and its sender starts the message anew.
#[derive(Debug, Default)]
pub(super) struct OpenMessages(BTreeMap<u64, OpenMessage>);

#[derive(Debug)]
struct OpenMessage {
    first: Number,
    length: usize,
    extended: Time,
}

impl OpenMessages {
    /// Whether `part` may be kept under `number`. If so, it counts as kept.
    pub(super) fn admit(&mut self, now: Time, number: Number, part: &Message) -> bool {
        let earlier = self.0.remove(&part.sender);
        let fresh = OpenMessage { first: number, length: 0, extended: now };
        let Some(open) = (if part.is_first { Some(fresh) } else { earlier }) else { return false };
        let length = open.length + part.bytes.len();
        let is_admitted = length <= MAX_MESSAGE && (part.is_last || self.0.len() < MOST_OPEN);
        if is_admitted && !part.is_last {
            self.0.insert(part.sender, OpenMessage { length, extended: now, ..open });
        }
        is_admitted
    }

    /// Abandons the messages that have stood still, and returns the lowest first number of the rest.
    pub(super) fn oldest(&mut self, now: Time) -> Option<Number> {
        self.0.retain(|_, open| now - open.extended < PATIENCE);
        self.0.values().map(|open| open.first).min()
    }
}

/// What a part has brought a member.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Assembled {
    Whole(Bytes),
    /// More parts are to come.
    Pending,
    /// A message has ended whose first part the member has not seen.
    Headless,
}

/// A member's copies of one domain's open messages with their senders, the most recently extended last.
#[derive(Clone, Debug, Default)]
pub(super) struct Assembly(VecDeque<(u64, Vec<u8>)>);

impl Assembly {
    /// Takes the domain's next kept part.
    pub(super) fn push(&mut self, part: Message) -> Assembled {
        let place = self.0.iter().position(|(sender, _)| *sender == part.sender);
        let earlier = place.and_then(|place| self.0.remove(place)).map(|(_, bytes)| bytes);
        if part.is_whole() {
            return Assembled::Whole(part.bytes);
        }
        let earlier = if part.is_first { Some(Vec::new()) } else { earlier };
        let Some(mut bytes) = earlier.filter(|it| it.len() + part.bytes.len() <= MAX_MESSAGE)
        else {
            return if part.is_last { Assembled::Headless } else { Assembled::Pending };
        };
        bytes.extend_from_slice(&part.bytes);
        if part.is_last {
            return Assembled::Whole(bytes.into());
        }
        // Members are not told of abandoned messages. But those have stood still for longer than any
        // that the sequence server still holds open, so they are the ones to go.
        if self.0.len() >= 2 * MOST_OPEN {
            self.0.pop_front();
        }
        self.0.push_back((part.sender, bytes));
        Assembled::Pending
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_of_any_length_is_whole_again_and_one_too_long_is_refused_at_both_ends() {
        for length in [0, 1, MAX_PART, MAX_PART + 1, 2 * MAX_PART, MAX_MESSAGE, MAX_MESSAGE + 1] {
            let (mut open, mut assembly) = (OpenMessages::default(), Assembly::default());
            let bytes: Bytes = (0..length).map(|it| (it % 251) as u8).collect();
            let take = |part| (open.admit(Time::ZERO, 1, &part), assembly.push(part));
            let last = split(9, bytes.clone()).map(take).last();
            let fits = length <= MAX_MESSAGE;
            assert!(
                last == Some((
                    fits,
                    if fits { Assembled::Whole(bytes) } else { Assembled::Headless }
                ))
            );
        }
    }

    #[test]
    fn senders_that_die_in_mid_message_take_bounded_room_and_hold_it_for_five_seconds() {
        let (mut open, mut assembly) = (OpenMessages::default(), Assembly::default());
        let first = |sender| split(sender, vec![0; 2000].into()).next().unwrap();
        let admitted = (1..=100).filter(|&it| open.admit(Time::ZERO, it, &first(it))).count();
        (1..=100).for_each(|sender| _ = assembly.push(first(sender)));
        assert_eq!((admitted, assembly.0.len()), (MOST_OPEN, 2 * MOST_OPEN));
        assert_eq!([open.oldest(Time::ZERO), open.oldest(Time::ZERO + PATIENCE)], [Some(1), None]);
    }
}
