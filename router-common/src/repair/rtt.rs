//! Round-trip times, as packets and maps hold them.

use core::ops::Add;
use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use crate::units::Time;

/// How long the longest round trip counts in full without being seen again.
const AGEING_PERIOD: Duration = Duration::from_secs(2);

/// A round-trip time in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Rtt(pub u32);

impl Rtt {
    /// From the source to itself.
    pub const ZERO: Self = Self(0);
    /// Not measured yet. A sum with it is unknown too.
    pub const UNKNOWN: Self = Self(u32::MAX);
    /// The most that is believed, so that no peer can stop a timer for good.
    pub const LONGEST: Self = Self(4_000_000);

    /// Its length, if that is known.
    pub fn get(self) -> Option<Duration> {
        self.nanos().map(Duration::from_nanos)
    }

    #[inline(always)]
    pub(super) fn nanos(self) -> Option<u64> {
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

/// The longest round trip to the nodes next below (supRTT). It halves, down to the latest report,
/// whenever nobody has reached it for a while.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct AgeingMax {
    since: Time,
    /// In microseconds; zero before the first report.
    longest: u32,
    padding: u32,
}

impl AgeingMax {
    /// Takes in what a node reports.
    #[inline(always)]
    pub fn record(&mut self, now: Time, rtt: Rtt) {
        let micros = rtt.0.clamp(1, Rtt::LONGEST.0);
        if rtt != Rtt::UNKNOWN && (micros >= self.longest || now.is_past(self.since, AGEING_PERIOD))
        {
            (self.since, self.longest) = (now, micros.max(self.longest / 2));
        }
    }

    /// Its present value.
    #[inline(always)]
    pub fn get(&self) -> Rtt {
        if self.longest == 0 { Rtt::UNKNOWN } else { Rtt(self.longest) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_rtt_rises_at_once_and_falls_by_halves() {
        let mut longest = AgeingMax::default();
        assert_eq!(longest.get(), Rtt::UNKNOWN);
        let reports =
            [(0, 80), (1, 10), (3, 10), (4, 10), (6, 10), (9, 15), (9, u32::MAX), (10, 50)];
        let values = reports.map(|(second, micros)| {
            longest.record(Time::ZERO + Duration::from_secs(second), Rtt(micros));
            longest.get().0
        });
        assert_eq!(values, [80, 80, 40, 40, 20, 15, 15, 50]);
    }
}
