//! `weir pipe send` and `weir pipe recv`.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use clap::{Args, Subcommand};
use router_hosts::pgm::{
    MAX_PAYLOAD, Pace, Rate, Receiver, ReceiverOptions, Sender, SenderOptions,
};
use router_protocols::frame::DEFAULT_TTL;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tracing::{debug, info};

use super::ending::{end, with_ignored};
use super::group_args::GroupArgs;
use crate::config::values;
use crate::terminal;

/// How many bytes are read or written at a time. It is a whole number of packets.
const BLOCK: usize = 192 * MAX_PAYLOAD;

#[derive(Subcommand)]
pub enum Command {
    /// Send stdin to a group
    Send(Send),
    /// Write what is sent to a group to stdout; fail unless it is whole
    Recv(Recv),
}

#[derive(Args)]
pub struct Send {
    #[command(flatten)]
    group: GroupArgs,
    /// Send at this rate, as stock receivers need [default: as fast as the worst receiver allows]
    #[arg(long, value_parser = values::rate)]
    rate: Option<Rate>,
    /// The memory for packets that may need repair
    #[arg(long, value_name = "SIZE", value_parser = values::size, default_value = "32mb")]
    window: usize,
    /// After the end, stay until nobody has asked for a repair for this long
    #[arg(long, value_name = "TIME", value_parser = values::duration, default_value = "2s")]
    linger: Duration,
    /// One more than the routers that packets may cross
    #[arg(long, default_value_t = DEFAULT_TTL)]
    ttl: u8,
}

#[derive(Args)]
pub struct Recv {
    #[command(flatten)]
    group: GroupArgs,
    /// Listen to this sender only
    #[arg(long, value_name = "ADDRESS")]
    source: Option<IpAddr>,
    /// Start with the next packet, instead of asking for the stream from its start
    #[arg(long)]
    late: bool,
    /// Measure round trips with probes at this interval, instead of on the repair traffic
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    probe_interval: Option<Duration>,
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Send(send) => send.run().await,
            Self::Recv(recv) => recv.run().await,
        }
    }
}

async fn unless_interrupted(work: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::select! {
        result = work => result,
        result = end(None) => result.and(Err(anyhow!("interrupted before the end of the stream"))),
    }
}

impl Send {
    async fn run(self) -> Result<()> {
        let (mut endpoint, mut options) = (self.group.endpoint(), SenderOptions::default());
        endpoint.ttl = self.ttl;
        options.pace = self.rate.map_or(Pace::Adaptive, Pace::Fixed);
        (options.window_bytes, options.linger) = (self.window, self.linger);
        let mut sender = Sender::start(endpoint, options)?;
        let copy = async {
            let (mut stdin, mut block) = (tokio::io::stdin(), vec![0; BLOCK]);
            while let size @ 1.. = stdin.read(&mut block).await.context("cannot read stdin")? {
                sender.send(&block[..size]).await?;
            }
            Ok(sender.finish().await?)
        };
        let result = unless_interrupted(copy).await;
        let stats = sender.stats();
        sender.abort().await;
        info!(
            "sent {} bytes in {} packets, and {} repairs for {} NAKs",
            stats.bytes, stats.packets, stats.repairs, stats.naks
        );
        if self.rate.is_none() && stats.packets > 100 && stats.acker.is_none() {
            info!("no receiver was setting the pace; for stock receivers, give --rate");
        }
        result
    }
}

impl Recv {
    async fn run(self) -> Result<()> {
        let (mut endpoint, mut options) = (self.group.endpoint(), ReceiverOptions::default());
        endpoint.source = self.source;
        (options.late, options.probe_interval) = (self.late, self.probe_interval);
        let mut receiver = Receiver::join(endpoint, options)?;
        let result = unless_interrupted(Self::copy_to_stdout(&mut receiver)).await;
        result.map_err(|failure| with_ignored(failure, receiver.stats().parse_error))
    }

    async fn copy_to_stdout(receiver: &mut Receiver) -> Result<()> {
        let (mut stdout, mut block, mut repaired) = (tokio::io::stdout(), Vec::new(), 0);
        let millis = |rtt: Option<Duration>| {
            rtt.map_or("unknown".into(), |rtt| format!("{:.1} ms", rtt.as_secs_f64() * 1e3))
        };
        loop {
            let next = receiver.recv().await;
            let is_over = !matches!(next, Ok(Some(_)));
            if let Ok(Some(bytes)) = &next {
                block.extend_from_slice(bytes);
            }
            if is_over || receiver.is_empty() || block.len() >= BLOCK {
                let written = stdout.write_all(&block).await.and(stdout.flush().await);
                written.map_err(terminal::mark_reader_gone).context("cannot write to stdout")?;
                block.clear();
            }
            let stats = receiver.stats();
            if std::mem::replace(&mut repaired, stats.repaired) != stats.repaired {
                debug!(
                    "{repaired} repaired; round trip to the source {}",
                    millis(stats.source_rtt)
                );
            }
            if next.context("the stream is not whole")?.is_none() {
                let rtt = millis(stats.source_rtt);
                info!(
                    "received {} bytes; {repaired} of {} packets repaired; round trip to the source {rtt}",
                    stats.bytes, stats.packets
                );
                return Ok(());
            }
        }
    }
}
