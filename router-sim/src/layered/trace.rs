//! What one receiver reported over a run, simulated or real, and the figures drawn from that.

use std::ops::Range;
use std::time::Duration;

use router_protocols::layered::Report;

/// The time that each report in a trace covers.
pub const REPORT_INTERVAL: Duration = Duration::from_millis(50);

/// Reports in order, each with the second of the run at which it ends.
#[derive(Clone, Debug, Default)]
pub struct Trace(pub Vec<(f64, Report)>);

impl Trace {
    /// Returns one report that sums up the given seconds of the run.
    pub fn over(&self, seconds: Range<f64>) -> Report {
        // The microsecond keeps rounding from moving a report that ends on a boundary.
        let index = |second: f64| self.0.partition_point(|&(end, _)| end <= second + 1e-6);
        self.0[index(seconds.start)..index(seconds.end)].iter().map(|(_, report)| report).sum()
    }

    /// Returns a report on each window of `length` seconds, with its start. Windows start `step` apart.
    pub fn windows(
        &self,
        seconds: Range<f64>,
        length: f64,
        step: f64,
    ) -> impl Iterator<Item = (f64, Report)> {
        let starts = (0..).map(move |count| seconds.start + f64::from(count) * step);
        let starts = starts.take_while(move |start| start + length <= seconds.end + 1e-6);
        starts.map(move |start| (start, self.over(start..start + length)))
    }

    /// Returns the worst loss in any one of the given seconds, in percent.
    pub fn worst_loss(&self, seconds: Range<f64>) -> f64 {
        self.windows(seconds, 1.0, 1.0).map(|(_, report)| 100.0 * report.loss()).fold(0.0, f64::max)
    }

    /// Returns the base layer's lost packets over the whole run, or not a number if none arrived.
    pub fn base_losses(&self) -> f64 {
        let base = self.over(f64::NEG_INFINITY..f64::INFINITY).layers[0];
        if base.received == 0 { f64::NAN } else { base.lost as f64 }
    }

    /// Returns the start of each `step` seconds with their goodput in Mbit/s. Goodput is the rate of
    /// the layers that can be decoded.
    pub fn goodput(&self, seconds: Range<f64>, step: f64) -> Vec<(f64, f64)> {
        self.windows(seconds, step, step)
            .map(|(at, report)| (at, report.goodput().0 as f64 / 1e6))
            .collect()
    }
}
