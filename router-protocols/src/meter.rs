//! Rates from running totals of bytes.

use std::collections::VecDeque;
use std::time::Duration;

use router_common::units::{Rate, Time};

/// Measures rates over a sliding window. Each sample `T` holds one or more running totals of bytes.
#[derive(Debug)]
pub(crate) struct Meter<T> {
    window: Duration,
    /// The samples that span the window, oldest first.
    samples: VecDeque<(Time, T)>,
}

impl<T> Meter<T> {
    pub(crate) fn new(window: Duration) -> Self {
        Self { window, samples: VecDeque::new() }
    }

    pub(crate) fn record(&mut self, now: Time, totals: T) {
        self.samples.push_back((now, totals));
        self.shorten(self.window);
    }

    /// Forgets all but the last `period`, so that an old rate does not blur a new one.
    pub(crate) fn shorten(&mut self, period: Duration) {
        self.samples.drain(..self.start_of(period));
    }

    /// The rate, over the whole window, of the total that `bytes` picks from a sample.
    pub(crate) fn rate(&self, bytes: impl Fn(&T) -> u64) -> Rate {
        self.rate_over(self.window, bytes)
    }

    /// The rate, over the last `period`, of the total that `bytes` picks from a sample.
    pub(crate) fn rate_over(&self, period: Duration, bytes: impl Fn(&T) -> u64) -> Rate {
        self.rate_since(self.start_of(period), bytes)
    }

    fn rate_since(&self, start: usize, bytes: impl Fn(&T) -> u64) -> Rate {
        match (self.samples.get(start), self.samples.back()) {
            (Some((then, old)), Some((now, new))) => {
                Rate::of(bytes(new).saturating_sub(bytes(old)), *now - *then)
            }
            _ => Rate::ZERO,
        }
    }

    /// The index of the newest sample that is at least `period` old, or else of the oldest sample.
    fn start_of(&self, period: Duration) -> usize {
        let now = self.samples.back().map_or(Time::ZERO, |&(now, _)| now);
        self.samples.partition_point(|&(then, _)| now - then >= period).saturating_sub(1)
    }
}

impl<const N: usize> Meter<[u64; N]> {
    /// The rate of each total in the array, over the whole window.
    pub(crate) fn rates(&self) -> [Rate; N] {
        let start = self.start_of(self.window);
        std::array::from_fn(|index| self.rate_since(start, |totals| totals[index]))
    }
}

/// Remembers the highest value for at least one period, and for at most two.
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

    /// Takes a value, and returns the highest one that is still remembered.
    pub(crate) fn record(&mut self, now: Time, value: T) -> T {
        if now - self.since >= self.period {
            (self.since, self.older) = (now, self.newer.take());
        }
        self.newer = self.newer.max(Some(value));
        self.newer.max(self.older).unwrap_or(value)
    }
}
