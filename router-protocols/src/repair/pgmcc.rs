//! The sender's side of congestion control, after Rizzo, "pgmcc: a TCP-friendly single-rate
//! multicast congestion control scheme". The sender runs a window like TCP's with the worst
//! receiver, which is called the *acker*.

use std::net::IpAddr;
use std::time::Duration;

use router_common::repair::{Rtt, Sequence};
use router_common::units::{Rate, Time};

use super::packet::Congestion;

/// The rate at which the sender sends while no receiver acknowledges.
const UNGUIDED: Rate = Rate::kbit(256);
/// Another receiver becomes the acker once TCP's throughput to it would be below this fraction of
/// that to the present acker.
const TAKEOVER: f64 = 0.75;
/// A packet counts as lost once this many later packets have arrived.
const REORDERING: u32 = 3;
/// The window, in packets, at which slow start ends. The first acker is the quickest receiver, so
/// the doubling has to stop before it swamps the slower ones.
const SLOW_START_WINDOW: f64 = 32.0;
const LARGEST_WINDOW: f64 = 4096.0;
const LEAST_TIMEOUT: Duration = Duration::from_millis(200);
/// An acker that is silent for this many timeouts has left.
const MOST_TIMEOUTS: u8 = 3;
/// The size in bytes that a packet is taken to have, to turn the window into a rate.
const FULL_FRAME: f64 = 1500.0;

/// A receiver that is the acker or could become it, as its latest feedback describes it.
#[derive(Clone, Copy, Debug)]
struct Acker {
    address: IpAddr,
    rtt: Duration,
    /// The receiver's loss rate, in units of 1/65,536.
    loss: u16,
}

impl Acker {
    fn new(now: Time, report: &Congestion) -> Self {
        let rtt = Duration::from_millis(millis(now).wrapping_sub(report.timestamp).into());
        let longest = Rtt::LONGEST.get().unwrap_or_default();
        // The timestamp has been rounded twice, so it can lie in the future, and the difference
        // wraps.
        let rtt = if rtt > 100 * longest { Duration::ZERO } else { rtt.min(longest) };
        Self { address: report.address, rtt: rtt.max(Duration::from_millis(1)), loss: report.loss }
    }

    /// A measure that is inversely proportional to TCP's throughput on the path to this receiver.
    fn slowness(&self) -> f64 {
        self.rtt.as_secs_f64() * f64::from(self.loss).sqrt()
    }
}

/// The congestion window of a PGM source, and its choice of the acker.
#[derive(Debug)]
pub(super) struct Pgmcc {
    acker: Option<Acker>,
    /// The acker before the present one, which still acknowledges the packets that named it.
    previous: Option<IpAddr>,
    /// The congestion window, in packets.
    window: f64,
    /// The window at which slow start ends.
    threshold: f64,
    /// The newest packet that has been sent.
    sent: Sequence,
    /// The newest packet that has been acknowledged.
    acked: Sequence,
    /// The window has already been reduced for any loss of the packets up to this one.
    recovered: Sequence,
    /// When the timeout for the packets in flight began.
    progress: Time,
    /// How many timeouts there have been since the acker was last heard.
    timeouts: u8,
}

impl Pgmcc {
    /// The state for a session whose first packet follows the number `sent`.
    pub(super) fn new(sent: Sequence) -> Self {
        Self {
            acker: None,
            previous: None,
            window: 2.0,
            threshold: SLOW_START_WINDOW,
            sent,
            acked: sent,
            recovered: sent,
            progress: Time::ZERO,
            timeouts: 0,
        }
    }

    pub(super) fn acker(&self) -> Option<IpAddr> {
        self.acker.map(|acker| acker.address)
    }

    fn in_flight(&self) -> f64 {
        self.sent.since(self.acked).into()
    }

    /// Whether new data may be sent.
    pub(super) fn is_open(&self) -> bool {
        self.acker.is_none() || self.in_flight() + 1.0 <= self.window
    }

    /// The pace of data and repairs: a little more than a window for each round trip.
    pub(super) fn rate(&self) -> Rate {
        let gain = if self.window < self.threshold { 2.0 } else { 1.25 };
        let bytes = (gain * self.window * FULL_FRAME) as u64;
        self.acker.map_or(UNGUIDED, |acker| Rate::of(bytes, acker.rtt))
    }

    /// Notes that the packet `number` is being sent, and returns the PGMCC option for it.
    pub(super) fn send(&mut self, now: Time, number: Sequence) -> Congestion {
        if self.in_flight() <= 0.0 {
            self.progress = now;
        }
        self.sent = number;
        let address = self.acker().unwrap_or(std::net::Ipv4Addr::UNSPECIFIED.into());
        Congestion { timestamp: millis(now), loss: 0, address }
    }

    /// Takes the PGMCC option of a NAK or an ACK, and makes its author the acker if that receiver
    /// is the worst.
    pub(super) fn handle_report(&mut self, now: Time, report: &Congestion) {
        let reporter = Acker::new(now, report);
        match &mut self.acker {
            Some(acker) if acker.address == reporter.address => {
                *acker = Acker { rtt: (acker.rtt * 7 + reporter.rtt) / 8, ..reporter };
                self.timeouts = 0;
            }
            Some(acker) if reporter.slowness() * TAKEOVER <= acker.slowness() => {}
            _ if reporter.address.is_unspecified() => {}
            _ => {
                self.previous = self.acker.replace(reporter).map(|acker| acker.address);
                (self.recovered, self.progress, self.timeouts) = (self.sent, now, 0);
                if self.previous.is_none() {
                    self.acked = self.sent;
                }
                // The window was fitted to the old acker. Limit it to what TCP would have at the
                // new acker's loss rate.
                let fitting = (1.5 * 65_536.0 / f64::from(reporter.loss)).sqrt().max(2.0);
                (self.window, self.threshold) =
                    (self.window.min(fitting), self.threshold.min(fitting));
            }
        }
    }

    pub(super) fn handle_ack(&mut self, now: Time, from: IpAddr, newest: Sequence, received: u32) {
        let (advance, is_acker) = (newest.since(self.acked), self.acker() == Some(from));
        if advance <= 0 || newest.since(self.sent) > 0 || !is_acker && self.previous != Some(from) {
            return;
        }
        let is_limiting = 2.0 * self.in_flight() >= self.window;
        (self.acked, self.progress) = (newest, now);
        let newest_loss = (!received >> REORDERING).trailing_zeros() + REORDERING;
        if is_acker
            && newest_loss < 32
            && newest.plus(-(newest_loss as i32)).since(self.recovered) > 0
        {
            self.halve();
        } else if is_limiting && newest.since(self.recovered) > 0 {
            let growth = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + growth * f64::from(advance.min(2))).min(LARGEST_WINDOW);
        }
    }

    fn halve(&mut self) {
        self.threshold = (self.window / 2.0).max(2.0);
        (self.window, self.recovered) = (self.threshold, self.sent);
    }

    /// When the packets in flight count as lost.
    pub(super) fn deadline(&self) -> Option<Time> {
        let acker = self.acker.filter(|_| self.in_flight() > 0.0)?;
        Some(self.progress + LEAST_TIMEOUT.max(3 * acker.rtt))
    }

    pub(super) fn handle_timeout(&mut self, now: Time) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.halve();
            (self.window, self.acked, self.timeouts) = (1.0, self.sent, self.timeouts + 1);
            self.acker = self.acker.filter(|_| self.timeouts < MOST_TIMEOUTS);
        }
    }
}

fn millis(time: Time) -> u32 {
    (time - Time::ZERO).as_millis() as u32
}
