//! `weir layered send` and `weir layered recv`.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Subcommand};
use router_common::layered::SIGNALLING_PORT;
use router_hosts::layered::{self, Layer, Rate, Receiver, Report, StreamProfile};
use router_protocols::frame::DEFAULT_TTL;
use serde_json::{Value, json};
use tracing::info;

use super::ending::{end, with_ignored};
use super::group_args::GroupArgs;
use crate::config::values;
use crate::terminal;

/// The `version` field in each line that `--json` prints.
const REPORT_VERSION: u32 = 1;

#[derive(Subcommand)]
pub enum Command {
    /// Send layers to a group, as RTP with frame marking
    Send(Send),
    /// Join a group, and report the loss and goodput of each layer
    Recv(Recv),
}

#[derive(Args)]
pub struct Send {
    #[command(flatten)]
    group: GroupArgs,
    /// The rate of each layer, from the base up
    #[arg(long, value_name = "RATE,...", value_delimiter = ',', value_parser = values::rate)]
    #[arg(default_value = "100kbit,100kbit,200kbit,400kbit,800kbit")]
    layers: Vec<Rate>,
    /// The size of each Ethernet frame
    #[arg(long, value_name = "BYTES", default_value_t = 1000)]
    packet_size: u32,
    /// One more than the routers that packets may cross
    #[arg(long, default_value_t = DEFAULT_TTL)]
    ttl: u8,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    duration: Option<Duration>,
}

#[derive(Args)]
pub struct Recv {
    #[command(flatten)]
    group: GroupArgs,
    /// Listen to this sender only
    #[arg(long, value_name = "ADDRESS")]
    source: Option<IpAddr>,
    /// Ask the routers for no layer above this
    #[arg(long, value_name = "LAYER", value_parser = values::layer, default_value_t = Layer::TOP)]
    max_layer: Layer,
    /// The time that each report covers
    #[arg(long, value_name = "TIME", value_parser = values::duration, default_value = "1s")]
    interval: Duration,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    duration: Option<Duration>,
    /// Print each report as a line of JSON
    #[arg(long)]
    json: bool,
}

impl Command {
    pub async fn run(self) -> Result<()> {
        let (Self::Send(Send { group, .. }) | Self::Recv(Recv { group, .. })) = &self;
        ensure!(
            group.endpoint().group.port() != SIGNALLING_PORT,
            "port {SIGNALLING_PORT} carries signalling; use another"
        );
        match self {
            Self::Send(send) => send.run().await,
            Self::Recv(recv) => recv.run().await,
        }
    }
}

impl Send {
    async fn run(self) -> Result<()> {
        let mut endpoint = self.group.endpoint();
        endpoint.ttl = self.ttl;
        let (count, total) = (self.layers.len(), self.layers.iter().copied().sum::<Rate>());
        let profile = StreamProfile::new(self.layers, self.packet_size)?;
        info!("sending {count} layers to {}, {total} in all", endpoint.group);
        tokio::select! {
            Err(error) = layered::send(endpoint, profile) => Err(error.into()),
            result = end(self.duration) => result,
        }
    }
}

impl Recv {
    async fn run(self) -> Result<()> {
        let mut endpoint = self.group.endpoint();
        endpoint.source = self.source;
        let mut receiver = Receiver::join(endpoint, self.max_layer)?;
        let mut total = Report::default();
        let mut end = std::pin::pin!(end(self.duration));
        let mut is_last = false;
        while !is_last {
            let report = tokio::select! {
                report = receiver.receive_for(self.interval) => report?,
                result = &mut end => {
                    is_last = result.map(|()| true)?;
                    receiver.receive_for(Duration::ZERO).await?
                }
            };
            total = [total, report].iter().sum();
            if self.json {
                terminal::print(&as_json(&report, receiver.available()).to_string())?;
            } else if is_last {
                terminal::print(&as_line("total", &total))?;
            } else {
                terminal::print(&as_line(&format!("{:.1}s", total.period.as_secs_f64()), &report))?;
            }
        }
        if total.top().is_none() {
            let failure = anyhow!(
                "nothing from `weir layered send` arrived on {}; check the sender, and `weir show drops` on the routers",
                endpoint.group
            );
            return Err(with_ignored(failure, receiver.parse_error()));
        }
        Ok(())
    }
}

/// The layers from the base up to the highest of which anything arrived.
fn layers(report: &Report) -> impl Iterator<Item = Layer> {
    report.top().into_iter().flat_map(Layer::and_below)
}

fn as_line(label: &str, report: &Report) -> String {
    let layer = |layer: Layer| {
        let loss = 100.0 * report.layers[layer.index()].loss();
        format!("  L{layer} {} {loss:.0}%", report.goodput_of(layer))
    };
    let layers: String = layers(report).map(layer).collect();
    format!(
        "{label:>7}  goodput {:>8}  loss {:4.1}%{layers}",
        report.goodput().to_string(),
        100.0 * report.loss()
    )
}

fn as_json(report: &Report, available: Option<Layer>) -> Value {
    let layer = |layer: Layer| {
        let counts = report.layers[layer.index()];
        json!({
            "layer": layer.0, "received": counts.received, "bytes": counts.bytes, "lost": counts.lost,
            "thinned": counts.thinned, "goodput_bits": report.goodput_of(layer).0,
        })
    };
    json!({
        "version": REPORT_VERSION,
        "unix_time": SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64(),
        "seconds": report.period.as_secs_f64(),
        "available_layer": available.map(|layer| layer.0),
        "rate_bits": report.rate().0,
        "goodput_bits": report.goodput().0,
        "lost": report.lost,
        "layers": layers(report).map(layer).collect::<Vec<_>>(),
    })
}
