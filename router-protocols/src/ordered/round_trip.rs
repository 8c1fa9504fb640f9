//! A smoothed round trip, and the timeouts that follow from it (RFC 6298).

use std::time::Duration;

/// Added to every timeout, for timers and busy hosts.
const SLACK: Duration = Duration::from_millis(15);
const FIRST_TIMEOUT: Duration = Duration::from_millis(200);
/// Backing off stops here, unless the round trip itself is longer.
const LONGEST_BACK_OFF: Duration = Duration::from_millis(200);
const LONGEST_SAMPLE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RoundTrip(Option<(Duration, Duration)>);

impl RoundTrip {
    pub(super) fn record(&mut self, sample: Duration) {
        let sample = sample.min(LONGEST_SAMPLE);
        self.0 = Some(match self.0 {
            None => (sample, sample / 2),
            Some((mean, spread)) => {
                ((7 * mean + sample) / 8, (3 * spread + mean.abs_diff(sample)) / 4)
            }
        });
    }

    pub(super) fn mean(self) -> Duration {
        self.0.unwrap_or_default().0
    }

    /// How long to wait for an answer after so many earlier `tries`.
    pub(super) fn timeout(self, tries: u32) -> Duration {
        let first = self.0.map_or(FIRST_TIMEOUT, |(mean, spread)| mean + 4 * spread + SLACK);
        back_off(first, tries)
    }
}

pub(super) fn back_off(first: Duration, tries: u32) -> Duration {
    (first * (1 << tries.min(8))).min(LONGEST_BACK_OFF).max(first)
}
