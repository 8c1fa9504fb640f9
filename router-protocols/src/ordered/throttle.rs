//! A sender's two congestion controls (§4.2): a window to its own server, and a rate for the group.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use router_common::units::{Rate, Time};

use super::report::LossReport;
use super::round_trip::RoundTrip;
use crate::meter::Meter;

/// What a window gains each round trip, in bytes, as TCP's does. So does the group's rate as a whole.
const SEGMENT: usize = 1500;
const FIRST_WINDOW: usize = 4 * SEGMENT;
const LEAST_WINDOW: usize = 2 * SEGMENT;
const LARGEST_WINDOW: usize = 1024 * SEGMENT;
const FIRST_RATE: Rate = Rate::kbit(400);
const LEAST_RATE: Rate = Rate::kbit(8);
/// What a report takes beyond a round trip: for the commit that shows the loss, and along the tree.
const REPORTING: Duration = Duration::from_millis(35);
/// In slow start the rate grows by a factor of e in this time, or in two round trips.
const SLOW_START: Duration = Duration::from_millis(200);
/// Slow start begins again once this many lifetimes of the last report have passed.
const CALM_LIFETIMES: u32 = 30;
/// Slow start begins again this long after the last report at the latest.
const LONGEST_CALM: Duration = Duration::from_secs(10);
/// A report lowers the rate from what the sender has really used, measured over this long.
const USE_PERIOD: Duration = Duration::from_millis(250);
/// When a report lowers the rate, a sender counts as having used at least this much.
const LEAST_USE: Rate = Rate::kbit(64);
/// What may be sent at once after a pause.
const BURST: Duration = Duration::from_millis(10);
/// The group's active senders are counted over periods of this length.
const CENSUS_PERIOD: Duration = Duration::from_secs(1);
/// The most senders that are counted in one period.
const MOST_COUNTED: usize = 4096;

/// Which congestion controls a sender obeys. Anything but both is for experiments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Controls {
    /// The ACK timeout to its own server (§4.2.1).
    pub timeouts: bool,
    /// Loss reports from anywhere in the group (§4.2.2).
    pub reports: bool,
}

impl Default for Controls {
    fn default() -> Self {
        Self { timeouts: true, reports: true }
    }
}

/// §4.2.1.
#[derive(Debug)]
pub(super) struct CongestionWindow {
    /// In bytes.
    size: usize,
    threshold: usize,
    /// When each serial that awaits its receipt was sent, and its bytes.
    in_flight: BTreeMap<u64, (Time, usize)>,
    flight: usize,
    last_serial: u64,
    /// Timeouts up to this serial are of a congestion that has been answered.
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

    /// The bytes to ask numbers for. Those take a round trip, in which one window lands.
    pub(super) fn room(&self) -> usize {
        (2 * self.size).saturating_sub(self.flight).min(self.size)
    }

    /// Returns the serial of a packet that leaves now.
    pub(super) fn send(&mut self, now: Time, bytes: usize) -> u64 {
        self.flight += bytes;
        self.last_serial += 1;
        self.in_flight.insert(self.last_serial, (now, bytes));
        self.last_serial
    }

    /// Returns a sample of the round trip. `is_needed` says whether the window has held anything back.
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

/// §4.2.2.
#[derive(Debug)]
pub(super) struct GroupRate {
    rate: Rate,
    /// When what has been sent would have left at that rate.
    paid_until: Time,
    bytes: u64,
    meter: Meter<1>,
    /// When the last report came, and what it said.
    report: Option<(Time, LossReport)>,
    census: Census,
}

/// A count of the members that are sending, who share the rise of the group's rate among them.
#[derive(Debug)]
struct Census {
    /// When the present period began.
    since: Time,
    /// The IDs of the members that have sent in the present period.
    senders: BTreeSet<u64>,
    /// How many members sent in the period before.
    before: usize,
}

impl GroupRate {
    pub(super) fn new() -> Self {
        Self {
            rate: FIRST_RATE,
            paid_until: Time::ZERO,
            bytes: 0,
            meter: Meter::new(USE_PERIOD),
            report: None,
            census: Census { since: Time::ZERO, senders: BTreeSet::new(), before: 1 },
        }
    }

    /// When the next packet may leave.
    pub(super) fn due(&self) -> Time {
        self.paid_until
    }

    /// Pays for a frame of `bytes`. The rate grows only while it is all used.
    pub(super) fn send(&mut self, now: Time, bytes: usize, own_round_trip: Duration) {
        let (cost, is_used) =
            (self.rate.time_for(bytes as u32), now - self.paid_until <= BURST + 2 * own_round_trip);
        self.meter.record(now, [self.bytes]);
        self.bytes += bytes as u64;
        let unused = now - self.paid_until;
        self.paid_until += unused.saturating_sub(BURST + own_round_trip) + cost;
        if !is_used {
            return;
        }
        let recent = self
            .report
            .as_ref()
            .filter(|(at, it)| now - *at < (CALM_LIFETIMES * it.lifetime()).min(LONGEST_CALM));
        let per_second = match recent {
            None => self.rate.0 as f64 / SLOW_START.max(2 * own_round_trip).as_secs_f64(),
            Some((_, report)) => {
                let round_trip = report.round_trip.max(own_round_trip) + REPORTING;
                let senders = self.census.senders.len().max(self.census.before).max(1);
                8.0 * SEGMENT as f64 / round_trip.as_secs_f64().powi(2) / senders as f64
            }
        };
        let rise = Rate((per_second * cost.as_secs_f64()).ceil() as u64);
        self.rate = self.rate + rise.min(self.rate);
    }

    pub(super) fn handle_sender(&mut self, now: Time, sender: u64) {
        let Census { since, senders, before } = &mut self.census;
        if now - *since >= CENSUS_PERIOD {
            (*since, *before) = (now, std::mem::take(senders).len());
        }
        if senders.len() < MOST_COUNTED {
            senders.insert(sender);
        }
    }

    pub(super) fn handle_report(&mut self, now: Time, domain: usize, report: LossReport) {
        if self.report.as_ref().is_none_or(|(_, last)| last.id != report.id) {
            self.meter.record(now, [self.bytes]);
            let [measured] = self.meter.rates();
            let used = self.rate.min(measured.max(LEAST_USE));
            self.rate = used.scaled(report.ratio(domain)).max(LEAST_RATE);
            self.report = Some((now, report));
        }
    }
}
