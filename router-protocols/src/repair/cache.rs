//! The latest data packets of all sessions, from which the router repairs losses by itself.

use std::collections::{HashMap, VecDeque};

use router_common::repair::RepairKey;
use router_common::units::Time;

/// The bytes of memory that holding a packet costs beyond the packet's own size.
const OVERHEAD: usize = 104;

/// Holds packets up to a capacity in bytes, and forgets the oldest first.
#[derive(Debug)]
pub(super) struct Cache {
    capacity: usize,
    used: usize,
    packets: HashMap<RepairKey, Cached>,
    oldest_first: VecDeque<RepairKey>,
}

#[derive(Debug)]
struct Cached {
    arrived: Time,
    bytes: Box<[u8]>,
}

impl Cache {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, used: 0, packets: HashMap::new(), oldest_first: VecDeque::new() }
    }

    /// The packet with this `key`, unless it has arrived before its source was last `started`.
    pub(super) fn get(&self, key: RepairKey, started: Time) -> Option<&[u8]> {
        self.packets.get(&key).filter(|it| it.arrived >= started).map(|it| &*it.bytes)
    }

    /// Keeps a packet, in place of any earlier one with the same `key`.
    pub(super) fn insert(&mut self, key: RepairKey, arrived: Time, packet: &[u8]) {
        if self.capacity == 0 {
            return;
        }
        self.used += packet.len() + OVERHEAD;
        match self.packets.insert(key, Cached { arrived, bytes: packet.into() }) {
            Some(earlier) => self.used -= earlier.bytes.len() + OVERHEAD,
            None => self.oldest_first.push_back(key),
        }
        while self.used > self.capacity
            && let Some(oldest) =
                self.oldest_first.pop_front().and_then(|key| self.packets.remove(&key))
        {
            self.used -= oldest.bytes.len() + OVERHEAD;
        }
    }
}
