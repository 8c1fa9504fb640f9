//! `weir file send`.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use indicatif::HumanBytes;
use router_hosts::file::{Member, PAYLOAD, Progress, Rate, Sender, SenderOptions, SenderStats};
use router_protocols::frame::DEFAULT_TTL;
use tracing::{info, warn};

use super::paths::{shown, warn_of};
use super::{progress, trust};
use crate::config::values;
use crate::hosts::attendance::Attendance;
use crate::hosts::ending::cut_short;
use crate::hosts::group_args::GroupArgs;

#[derive(Args)]
pub struct Send {
    #[command(flatten)]
    group: GroupArgs,
    /// A file or a block device, or any number of files and directories
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// What the fastest receiver may get [default: as much as the network allows]
    #[arg(long, value_parser = values::rate)]
    rate: Option<Rate>,
    /// Stay until so many have the file or have failed [default: until nobody asks for more]
    #[arg(long, value_name = "N")]
    receivers: Option<NonZeroUsize>,
    /// Sign the offer with the secret in this file, for receivers that have it too
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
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

impl Send {
    fn open(&self) -> Result<Sender> {
        let mut endpoint = self.group.endpoint();
        endpoint.ttl = self.ttl;
        let mut options = self.rate.map_or_else(SenderOptions::default, SenderOptions::new);
        (options.receivers, options.linger) = (self.receivers.map(NonZeroUsize::get), self.linger);
        options.key = self.key_file.as_deref().map(trust::read_key).transpose()?;
        let paths: Vec<_> = self.files.iter().map(PathBuf::as_path).collect();
        info!("reading what is to be sent, for its hash");
        let sender = Sender::open_all(endpoint, &paths, options)?;
        warn_of(sender.omissions());
        if sender.is_source_in_use() {
            let device = shown(paths[0]);
            warn!("{device} is mounted or in use; if it changes, receivers will refuse the image");
        }
        let hash = blake3::Hash::from(sender.hash());
        info!("offering {} to {}; BLAKE3 {hash}", HumanBytes(sender.size()), endpoint.group);
        Ok(sender)
    }

    pub async fn run(self) -> Result<()> {
        let mut sender = self.open()?;
        let (size, bar) = (sender.size(), progress::bar(sender.size(), 0));
        let waits_for = self.receivers.map_or(usize::from(self.rate.is_none()), NonZeroUsize::get);
        let (mut attendance, mut has_sent) = (Attendance::new(), false);
        let watch = |sender: &Sender| {
            let SenderStats { packets, repairs, remaining, done, receivers, .. } = sender.stats();
            let news = attendance.update(sender.receivers(), waits_for);
            if !news.is_empty() {
                bar.suspend(|| news.tell());
            }
            let bytes = size.saturating_sub(remaining * PAYLOAD as u64);
            progress::show(&bar, bytes, &format!("; {done}/{receivers} done"));
            // What the receivers had before must not count towards the rate.
            if packets + repairs > 0 && !std::mem::replace(&mut has_sent, true) {
                bar.reset_eta();
            }
        };
        let result = tokio::select! {
            result = sender.run_watched(watch) => result.map_err(Into::into),
            (error, _) = cut_short(self.timeout) => {
                sender.abort().await;
                Err(error)
            }
        };
        drop(bar);
        attendance.close(sender.receivers());
        let SenderStats { packets, repairs, rounds, receivers, done, .. } = sender.stats();
        info!(
            "sent {packets} packets, and {repairs} repairs in {rounds} rounds; {done} of {receivers} receivers have the file"
        );
        result?;
        if receivers == 0 {
            warn!("no receiver was heard; start them first, or wait for them with --receivers");
        }
        let (missed, all) = match self.receivers {
            Some(wanted) => (wanted.get().saturating_sub(done), wanted.get()),
            None => (missed(&sender), receivers),
        };
        ensure!(missed == 0, "{missed} of {all} receivers did not get the file; see their logs");
        Ok(())
    }
}

/// How many receivers are on hosts that have not got the file. A receiver that was interrupted and
/// then resumed is listed twice, so hosts are told apart by their addresses.
fn missed(sender: &Sender) -> usize {
    let is_done = |member: &&Member| member.progress == Progress::Done;
    let finished: BTreeSet<_> = sender.receivers().filter(is_done).map(|it| it.address).collect();
    sender.receivers().filter(|member| !finished.contains(&member.address)).count()
}
