//! The rate of each kind of traffic on a link.

use std::time::Duration;

use router_common::maps::Totals;
use router_common::units::{Rate, Time};

use super::reading::LinkReading;
use crate::meter::Meter;

/// The window over which a link's load and its cross traffic are measured.
const RATE_WINDOW: Duration = Duration::from_secs(1);
/// The window over which the competitors of file transfers and `quality` flows are measured.
const OTHERS_WINDOW: Duration = Duration::from_millis(300);
/// If the rate of cross traffic over this last stretch differs from its rate over the whole window,
/// the traffic has changed, and the older samples are dropped.
const CHANGE_WINDOW: Duration = Duration::from_millis(100);

/// The running totals of all that is sent to a link.
#[derive(Debug)]
struct SentBytes {
    all: u64,
    /// The bytes in the base layers of layered streams.
    base_layers: u64,
    /// The bytes in TCP and QUIC.
    elastic: u64,
    /// The bytes in other unicast.
    unicast: u64,
}

/// The running totals of a link's cross traffic, which is everything but layered streams.
#[derive(Debug)]
struct CrossBytes {
    all: u64,
    /// The bytes of traffic that never slows down: neither TCP, QUIC, files nor `quality` flows.
    unyielding: u64,
}

/// The running totals of everything on a link but base layers, by how the traffic adapts.
#[derive(Debug)]
struct OtherBytes {
    tcp: u64,
    /// The bytes in file transfers and in upper layers, both of which weir itself can hold back.
    droppable: u64,
    /// The bytes in flows whose quality is shared.
    quality_flows: u64,
    /// The bytes in none of the other totals.
    rest: u64,
}

/// The traffic with which one mechanism has to share a link.
pub(crate) struct Competition {
    /// The rate of the traffic that will not slow down for the mechanism.
    pub(crate) fixed: Rate,
    /// The rate of the traffic that slows down when the link is full.
    pub(crate) adaptive: Rate,
}

/// Meters what is sent to one link.
#[derive(Debug)]
pub(crate) struct Mix {
    sent: Meter<SentBytes>,
    cross: Meter<CrossBytes>,
    others: Meter<OtherBytes>,
}

impl Default for Mix {
    fn default() -> Self {
        Self {
            sent: Meter::new(RATE_WINDOW),
            cross: Meter::new(RATE_WINDOW),
            others: Meter::new(OTHERS_WINDOW),
        }
    }
}

impl Mix {
    /// The rate of all traffic.
    pub(super) fn load(&self) -> Rate {
        self.sent.rate(|it| it.all)
    }

    /// The rate of everything but layered streams.
    pub(super) fn cross_rate(&self) -> Rate {
        self.cross.rate(|it| it.all)
    }

    /// The rate of the cross traffic that never slows down.
    pub(super) fn unyielding_rate(&self) -> Rate {
        self.cross.rate(|it| it.unyielding)
    }

    /// The rate of the unicast on the link that never slows down.
    pub(crate) fn unicast_rate(&self) -> Rate {
        self.sent.rate(|it| it.unicast) - self.others.rate(|it| it.quality_flows)
    }

    /// Whether next to nothing but TCP and QUIC is sent to the link.
    pub(crate) fn is_elastic_only(&self) -> bool {
        self.sent.rate(|it| it.elastic) > self.load().scaled(0.98)
    }

    /// The traffic that file transfers compete with. Only TCP counts as adaptive here, because the
    /// caller accounts for upper layers by what they would take.
    pub(crate) fn competition_for_files(&self) -> Competition {
        let unadaptive = self.others.rate(|it| it.quality_flows) + self.others.rate(|it| it.rest);
        Competition {
            fixed: self.base_rate() + unadaptive,
            adaptive: self.others.rate(|it| it.tcp),
        }
    }

    /// The traffic that flows whose quality is shared compete with.
    pub(crate) fn competition_for_quality_flows(&self) -> Competition {
        Competition {
            fixed: self.base_rate() + self.others.rate(|it| it.rest),
            adaptive: self.others.rate(|it| it.tcp) + self.others.rate(|it| it.droppable),
        }
    }

    /// The rate of the base layers of layered streams.
    pub(super) fn base_rate(&self) -> Rate {
        self.sent.rate(|it| it.base_layers)
    }

    /// The rate at which traffic was sent to the link over the last `period`, of up to a second.
    pub(crate) fn load_over(&self, period: Duration) -> Rate {
        self.sent.rate_over(period, |it| it.all)
    }

    /// Takes a reading of the link. The mean `packet_size` in bytes and the link's `capacity` say how far a
    /// rate can move without being a change.
    pub(super) fn handle_reading(
        &mut self,
        now: Time,
        reading: &LinkReading,
        packet_size: u64,
        capacity: Rate,
    ) {
        let LinkReading { elastic_bytes: elastic, unicast_bytes: unicast, .. } = *reading;
        let Totals { bytes, base_bytes, upper_bytes, tcp_bytes, file_bytes, flow_bytes, .. } =
            reading.totals;
        self.sent.record(now, SentBytes { all: bytes, base_layers: base_bytes, elastic, unicast });
        let cross = bytes.saturating_sub(base_bytes + upper_bytes);
        let unyielding = cross.saturating_sub(elastic + file_bytes + flow_bytes);
        self.cross.record(now, CrossBytes { all: cross, unyielding });
        let rest = cross.saturating_sub(tcp_bytes + file_bytes + flow_bytes);
        self.others.record(
            now,
            OtherBytes {
                tcp: tcp_bytes,
                droppable: file_bytes + upper_bytes,
                quality_flows: flow_bytes,
                rest,
            },
        );
        let recent = self.cross.rate_over(CHANGE_WINDOW, |it| it.all);
        let noise = Rate::of(packet_size, CHANGE_WINDOW) + capacity.scaled(0.05);
        if Rate(self.cross_rate().0.abs_diff(recent.0)) > noise {
            self.cross.shorten(CHANGE_WINDOW);
        }
    }
}
