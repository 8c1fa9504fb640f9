//! What a sender has sent and can still repair, and which repairs are wanted.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use router_common::repair::Sequence;
use router_common::units::Time;

/// How many bytes of memory a held packet is taken to cost besides its payload.
const OVERHEAD: usize = 64;

#[derive(Debug)]
struct Held {
    payload: Bytes,
    /// Whether a repair of the packet is waiting to be sent.
    is_queued: bool,
    /// When the packet was last sent as a repair.
    repaired: Option<Time>,
}

/// The transmit window of RFC 3208 §3.3: the latest packets, which the source keeps for repair.
#[derive(Debug)]
pub(super) struct TransmitWindow {
    /// The sequence number of the oldest packet that is held.
    pub(super) trail: Sequence,
    held: VecDeque<Held>,
    /// How many bytes of memory the held packets may take.
    capacity: usize,
    used: usize,
    /// The packets to repair, in the order in which they were asked for. None is listed twice.
    wanted: VecDeque<Sequence>,
}

impl TransmitWindow {
    pub(super) fn new(first: Sequence, capacity: usize) -> Self {
        Self { trail: first, held: VecDeque::new(), capacity, used: 0, wanted: VecDeque::new() }
    }

    /// The sequence number of the newest packet that has been sent.
    pub(super) fn lead(&self) -> Sequence {
        self.trail.plus(self.held.len() as i32 - 1)
    }

    /// Adds the next packet, and drops the oldest ones if the memory is used up.
    pub(super) fn push(&mut self, payload: Bytes) {
        self.used += payload.len() + OVERHEAD;
        while self.used > self.capacity
            && let Some(oldest) = self.held.pop_front()
        {
            self.used -= oldest.payload.len() + OVERHEAD;
            self.trail = self.trail.plus(1);
        }
        self.held.push_back(Held { payload, is_queued: false, repaired: None });
    }

    fn get(&mut self, number: Sequence) -> Option<&mut Held> {
        self.held.get_mut(usize::try_from(number.since(self.trail)).ok()?)
    }

    /// Takes a NAK for the packet `number`, and returns whether that packet is held. A NAK that
    /// comes within `crossing` of a repair was sent before the repair arrived, and causes no second
    /// one.
    pub(super) fn ask(&mut self, now: Time, number: Sequence, crossing: Duration) -> bool {
        let Some(held) = self.get(number) else { return false };
        if !held.is_queued && held.repaired.is_none_or(|at| now - at > crossing) {
            held.is_queued = true;
            self.wanted.push_back(number);
        }
        true
    }

    pub(super) fn has_repairs(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// Takes the repair that has waited longest off the queue, and returns its number and payload.
    pub(super) fn next_repair(&mut self, now: Time) -> Option<(Sequence, Bytes)> {
        loop {
            let number = self.wanted.pop_front()?;
            if let Some(held) = self.get(number) {
                (held.is_queued, held.repaired) = (false, Some(now));
                return Some((number, held.payload.clone()));
            }
        }
    }
}
