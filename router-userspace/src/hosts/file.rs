//! `weir file send` and `weir file recv`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Subcommand};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use router_hosts::file::{
    Error, Member, PAYLOAD, Progress, Rate, Receiver, Sender, SenderOptions, SenderStats, Status,
    Target,
};
use router_protocols::frame::DEFAULT_TTL;
use tracing::{info, warn};

use super::ending::{end, with_ignored};
use super::group_args::GroupArgs;
use crate::config::values;
use crate::terminal;

#[derive(Subcommand)]
pub enum Command {
    /// Send a file to a group, and list who has received it
    Send(Send),
    /// Receive a file, or resume one; succeeds once it is whole
    Recv(Recv),
}

#[derive(Args)]
pub struct Send {
    #[command(flatten)]
    group: GroupArgs,
    file: PathBuf,
    /// What the fastest receiver may get
    #[arg(long, value_parser = values::rate)]
    rate: Rate,
    /// Stay until so many have the file [default: until nobody asks for more]
    #[arg(long, value_name = "N")]
    receivers: Option<NonZeroUsize>,
    /// Without --receivers, how long nobody must ask
    #[arg(long, value_name = "TIME", value_parser = values::duration, default_value = "2s")]
    linger: Duration,
    /// Fail after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
    /// One more than the routers that packets may cross
    #[arg(long, default_value_t = DEFAULT_TTL)]
    ttl: u8,
}

#[derive(Args)]
pub struct Recv {
    #[command(flatten)]
    group: GroupArgs,
    /// The file to write, or a directory in which it takes the sender's name
    #[arg(long, short, value_name = "PATH")]
    output: PathBuf,
    /// In a directory, replace a file of that name
    #[arg(long)]
    replace: bool,
    /// Listen to this sender only
    #[arg(long, value_name = "ADDRESS")]
    source: Option<IpAddr>,
    /// Fail after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
}

impl Command {
    pub async fn run(self) -> Result<()> {
        match self {
            Self::Send(send) => send.run().await,
            Self::Recv(recv) => recv.run().await,
        }
    }
}

/// A progress bar for a file of `size` bytes. The bar shows only on a terminal.
fn bar(size: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:24} {bytes:>10} of {total_bytes}  {wide_msg}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(size).with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Waits until `timeout` has passed or the user interrupts, and returns the error that says which.
async fn cut_short(timeout: Option<Duration>) -> anyhow::Error {
    let start = Instant::now();
    match (end(timeout).await, timeout) {
        (Err(error), _) => error,
        (_, Some(timeout)) if start.elapsed() >= timeout => {
            anyhow!("not finished within the --timeout of {timeout:?}")
        }
        _ => anyhow!("interrupted"),
    }
}

impl Send {
    async fn run(self) -> Result<()> {
        let (mut endpoint, mut options) = (self.group.endpoint(), SenderOptions::new(self.rate));
        endpoint.ttl = self.ttl;
        (options.receivers, options.linger) = (self.receivers.map(NonZeroUsize::get), self.linger);
        let mut sender = Sender::open(endpoint, &self.file, options)?;
        let hash: String = sender.hash().iter().map(|byte| format!("{byte:02x}")).collect();
        info!("offering {} to {}; BLAKE3 {hash}", HumanBytes(sender.size()), endpoint.group);
        let (size, bar) = (sender.size(), bar(sender.size()));
        let watch = |stats: &SenderStats| {
            let SenderStats { rounds, done, receivers, rate, .. } = *stats;
            let phase = if rounds == 0 { "first pass".into() } else { format!("round {rounds}") };
            bar.set_position(
                (stats.packets.saturating_sub(stats.wanted) * PAYLOAD as u64).min(size),
            );
            bar.set_message(format!("{phase} at {rate}; {done} of {receivers} receivers done"));
        };
        let result = tokio::select! {
            result = sender.run(watch) => result.map_err(Into::into),
            error = cut_short(self.timeout) => {
                sender.abort().await;
                Err(error)
            }
        };
        drop(bar);
        let SenderStats { packets, repairs, rounds, receivers, done, .. } = sender.stats();
        let mut members: Vec<&Member> = sender.receivers().collect();
        members.sort_by_key(|member| (member.progress != Progress::Done, member.after));
        members.into_iter().try_for_each(|member| terminal::print(&describe(member)))?;
        info!(
            "sent {packets} packets, and {repairs} repairs in {rounds} rounds; {done} of {receivers} receivers have the file"
        );
        result?;
        if receivers == 0 {
            warn!("no receiver was heard; start them first, or wait for them with --receivers");
        }
        // A receiver that was interrupted and then resumed is listed twice, so receivers are
        // counted by address.
        let finished: BTreeSet<_> = sender
            .receivers()
            .filter(|it| it.progress == Progress::Done)
            .map(|it| it.address)
            .collect();
        let is_missed = |member: &&Member| !finished.contains(&member.address);
        let missed = sender.receivers().filter(is_missed).count();
        ensure!(
            missed == 0 || self.receivers.is_some(),
            "{missed} of {receivers} receivers did not get the file; see their logs"
        );
        Ok(())
    }
}

fn describe(Member { address, progress, after, .. }: &Member) -> String {
    let seconds = after.as_secs_f64();
    match progress {
        Progress::Done => format!("{address} finished after {seconds:.2} s"),
        Progress::Failed => format!("{address} gave up after {seconds:.2} s"),
        Progress::Receiving | Progress::Checking => format!("{address} did not finish"),
    }
}

impl Recv {
    async fn run(self) -> Result<()> {
        ensure!(
            !self.output.as_os_str().is_empty(),
            "--output is empty; name a file or a directory"
        );
        let (mut endpoint, target) = (self.group.endpoint(), Target::new(self.output)?);
        endpoint.source = self.source;
        let mut receiver =
            Receiver::join(endpoint, if self.replace { target.replacing() } else { target })?;
        info!("waiting for a file on {}", endpoint.group);
        let mut shown = None;
        let watch = |Status { path, size, bytes, resumed, discarded, .. }: &Status| {
            let (bar, start) = shown.get_or_insert_with(|| {
                if let Some(error) = discarded {
                    warn!("starting anew, since what an earlier run left is of no use ({error})");
                }
                let earlier = if *resumed > 0 {
                    format!(", of which {} is here already", HumanBytes(*resumed))
                } else {
                    String::new()
                };
                info!(
                    "receiving {}: {}{earlier}",
                    terminal::harmless(&path.to_string_lossy()),
                    HumanBytes(*size)
                );
                (bar(*size), Instant::now())
            });
            bar.set_position(*bytes);
            let rate = Rate::of(bytes - resumed, start.elapsed());
            bar.set_message(if bytes == size { "checking".into() } else { rate.to_string() });
        };
        let path = tokio::select! {
            result = receiver.run(watch) => match result {
                Err(error @ Error::Stopped(_)) => {
                    return Err(with_ignored(error.into(), receiver.parse_error()));
                }
                result => result?,
            },
            error = cut_short(self.timeout) => {
                let latest = receiver.parse_error();
                receiver.give_up().await;
                return Err(with_ignored(anyhow!("{error}; run this again to resume"), latest));
            }
        };
        drop(shown);
        Ok(terminal::print(&terminal::harmless(&path.to_string_lossy()))?)
    }
}
