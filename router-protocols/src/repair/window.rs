//! What a sender has sent and can still repair, and which repairs are wanted.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use router_common::repair::Sequence;
use router_common::units::Time;

/// What holding a packet costs besides its payload.
const OVERHEAD: usize = 64;

#[derive(Debug)]
struct Held {
    payload: Bytes,
    is_queued: bool,
    repaired: Option<Time>,
}

/// The transmit window.
#[derive(Debug)]
pub(super) struct TransmitWindow {
    /// The oldest packet held.
    pub(super) trail: Sequence,
    held: VecDeque<Held>,
    capacity: usize,
    used: usize,
    /// Each packet is in here once at most.
    wanted: VecDeque<Sequence>,
}

impl TransmitWindow {
    pub(super) fn new(first: Sequence, capacity: usize) -> Self {
        Self { trail: first, held: VecDeque::new(), capacity, used: 0, wanted: VecDeque::new() }
    }

    /// The newest packet sent.
    pub(super) fn lead(&self) -> Sequence {
        self.trail.plus(self.held.len() as i32 - 1)
    }

    /// Adds the next packet, in place of the oldest if need be.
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

    /// Takes a request, and returns whether the packet is held. One that comes within `crossing`
    /// of a repair was sent before that arrived.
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

    /// The repair that has waited longest.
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
