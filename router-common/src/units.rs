//! Time and bit rates, in the form that maps hold them.

use core::fmt;
use core::ops::{Add, AddAssign, Sub};
use core::time::Duration;

use bytemuck::{Pod, Zeroable};

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// A moment on the kernel's monotonic clock, or on the simulator's, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Time(pub u64);

impl Time {
    /// The clock's start.
    pub const ZERO: Self = Self(0);

    /// The moment `period` after this one. Unlike `+`, this needs no 128-bit arithmetic, which BPF lacks.
    #[inline(always)]
    pub(crate) fn after(self, period: Duration) -> Self {
        Self(self.0.wrapping_add(period.as_nanos() as u64))
    }

    /// Whether more than `period` lies between `earlier` and this moment.
    #[inline(always)]
    pub(crate) fn is_past(self, earlier: Self, period: Duration) -> bool {
        self.0.saturating_sub(earlier.0) > period.as_nanos() as u64
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, period: Duration) -> Self {
        Self(self.0.saturating_add(period.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, period: Duration) {
        *self = *self + period;
    }
}

impl Sub for Time {
    type Output = Duration;

    /// The time since `earlier`, or zero if `earlier` is in fact the later moment.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A rate in bits per second, counting whole Ethernet frames as tc does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Rate(pub u64);

impl Rate {
    /// A rate that carries nothing.
    pub const ZERO: Self = Self(0);

    /// The rate of `kilobits` thousand bits per second.
    pub const fn kbit(kilobits: u64) -> Self {
        Self(kilobits * 1000)
    }

    /// The rate that carries `bytes` in `period`; zero for an empty period.
    pub fn of(bytes: u64, period: Duration) -> Self {
        let scaled = u128::from(bytes) * 8 * u128::from(NANOS_PER_SECOND);
        Self(scaled.checked_div(period.as_nanos()).unwrap_or(0).try_into().unwrap_or(u64::MAX))
    }

    /// The bytes that this rate carries in `period`.
    pub fn bytes_in(self, period: Duration) -> u64 {
        (self.0 as f64 / 8.0 * period.as_secs_f64()) as u64
    }

    /// How long `bytes` take at this rate.
    pub fn time_for(self, bytes: u32) -> Duration {
        Duration::from_nanos(self.nanos_for(bytes))
    }

    /// This rate times `factor`.
    #[must_use]
    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor) as u64)
    }

    /// The rate that carries `bytes` in `nanos` nanoseconds, to a microsecond.
    #[inline(always)]
    pub(crate) fn of_nanos(bytes: u32, nanos: u64) -> Self {
        Self(u64::from(bytes) * 8_000_000 / (nanos / 1000).max(1))
    }

    /// How many nanoseconds `bytes` take at this rate.
    #[inline(always)]
    pub(crate) fn nanos_for(self, bytes: u32) -> u64 {
        u64::from(bytes) * NANOS_PER_SECOND / (self.0 / 8).max(1)
    }

    /// The bytes that this rate carries in `nanos` nanoseconds. The result is exact up to 18 GB,
    /// which no queue holds; BPF has no wider multiplication.
    #[inline(always)]
    pub(crate) fn bytes_in_nanos(self, nanos: u64) -> u64 {
        nanos.wrapping_mul(self.0 / 8) / NANOS_PER_SECOND
    }
}

impl Add for Rate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Rate {
    type Output = Self;

    /// The difference between the two rates, or zero if `other` is the higher one.
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl core::iter::Sum for Rate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            bits @ 1_000_000_000.. => write!(f, "{:.2}gbit", bits as f64 / 1e9),
            bits @ 10_000_000.. => write!(f, "{:.1}mbit", bits as f64 / 1e6),
            bits @ 1000.. => write!(f, "{:.0}kbit", bits as f64 / 1e3),
            bits => write!(f, "{bits}bit"),
        }
    }
}
