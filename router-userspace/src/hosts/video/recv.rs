//! `weir video recv`.

use std::net::IpAddr;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Args;
use router_hosts::video::{Psnr, Receiver, Report};
use serde_json::json;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use super::args::{REPORT_VERSION, VideoArgs};
use crate::config::values;
use crate::hosts::ending::{end, with_ignored};
use crate::terminal;

#[derive(Args)]
pub struct Recv {
    #[command(flatten)]
    common: VideoArgs,
    /// Listen to this sender only
    #[arg(long, value_name = "ADDRESS")]
    source: Option<IpAddr>,
    /// The time that each report covers
    #[arg(long, value_name = "TIME", value_parser = values::duration, default_value = "1s")]
    interval: Duration,
}

impl Recv {
    pub async fn run(self) -> Result<()> {
        let mut endpoint = self.common.endpoint();
        endpoint.source = self.source;
        let mut receiver = Receiver::join(endpoint)?;
        let first = Instant::now().checked_add(self.interval).unwrap_or_else(Instant::now);
        let (mut ticks, mut end) =
            (interval_at(first, self.interval), pin!(end(self.common.duration)));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut reported = Report::default();
        loop {
            tokio::select! {
                result = receiver.receive() => result?,
                _ = ticks.tick() => {
                    let (total, earlier) = (receiver.total(), reported);
                    self.print(&format!("{:.1}s", total.elapsed.as_secs_f64()), &total.since(&earlier))?;
                    reported = total;
                }
                result = &mut end => break result?,
            }
        }
        let total = receiver.total();
        self.print("total", &if self.common.json { total.since(&reported) } else { total })?;
        if total.received == 0 {
            let failure = anyhow!(
                "no RTP arrived at {}; check the sender's address, and `weir show drops` on the routers",
                endpoint.group
            );
            return Err(with_ignored(failure, receiver.parse_error()));
        }
        Ok(())
    }

    fn print(&self, label: &str, report: &Report) -> std::io::Result<()> {
        terminal::print(&if self.common.json {
            let line = json!({
                "version": REPORT_VERSION, "seconds": report.elapsed.as_secs_f64(),
                "received": report.received, "lost": report.lost, "rate_bits": report.rate().0,
                "psnr_db": report.psnr.map(Psnr::decibels),
            });
            line.to_string()
        } else {
            let psnr = report.psnr.map(|psnr| format!("  sent at {psnr}")).unwrap_or_default();
            let (rate, loss) = (report.rate().to_string(), 100.0 * report.loss());
            format!("{label:>7}  rate {rate:>8}  loss {loss:4.1}%{psnr}")
        })
    }
}
