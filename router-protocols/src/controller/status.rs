//! The state of a controller, for those who only read it.

use router_common::maps::Slot;

use crate::channel::Channels;
use crate::layered::Thinner;
use crate::link::Monitor;
use crate::membership::{Proxies, Querier};
use crate::priority::Limiter;
use crate::programs::Guides;
use crate::quality::Advisor;
use crate::repair::Element;

/// Everything that a controller knows at one moment. It borrows, so it costs nothing to make.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Status<'a> {
    /// The link beyond each interface, in the order of the interfaces' slots.
    pub links: &'a [Monitor],
    /// Who has joined what. This is `None` where the kernel forwards and keeps the memberships.
    pub memberships: Option<&'a Proxies>,
    /// The layered streams, and the layers that each output gets.
    pub layered: &'a Thinner,
    /// The PGM sessions, and their round-trip times.
    pub repair: &'a Element,
    /// The file transfers, and the limit of each at each output.
    pub priority: &'a Limiter,
    /// The video flows whose quality is shared, and the advice that their servers get.
    pub quality: &'a Advisor,
    /// The programs in each stream of MPEG-TS.
    pub programs: &'a Guides,
    /// The rate of every channel, the links that are overloaded, and the channels that are held back.
    pub channels: &'a Channels,
}

impl<'a> Status<'a> {
    /// The link beyond the interface in `slot`.
    pub fn link(self, slot: Slot) -> Option<&'a Monitor> {
        self.links.get(slot.index())
    }

    /// How many joins on the interface in `slot` were ignored, because the group is denied there or needs
    /// a source.
    pub fn denied_joins(self, slot: Slot) -> u64 {
        self.memberships.iter().flat_map(|it| it.queriers(slot)).map(Querier::denied).sum()
    }

    /// How many queries in an older version than this router's have come on the interface in `slot`.
    pub fn older_queries(self, slot: Slot) -> u64 {
        self.memberships.iter().flat_map(|it| it.queriers(slot)).map(Querier::older_queries).sum()
    }

    /// How many joins on the interface in `slot` were refused because its table of members was full.
    pub fn refused_joins(self, slot: Slot) -> u64 {
        self.memberships.iter().flat_map(|it| it.queriers(slot)).map(Querier::refused).sum()
    }
}
