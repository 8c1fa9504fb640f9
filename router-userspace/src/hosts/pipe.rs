//! `weir pipe send` and `weir pipe recv`.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use router_hosts::pgm::{
    Failure, MAX_PAYLOAD, Pace, Progress, Rate, Receiver, ReceiverOptions, Roll, Sender,
    SenderOptions, SenderStats,
};
use router_protocols::frame::DEFAULT_TTL;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::watch;
use tracing::{debug, info, warn};

use super::attendance::Attendance;
use super::ending::{cut_short, with_ignored};
use super::group_args::GroupArgs;
use crate::config::values;

/// How many bytes are read or written at a time. It is a whole number of packets.
const BLOCK: usize = 192 * MAX_PAYLOAD;
/// How often a sender looks at its receivers.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// A sender that waits for no receivers says after this long that it has heard none.
const LONELINESS: Duration = Duration::from_secs(1);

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
    /// Start once so many receivers listen, list how each ends, and fail unless so many have it all
    #[arg(long, value_name = "N")]
    receivers: Option<NonZeroUsize>,
    /// Fail after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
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

impl Send {
    async fn run(self) -> Result<()> {
        let (mut endpoint, mut options) = (self.group.endpoint(), SenderOptions::default());
        endpoint.ttl = self.ttl;
        options.pace = self.rate.map_or(Pace::Adaptive, Pace::Fixed);
        (options.window_bytes, options.linger) = (self.window, self.linger);
        options.receivers = self.receivers.map(NonZeroUsize::get);
        let mut sender = Sender::start(endpoint, options)?;
        let (roll, stats, mut attendance) =
            (sender.roll(), sender.watch_stats(), Attendance::new());
        let copy = async {
            let (mut stdin, mut block) = (tokio::io::stdin(), vec![0; BLOCK]);
            while let size @ 1.. = stdin.read(&mut block).await.context("cannot read stdin")? {
                sender.send(&block[..size]).await?;
            }
            Ok(sender.finish().await?)
        };
        let result = tokio::select! {
            result = copy => result,
            () = self.narrate(&roll, &stats, &mut attendance) => Err(anyhow!("every receiver has given up; see their logs")),
            (error, _) = cut_short(self.timeout) => Err(match &*roll.borrow() {
                Roll { has_quorum: false, members, .. } => {
                    anyhow!("{error}, while only {} of the --receivers had come", members.len())
                }
                _ => anyhow!("{error} before the end of the stream"),
            }),
        };
        sender.abort().await;
        let (stats, members) = (*stats.borrow(), roll.borrow().members.clone());
        if self.receivers.is_some() {
            attendance.close(members.iter());
        }
        info!(
            "sent {} bytes in {} packets, and {} repairs for {} NAKs",
            stats.bytes, stats.packets, stats.repairs, stats.naks
        );
        if self.rate.is_none() && stats.packets > 100 && stats.acker.is_none() {
            info!("no receiver was setting the pace; for stock receivers, give --rate");
        }
        result?;
        let wanted = self.receivers.map_or(0, NonZeroUsize::get);
        let missed = wanted
            .saturating_sub(members.iter().filter(|it| it.progress == Progress::Done).count());
        ensure!(missed == 0, "{missed} of {wanted} receivers did not get it all; see their logs");
        Ok(())
    }

    /// Tells the user what becomes of the receivers. Returns once all that were waited for have given up.
    async fn narrate(
        &self,
        roll: &watch::Receiver<Roll>,
        stats: &watch::Receiver<SenderStats>,
        attendance: &mut Attendance,
    ) {
        let (start, mut has_warned) = (Instant::now(), false);
        while !roll.borrow().is_deserted {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let (Roll { members, .. }, stats) = (&*roll.borrow(), *stats.borrow());
            let is_heard = !members.is_empty() || stats.acker.is_some() || stats.naks > 0;
            if let Some(wanted) = self.receivers {
                attendance.update(members.iter(), wanted.get()).tell();
            } else if is_heard {
                if std::mem::take(&mut has_warned) {
                    info!("a receiver is listening now");
                }
            } else if start.elapsed() >= LONELINESS && !std::mem::replace(&mut has_warned, true) {
                warn!(
                    "nobody is listening, unless it is a stock PGM receiver; start the receivers, or wait for them with --receivers"
                );
            }
        }
    }
}

impl Recv {
    async fn run(self) -> Result<()> {
        let (mut endpoint, mut options) = (self.group.endpoint(), ReceiverOptions::default());
        endpoint.source = self.source;
        (options.late, options.probe_interval) = (self.late, self.probe_interval);
        let mut receiver = Receiver::join(endpoint, options)?;
        let result = tokio::select! {
            result = Self::copy_to_stdout(&mut receiver) => result.map_err(|error| {
                let failure = error.downcast_ref().map_or(Failure::Unwritable, Failure::of_output);
                (error, failure)
            }),
            (error, failure) = cut_short(None) => Err((anyhow!("{error} before the end of the stream"), failure)),
        };
        let ignored = receiver.stats().parse_error;
        receiver.leave(result.as_ref().map_err(|&(_, failure)| failure).copied()).await;
        result.map_err(|(error, _)| with_ignored(error, ignored))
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
                written.context("cannot write the whole stream to stdout; see to what reads it")?;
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
