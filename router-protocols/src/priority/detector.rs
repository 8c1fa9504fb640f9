//! How a receiver tells congestion from dropping by priority, and from random loss.

use std::cmp::Reverse;
use std::time::Duration;

use router_common::units::Time;
use router_common::wire::pgm::PriorityOption;

use super::response::CongestionReport;
use crate::meter::Peak;

/// Loss is judged over periods of at least this length.
const PERIOD: Duration = Duration::from_millis(50);
/// A period lasts until at least this many packets have been sent.
const LEAST_PACKETS: u32 = 16;
/// Any loss counts as congestion if a packet was delayed by this many microseconds more than the
/// least delay seen.
const QUEUED: i32 = 15_000;
/// Without extra delay, loss counts as congestion only if it exceeds this part of the packets by
/// more than three packets.
const HEAVY_LOSS: f64 = 0.15;
/// In slow start, a period is one of overload if the delay grows by more than this part of its length.
const GROWTH: f64 = 0.1;
/// In slow start, this many periods of overload in a row count as congestion. A single one may be a
/// stall of the receiver itself.
const OVERLOADED_PERIODS: u8 = 2;
/// How long the least delay is remembered. It is short enough that the sender's and the receiver's
/// clocks do not drift apart meanwhile.
const DELAY_MEMORY: Duration = Duration::from_secs(20);

/// Watches the data packets of one transfer for signs of congestion.
#[derive(Debug)]
pub(super) struct Detector {
    /// When the present period began, and the serial number of the last packet before it.
    start: Option<(Time, u32)>,
    /// How many packets have arrived in the present period.
    arrived: u32,
    /// The sum of the limits in the packets of the present period.
    limits: u64,
    /// Whether a packet of the present period was delayed by a queue.
    is_queued: bool,
    /// The difference between the receiver's and the sender's clock at the first packet, in
    /// microseconds.
    offset: Option<u32>,
    least_delay: Peak<Reverse<i32>>,
    /// Set from the start of a transfer whose sender speeds up by itself, until the first report.
    slow_start: Option<SlowStart>,
}

/// Notices a queue that grows, before it overflows. By the time that a loss shows behind a deep queue,
/// a sender in slow start would be many times too fast.
#[derive(Debug, Default)]
struct SlowStart {
    /// The delay at the end of the last period, in microseconds.
    delay: i32,
    overloaded_periods: u8,
}

impl SlowStart {
    /// Takes the `delay` at the end of a `period`. If the link is overloaded, returns which part of
    /// the sender's rate it has carried.
    fn handle_period(&mut self, period: Duration, delay: i32) -> Option<f64> {
        let micros = f64::from(delay) - f64::from(std::mem::replace(&mut self.delay, delay));
        let growth = micros / 1e6 / period.as_secs_f64();
        self.overloaded_periods = if growth > GROWTH { self.overloaded_periods + 1 } else { 0 };
        (self.overloaded_periods >= OVERLOADED_PERIODS).then_some(1.0 - growth.min(1.0))
    }
}

impl Detector {
    /// A detector for a sender that speeds up until it hears of congestion, if it `finds_rate`.
    pub(super) fn new(finds_rate: bool) -> Self {
        Self {
            start: None,
            arrived: 0,
            limits: 0,
            is_queued: false,
            offset: None,
            least_delay: Peak::new(DELAY_MEMORY),
            slow_start: finds_rate.then(SlowStart::default),
        }
    }

    /// Takes the priority mark of a data packet, and returns the congestion report to send, if any.
    pub(super) fn handle_mark(
        &mut self,
        now: Time,
        mark: &PriorityOption,
    ) -> Option<CongestionReport> {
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
        // A serial number from before the period means that the path has changed, and not that
        // packets were lost.
        let lost = if sent > u32::MAX / 2 { 0 } else { sent.saturating_sub(self.arrived) };
        let carried = self.slow_start.as_mut().and_then(|it| it.handle_period(now - since, delay));
        let is_congested = lost > 0 && self.is_queued
            || f64::from(lost) > 3.0 + HEAVY_LOSS * f64::from(sent)
            || carried.is_some();
        self.slow_start.take_if(|_| is_congested);
        let limit = self.limits / u64::from(self.arrived);
        let arrived = limit * u64::from(sent - lost) / u64::from(sent);
        let arrived = (arrived as f64 * carried.unwrap_or(1.0)) as u32;
        (self.start, self.arrived, self.limits, self.is_queued) =
            (Some((now, mark.serial)), 0, 0, false);
        is_congested.then_some(CongestionReport { limit: limit as u32, arrived })
    }
}
