//! A sender's two congestion controls (§4.2 of the paper): a window for the way to its own server,
//! and a rate for the way to the whole group.

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::units::{Rate, Time};

use super::census::Census;
use super::report::LossReport;
use super::revision::Revision;
use super::round_trip::RoundTrip;
use crate::meter::Meter;

/// How many bytes a window gains in each round trip, as TCP's does. The rates of all senders
/// together rise as fast as one such window.
const SEGMENT: usize = 1500;
const FIRST_WINDOW: usize = 4 * SEGMENT;
const LEAST_WINDOW: usize = 2 * SEGMENT;
const LARGEST_WINDOW: usize = 1024 * SEGMENT;
const FIRST_RATE: Rate = Rate::kbit(400);
const LEAST_RATE: Rate = Rate::kbit(8);
/// How much longer than a round trip it takes a report to reach a sender: the wait for the commit
/// that shows the loss, and the way along the tree.
const REPORTING: Duration = Duration::from_millis(35);
/// In slow start, the rate grows by a factor of e in this time, or in two round trips if those take
/// longer.
const SLOW_START: Duration = Duration::from_millis(200);
/// The same for the *quick start*, with which a sender begins if all nodes warn of queues. It ends at
/// the first warning or report, well before a deep queue would show any loss.
const QUICK_START: Duration = Duration::from_millis(40);
/// Slow start begins again once this many lifetimes of the last report have passed.
const CALM_LIFETIMES: u32 = 30;
/// Slow start begins again this long after the last report at the latest.
const LONGEST_CALM: Duration = Duration::from_secs(10);
/// A report lowers the rate from what the sender has really used, measured over this long.
const USE_PERIOD: Duration = Duration::from_millis(250);
/// When a report lowers the rate, a sender counts as having used at least this much.
const LEAST_USE: Rate = Rate::kbit(64);
/// After a pause, a sender may send at once what its rate allows in this time.
const BURST: Duration = Duration::from_millis(10);

/// Which congestion controls a sender obeys. Switching either off is for experiments only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Controls {
    /// Whether the sender keeps to a window, which shrinks when receipts from its own server time
    /// out (§4.2.1 of the paper).
    pub timeouts: bool,
    /// Whether the sender keeps to a rate, which falls when any node of the group reports loss
    /// (§4.2.2 of the paper).
    pub reports: bool,
}

impl Default for Controls {
    fn default() -> Self {
        Self { timeouts: true, reports: true }
    }
}

/// A window like TCP's over the data packets whose receipt from the sender's own server is awaited
/// (§4.2.1 of the paper).
#[derive(Debug)]
pub(super) struct CongestionWindow {
    /// The size of the window in bytes.
    size: usize,
    /// The size in bytes at which slow start ends.
    threshold: usize,
    /// The packets that await their receipts, by serial: when each was sent, and its bytes.
    in_flight: BTreeMap<u64, (Time, usize)>,
    /// The sum of the bytes in `in_flight`.
    flight: usize,
    last_serial: u64,
    /// The window has already been halved for any timeout of the packets up to this serial.
    answered: u64,
}

impl CongestionWindow {
    pub(super) fn new() -> Self {
        Self {
            size: FIRST_WINDOW,
            threshold: LARGEST_WINDOW,
            in_flight: BTreeMap::new(),
            flight: 0,
            last_serial: 0,
            answered: 0,
        }
    }

    /// For how many bytes of messages numbers may be requested now. The numbers take a round trip
    /// to come, and in that time one window of packets is acknowledged.
    pub(super) fn room(&self) -> usize {
        (2 * self.size).saturating_sub(self.flight).min(self.size)
    }

    /// Notes that a packet of `bytes` leaves now, and returns its serial.
    pub(super) fn send(&mut self, now: Time, bytes: usize) -> u64 {
        self.flight += bytes;
        self.last_serial += 1;
        self.in_flight.insert(self.last_serial, (now, bytes));
        self.last_serial
    }

    /// Takes a receipt, and returns the round-trip time that it shows, if any. The window grows
    /// only if it `is_needed`, that is, if messages are waiting.
    pub(super) fn handle_receipt(
        &mut self,
        now: Time,
        serial: u64,
        earlier: u32,
        is_needed: bool,
    ) -> Option<Duration> {
        let sample = self.in_flight.get(&serial).map(|&(sent, _)| now - sent);
        let bits = u64::from(earlier) << 1 | 1;
        let arrived = self
            .in_flight
            .extract_if(serial.saturating_sub(32)..=serial, |it, _| bits >> (serial - it) & 1 != 0);
        for (_, (_, bytes)) in arrived {
            self.flight -= bytes;
            let step = if self.size < self.threshold {
                bytes
            } else {
                (bytes * SEGMENT).div_ceil(self.size)
            };
            self.size = (self.size + if is_needed { step } else { 0 }).min(LARGEST_WINDOW);
        }
        sample
    }

