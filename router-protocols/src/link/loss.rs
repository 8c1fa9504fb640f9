//! An estimate of the packets that a link loses because its queue is full.

use std::time::Duration;

use router_common::maps::Totals;
use router_common::units::Time;

use crate::meter::Meter;

const WINDOW: Duration = Duration::from_secs(1);

/// Running totals of packets.
#[derive(Debug)]
struct Packets {
    sent: u64,
    lost: u64,
}

/// The loss on one link: the overflows of its virtual queue, or the drops of its qdisc.
#[derive(Debug)]
pub(super) struct Loss {
    packets: Meter<Packets>,
    /// The qdisc's own count of drops at its last reading.
    qdisc_count: Option<u32>,
    /// How many packets the qdisc has dropped since its first reading.
    qdisc_drops: u64,
    total: u64,
}

impl Default for Loss {
    fn default() -> Self {
        Self { packets: Meter::new(WINDOW), qdisc_count: None, qdisc_drops: 0, total: 0 }
    }
}

impl Loss {
    /// Takes the qdisc's `count` of drops, which starts anew when the qdisc is replaced.
    pub(super) fn handle_qdisc(&mut self, count: u32) {
        let before = self.qdisc_count.replace(count).unwrap_or(count);
        self.qdisc_drops += u64::from(count.saturating_sub(before));
    }

    pub(super) fn handle_totals(&mut self, now: Time, totals: &Totals) {
        self.total = totals.overflows + self.qdisc_drops;
        self.packets.record(now, Packets { sent: totals.packets, lost: self.total });
    }

    pub(super) fn total(&self) -> u64 {
        self.total
    }

    /// The part of the last second's packets that was lost, from 0 to 1.
    pub(super) fn ratio(&self) -> f64 {
        let (lost, sent) = (self.packets.rate(|it| it.lost), self.packets.rate(|it| it.sent));
        (lost.0 as f64 / sent.0.max(1) as f64).min(1.0)
    }
}
