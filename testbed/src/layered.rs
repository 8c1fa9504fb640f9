//! `weir layered send` and `recv` on the nodes of a bench.

use std::fmt::Display;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use router_protocols::layered::{LayerReport, Report};
use router_sim::layered::{REPORT_INTERVAL, Trace};
use serde_json::Value;

use crate::{Bench, Process};

/// A sender or receiver ends by itself after this long, in case its test was killed.
const LONGEST_RUN: &str = "5min";

/// Seconds on the clock that traces are stamped with.
pub fn unix_time() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

fn start(bench: &Bench, node: &str, weir: &Path, words: &str) -> Result<Process> {
    let mut command = bench.command(node, weir);
    Process::start(
        command.arg("layered").args(words.split_whitespace()).args(["--duration", LONGEST_RUN]),
    )
}

/// Starts `weir layered send` on `node`, with further command-line `options`.
pub fn send(
    bench: &Bench,
    node: &str,
    weir: &Path,
    group: impl Display,
    options: &str,
) -> Result<Process> {
    start(bench, node, weir, &format!("send {group} {options}"))
}

/// A running `weir layered recv`.
pub struct Receiver(Process);

impl Receiver {
    /// Starts `weir layered recv` on `node`, with further command-line `options`.
    pub fn start(
        bench: &Bench,
        node: &str,
        weir: &Path,
        group: impl Display,
        options: &str,
    ) -> Result<Self> {
        let interval = REPORT_INTERVAL.as_millis();
        start(bench, node, weir, &format!("recv {group} --json --interval {interval}ms {options}"))
            .map(Self)
    }

    /// The receiver's reports so far, stamped with [`unix_time`].
    pub fn trace(&self) -> Trace {
        // The last line may be half written.
        let lines = self.0.stdout();
        Trace(lines.lines().filter_map(|line| report(&serde_json::from_str(line).ok()?)).collect())
    }

    /// The receiver's reports of the last two seconds, summed into one.
    pub fn lately(&self) -> Report {
        self.trace().over(unix_time() - 2.0..f64::INFINITY)
    }
}

fn report(line: &Value) -> Option<(f64, Report)> {
    let period = Duration::from_secs_f64(line["seconds"].as_f64()?);
    let mut report = Report { period, lost: line["lost"].as_u64()?, ..Report::default() };
    for (counts, layer) in report.layers.iter_mut().zip(line["layers"].as_array()?) {
        let [received, bytes, lost, thinned] =
            ["received", "bytes", "lost", "thinned"].map(|it| layer[it].as_u64());
        *counts =
            LayerReport { received: received?, bytes: bytes?, lost: lost?, thinned: thinned? };
    }
    Some((line["unix_time"].as_f64()?, report))
}