    pub(super) fn poll_timeout(&self, round_trip: RoundTrip) -> Option<Time> {
        self.in_flight.values().next().map(|&(sent, _)| sent + round_trip.timeout(0))
    }

    pub(super) fn handle_timeout(&mut self, now: Time, round_trip: RoundTrip) {
        while self.poll_timeout(round_trip).is_some_and(|due| due <= now)
            && let Some((serial, (_, bytes))) = self.in_flight.pop_first()
        {
            self.flight -= bytes;
            if serial > self.answered {
                self.size = (self.size / 2).max(LEAST_WINDOW);
                (self.threshold, self.answered) = (self.size, self.last_serial);
            }
        }
    }
}

/// The rate at which a sender may send to the group, which the nodes' loss reports lower (§4.2.2 of
/// the paper).
#[derive(Debug)]
pub(super) struct GroupRate {
    rate: Rate,
    /// When the packets sent so far would have left, had they been spaced out at `rate`.
    paid_until: Time,
    /// How many bytes have been sent in all.
    bytes: u64,
    meter: Meter<u64>,
    /// Whether no warning or report has come yet.
    is_quick: bool,
    /// When the latest loss report arrived, and the report itself.
    report: Option<(Time, LossReport)>,
    /// The members that are sending, who share the rise of the group's rate among them.
    pub(super) census: Census,
}

impl GroupRate {
    pub(super) fn new() -> Self {
        Self {
            rate: FIRST_RATE,
            paid_until: Time::ZERO,
            bytes: 0,
            meter: Meter::new(USE_PERIOD),
            is_quick: true,
            report: None,
            census: Census::default(),
        }
    }

    /// When the next packet may leave.
    pub(super) fn due(&self) -> Time {
        self.paid_until
    }

    /// The latest report, unless it is so old that slow start has begun again.
    pub(super) fn recent_report(&self, now: Time) -> Option<&LossReport> {
        let (at, report) = self.report.as_ref()?;
        (now - *at < (CALM_LIFETIMES * report.lifetime()).min(LONGEST_CALM)).then_some(report)
    }

    /// Accounts for a frame of `bytes` that leaves now. The rate grows only while the sender uses
    /// all of it. `revision` is the oldest in the group.
    pub(super) fn send(
        &mut self,
        now: Time,
        bytes: usize,
        own_round_trip: Duration,
        revision: Revision,
    ) {
        let (cost, is_used) =
            (self.rate.time_for(bytes as u32), now - self.paid_until <= BURST + 2 * own_round_trip);
        self.meter.record(now, self.bytes);
        self.bytes += bytes as u64;
        let unused = now - self.paid_until;
        self.paid_until += unused.saturating_sub(BURST + own_round_trip) + cost;
        if !is_used {
            return;
        }
        let per_second = match self.recent_report(now) {
            None => {
                let is_quick = self.is_quick && revision >= Revision::Packed;
                let period = if is_quick { QUICK_START } else { SLOW_START };
                self.rate.0 as f64 / period.max(2 * own_round_trip).as_secs_f64()
            }
            Some(report) => {
                let round_trip = report.round_trip.max(own_round_trip) + REPORTING;
                let senders = self.census.senders();
                8.0 * SEGMENT as f64 / round_trip.as_secs_f64().powi(2) / senders as f64
            }
        };
        let rise = Rate((per_second * cost.as_secs_f64()).ceil() as u64);
        self.rate = self.rate + rise.min(self.rate);
    }

    /// Lowers the rate as a new `report` demands of the sender's `domain`.
    pub(super) fn handle_report(&mut self, now: Time, domain: usize, report: LossReport) {
        let was_quick = std::mem::take(&mut self.is_quick);
        if report.is_warning() {
            if was_quick {
                // The rate has about doubled since the queue began to form.
                self.rate = self.rate.scaled(0.5).max(FIRST_RATE);
            }
        } else if self.report.as_ref().is_none_or(|(_, last)| last.id != report.id) {
            self.meter.record(now, self.bytes);
            let measured = self.meter.rate(|&bytes| bytes);
            let used = self.rate.min(measured.max(LEAST_USE));
            self.rate = used.scaled(report.ratio(domain)).max(LEAST_RATE);
            self.report = Some((now, report));
        }
    }
}
