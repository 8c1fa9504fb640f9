//! Rates from running totals of bytes.

use std::collections::VecDeque;
use std::time::Duration;

use router_common::units::{Rate, Time};

/// The rates of `N` totals over a sliding window.
#[derive(Debug)]
pub(crate) struct Meter<const N: usize> {
    window: Duration,
    samples: VecDeque<(Time, [u64; N])>,
}

impl<const N: usize> Meter<N> {
    pub(crate) fn new(window: Duration) -> Self {
        Self { window, samples: VecDeque::new() }
    }

    pub(crate) fn record(&mut self, now: Time, totals: [u64; N]) {
        self.samples.push_back((now, totals));
        self.shorten(self.window);
    }

    /// Forgets all but the last `period`, so that an old level does not blur a new one.
    pub(crate) fn shorten(&mut self, period: Duration) {
        self.samples.drain(..self.start_of(period));
    }

    pub(crate) fn rates(&self) -> [Rate; N] {
        self.rates_over(self.window)
    }

    pub(crate) fn rates_over(&self, period: Duration) -> [Rate; N] {
        let (Some((then, old)), Some((now, new))) =
            (self.samples.get(self.start_of(period)), self.samples.back())
        else {
            return [Rate::ZERO; N];
        };
        std::array::from_fn(|i| Rate::of(new[i].saturating_sub(old[i]), *now - *then))
    }

    /// The newest sample that is at least `period` old, or else the oldest.
    fn start_of(&self, period: Duration) -> usize {
        let now = self.samples.back().map_or(Time::ZERO, |&(now, _)| now);
        self.samples.partition_point(|&(then, _)| now - then >= period).saturating_sub(1)
    }
}

/// The highest value of the last one to two periods.
#[derive(Debug)]
pub(crate) struct Peak<T> {
    period: Duration,
    since: Time,
    newer: Option<T>,
    older: Option<T>,
}

impl<T: Copy + Ord> Peak<T> {
    pub(crate) fn new(period: Duration) -> Self {
        Self { period, since: Time::ZERO, newer: None, older: None }
    }

    /// Takes in a value, and returns the peak.
    pub(crate) fn record(&mut self, now: Time, value: T) -> T {
        if now - self.since >= self.period {
            (self.since, self.older) = (now, self.newer.take());
        }
        self.newer = self.newer.max(Some(value));
        self.newer.max(self.older).unwrap_or(value)
    }
}
