//! What passes between the data plane and a link's monitor on every tick.

use router_common::maps::{CutSettings, Link, Queue, Totals, TotalsEntry};

/// What the data plane has sent to a link, as read from its maps at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkReading {
    /// What is still waiting to cross the link.
    pub queue: Queue,
    /// How much has been sent in all, by kind of traffic.
    pub totals: Totals,
    /// The part of [`Totals::bytes`] in elastic traffic, which adapts its rate: TCP and QUIC.
    pub elastic_bytes: u64,
    /// The part of [`Totals::bytes`] that is neither elastic nor multicast.
    pub unicast_bytes: u64,
}

impl LinkReading {
    /// The reading that a link's entries in the maps give. `counts` is the sum over all CPUs.
    pub fn new(queue: Queue, counts: TotalsEntry) -> Self {
        let TotalsEntry { totals, elastic_bytes, unicast_bytes, .. } = counts;
        Self { queue, totals, elastic_bytes, unicast_bytes }
    }
}

/// What the data plane is to be told about a link after a reading.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LinkSettings {
    pub(crate) link: Link,
    pub(crate) cutting: CutSettings,
}
