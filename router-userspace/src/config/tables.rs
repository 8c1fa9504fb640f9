//! How large the BPF maps are made.
//!
//! A hash map takes memory for its buckets even while it is empty, and the maps of pairs, such as that of
//! streams and outputs, need only as many as the router has outputs. So the sizes follow from the config.

use router_common::maps::sizes::{
    FLOW_CACHE_ENTRIES, MAX_CHANNELS, MAX_MULTIPLEXES, MAX_REPAIRS, MAX_RING_BYTES, MAX_ROUTES,
    MAX_SESSIONS, MAX_STREAMS,
};

use super::file;
use super::values::{LEAST_REPAIRS, TableSize};

/// The most chunks of files from which one interface needs repairs.
const NEEDS_PER_INTERFACE: u32 = 2048;
const ROUTES_PER_INTERFACE: u32 = 16_384;
const FLOWS_PER_OUTPUT: u32 = 2048;
/// The ring of a router that assists no repair, and so is sent only the tables of MPEG-TS.
const LEAST_RING_BYTES: u32 = 256 << 10;
const RING_BYTES_PER_OUTPUT: u32 = 1 << 20;

/// What the sizes of the maps depend on, besides `[tables]`.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    pub(super) interfaces: usize,
    pub(super) assists_repair: bool,
    /// Whether every packet of a session is copied to the controller.
    pub(super) has_cache: bool,
}

/// How many entries each map holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tables {
    pub routes: u32,
    pub streams: u32,
    pub channels: u32,
    pub sessions: u32,
    pub repairs: u32,
    /// The bytes of the ring to the controller, which are a power of two.
    pub ring_bytes: u32,
    /// Whether the config has any of these sizes itself.
    pub is_stated: bool,
    /// The most outputs that a packet can have.
    outputs: u32,
}

impl Tables {
    pub(super) fn new(
        asked: &file::Tables,
        Demand { interfaces, assists_repair, has_cache }: Demand,
    ) -> Self {
        let outputs = (interfaces as u32).saturating_sub(1).max(1);
        let size = |asked: Option<TableSize>, default| asked.map_or(default, |it| it.0);
        let counts = [asked.routes, asked.streams, asked.channels, asked.sessions];
        let ring_bytes = match (has_cache, assists_repair) {
            (true, true) => MAX_RING_BYTES,
            (false, true) => (outputs * RING_BYTES_PER_OUTPUT).min(MAX_RING_BYTES),
            (_, false) => LEAST_RING_BYTES,
        };
        Self {
            routes: size(asked.routes, ((outputs + 1) * ROUTES_PER_INTERFACE).min(MAX_ROUTES)),
            streams: size(asked.streams, MAX_STREAMS),
            channels: size(asked.channels, MAX_CHANNELS),
            sessions: size(asked.sessions, MAX_SESSIONS),
            repairs: asked.repairs.map_or((outputs * LEAST_REPAIRS).min(MAX_REPAIRS), |it| it.0),
            ring_bytes: asked.ring.map_or(ring_bytes, |it| it.0).next_power_of_two(),
            is_stated: counts.iter().any(Option::is_some)
                || asked.repairs.is_some()
                || asked.ring.is_some(),
            outputs,
        }
    }

    /// Room for `count` things at each output, but at no more than `most` outputs each on average.
    fn pairs(&self, count: u32, most: u32) -> u32 {
        count * self.outputs.min(most)
    }

    /// The pairs of a stream and an output.
    pub fn gates(&self) -> u32 {
        self.pairs(self.streams, 8)
    }

    /// The limits of the gates, and those of the streams' inputs.
    pub fn limits(&self) -> u32 {
        self.streams * (self.outputs + 1).min(8)
    }

    /// The pairs of a stream of MPEG-TS and an output.
    pub fn multiplex_gates(&self) -> u32 {
        self.pairs(MAX_MULTIPLEXES, 8)
    }

    /// The pairs of a channel and an output.
    pub fn admissions(&self) -> u32 {
        self.pairs(self.channels, 4)
    }

    /// The pairs of a session and an output.
    pub fn branches(&self) -> u32 {
        self.pairs(self.sessions, 16)
    }

    /// The pages of history. One pair of a thinned stream of RIST and an output takes 256.
    pub fn history_pages(&self) -> u32 {
        self.pairs(4 * self.sessions, 4)
    }

    /// The chunks of files in which packets have been asked for.
    pub fn needs(&self) -> u32 {
        (self.outputs + 1) * NEEDS_PER_INTERFACE
    }

    /// The flows in each CPU's cache, which are a power of two. A config that asks for more streams or channels
    /// than the default gets the largest cache.
    pub fn flow_cache(&self) -> u32 {
        let is_raised = self.streams > MAX_STREAMS || self.channels > MAX_CHANNELS;
        if is_raised {
            FLOW_CACHE_ENTRIES
        } else {
            self.pairs(FLOWS_PER_OUTPUT, 8).next_power_of_two()
        }
    }
}
