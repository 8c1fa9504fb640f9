//! How a receiver tells congestion and overflow from dropping by priority, and from random loss.

use std::cmp::Reverse;
use std::time::Duration;

use router_common::priority::Mark;
use router_common::units::Time;

use super::message::CongestionReport;
use crate::meter::Peak;

/// A verdict takes this long, and this many packets sent.
const PERIOD: Duration = Duration::from_millis(50);
const LEAST_PACKETS: u32 = 16;
/// Any loss is congestion if packets wait this much longer than they can, in microseconds.
const QUEUED: i32 = 15_000;
/// Without a queue, it takes more than this part of the packets, and three more.
const HEAVY_LOSS: f64 = 0.15;
/// Short enough that the two clocks do not drift apart meanwhile.
const DELAY_MEMORY: Duration = Duration::from_secs(20);

#[derive(Debug)]
pub(super) struct Detector {
    /// When the period began, and the last serial number before it.
    start: Option<(Time, u32)>,
    arrived: u32,
    limits: u64,
    is_queued: bool,
    /// The difference between the clocks at the first packet.
    offset: Option<u32>,
    least_delay: Peak<Reverse<i32>>,
}

impl Detector {
    pub(super) fn new() -> Self {
        Self {
            start: None,
            arrived: 0,
            limits: 0,
            is_queued: false,
            offset: None,
            least_delay: Peak::new(DELAY_MEMORY),
        }
    }

    /// Takes a data packet, and returns the CR to send, if any.
    pub(super) fn handle_mark(&mut self, now: Time, mark: &Mark) -> Option<CongestionReport> {
        let apart = ((now - Time::ZERO).as_micros() as u32).wrapping_sub(mark.timestamp);
        let delay = apart.wrapping_sub(*self.offset.get_or_insert(apart)) as i32;
        self.is_queued |=
            delay.saturating_sub(self.least_delay.record(now, Reverse(delay)).0) > QUEUED;
        let (since, serial) = *self.start.get_or_insert((now, mark.serial.wrapping_sub(1)));
        self.arrived += 1;
        self.limits += u64::from(mark.limit);
        let sent = mark.serial.wrapping_sub(serial);
        if now - since < PERIOD || sent < LEAST_PACKETS {
            return None;
        }
        // A number from before the period means that the way has changed, not that all was lost.
        let lost = if sent > u32::MAX / 2 { 0 } else { sent.saturating_sub(self.arrived) };
        let is_congested =
            lost > 0 && self.is_queued || f64::from(lost) > 3.0 + HEAVY_LOSS * f64::from(sent);
        let limit = self.limits / u64::from(self.arrived);
        let arrived = (limit * u64::from(sent - lost) / u64::from(sent)) as u32;
        (self.start, self.arrived, self.limits, self.is_queued) =
            (Some((now, mark.serial)), 0, 0, false);
        is_congested.then_some(CongestionReport { limit: limit as u32, arrived })
    }
}
