//! The latest data packets of all sessions, from which the router repairs losses by itself.

use std::collections::{HashMap, VecDeque};

use router_common::repair::RepairKey;

/// The bytes of memory that holding a packet costs beyond the packet's own size.
const OVERHEAD: usize = 96;

/// Holds packets up to a capacity in bytes, and forgets the oldest first.
#[derive(Debug)]
pub(super) struct Cache {
    capacity: usize,
    used: usize,
    packets: HashMap<RepairKey, Box<[u8]>>,
    oldest_first: VecDeque<RepairKey>,
}

impl Cache {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, used: 0, packets: HashMap::new(), oldest_first: VecDeque::new() }
    }

    pub(super) fn get(&self, key: RepairKey) -> Option<&[u8]> {
        self.packets.get(&key).map(AsRef::as_ref)
    }

    pub(super) fn insert(&mut self, key: RepairKey, packet: &[u8]) {
        if self.capacity == 0 || self.packets.contains_key(&key) {
            return;
        }
        self.used += packet.len() + OVERHEAD;
        self.packets.insert(key, packet.into());
        self.oldest_first.push_back(key);
        while self.used > self.capacity
            && let Some(oldest) =
                self.oldest_first.pop_front().and_then(|key| self.packets.remove(&key))
        {
            self.used -= oldest.len() + OVERHEAD;
        }
    }
}
