//! Following the longest round trip to the nodes next below, as they report theirs.

use core::time::Duration;

use crate::maps::repair::AgeingMax;
use crate::units::Time;
use crate::wire::pgm::Rtt;

/// How long the longest round trip counts in full without being reported again.
const AGEING_PERIOD: Duration = Duration::from_secs(2);

impl AgeingMax {
    /// Takes in the round trip that one node reports.
    #[inline(always)]
    pub fn record(&mut self, now: Time, rtt: Rtt) {
        let micros = rtt.0.clamp(1, Rtt::LONGEST.0);
        if rtt != Rtt::UNKNOWN && (micros >= self.longest || now.is_past(self.since, AGEING_PERIOD))
        {
            (self.since, self.longest) = (now, micros.max(self.longest / 2));
        }
    }

    /// The longest round trip at present; unknown before the first report.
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
