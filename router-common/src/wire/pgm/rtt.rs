//! Round-trip times, as packets and maps hold them.

use core::ops::Add;
use core::time::Duration;

use bytemuck::{Pod, Zeroable};

/// A round-trip time in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Rtt(pub u32);

impl Rtt {
    /// The round trip from the source to itself.
    pub const ZERO: Self = Self(0);
    /// A round trip that has not been measured yet. A sum with it is unknown too.
    pub const UNKNOWN: Self = Self(u32::MAX);
    /// The longest round trip that is believed, so that no peer can stop a timer for good.
    pub const LONGEST: Self = Self(4_000_000);

    /// The round trip as a duration, if it is known.
    pub fn get(self) -> Option<Duration> {
        self.nanos().map(Duration::from_nanos)
    }

    #[inline(always)]
    pub(crate) fn nanos(self) -> Option<u64> {
        (self != Self::UNKNOWN).then_some(u64::from(self.0.min(Self::LONGEST.0)) * 1000)
    }
}

impl From<Duration> for Rtt {
    fn from(duration: Duration) -> Self {
        Self(duration.as_micros().min(Self::LONGEST.0.into()) as u32)
    }
}

impl Add for Rtt {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}
