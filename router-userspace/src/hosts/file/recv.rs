//! `weir file recv`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use indicatif::{HumanBytes, ProgressBar};
use router_hosts::file::{Error, Receiver, Status, Target, Trust};
use tracing::{info, warn};

use super::paths::{shown, warn_of};
use super::{progress, trust};
use crate::config::values;
use crate::hosts::ending::{cut_short, with_ignored};
use crate::hosts::group_args::GroupArgs;
use crate::state_dir::StateDir;
use crate::terminal;

/// The most senders whose offers are logged as ignored.
const MOST_DISTRUSTED: usize = 16;

#[derive(Args)]
pub struct Recv {
    #[command(flatten)]
    group: GroupArgs,
    /// The file or block device to write, a directory in which files take the sender's names, or - for stdout
    #[arg(long, short, value_name = "PATH")]
    output: PathBuf,
    /// In a directory, replace files of the same names
    #[arg(long)]
    replace: bool,
    /// Take only what a sender with the secret in this file offers
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Take only what has this BLAKE3 hash, which the sender logs
    #[arg(long, value_name = "HEX", value_parser = trust::hash)]
    hash: Option<[u8; 32]>,
    /// Listen to this sender only
    #[arg(long, value_name = "ADDRESS")]
    source: Option<IpAddr>,
    /// Fail after this long
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
}

/// What the user has been shown of a transfer.
#[derive(Default)]
struct Narrator {
    /// The bar, and the bytes that were there when it began.
    bar: Option<(ProgressBar, u64)>,
    distrusted: Vec<IpAddr>,
}

impl Narrator {
    fn update(&mut self, receiver: &Receiver) {
        if let Some((sender, why)) = receiver.distrusted()
            && self.bar.is_none()
            && self.distrusted.len() < MOST_DISTRUSTED
            && !self.distrusted.contains(&sender)
        {
            warn!("ignoring an offer from {sender}, since {why}");
            self.distrusted.push(sender);
        }
        let Some(Status { path, size, bytes, resumed, discarded, .. }) = receiver.status() else {
            return;
        };
        self.bar.take_if(|(_, start)| start != resumed);
        let (bar, _) = self.bar.get_or_insert_with(|| {
            if let Some(error) = discarded {
                warn!("starting anew, since what an earlier run left is of no use ({error})");
            }
            let earlier = match *resumed {
                0 => String::new(),
                bytes => format!(", of which {} is here already", HumanBytes(bytes)),
            };
            info!("receiving {}: {}{earlier}", shown(path), HumanBytes(*size));
            (progress::bar(*size, *resumed), *resumed)
        });
        progress::show(bar, *bytes, "");
    }
}

impl Recv {
    fn target(&self, state_dir: &StateDir) -> Result<Target> {
        ensure!(
            !self.output.as_os_str().is_empty(),
            "--output is empty; name a file or a directory"
        );
        let is_stdout = self.output.as_os_str() == "-";
        let target = if is_stdout { Target::stdout() } else { Target::new(self.output.clone())? };
        let target = target.recording_in(state_dir.path().into());
        Ok(if self.replace { target.replacing() } else { target })
    }

    pub async fn run(self, state_dir: &StateDir) -> Result<()> {
        let (mut endpoint, mut trust) = (self.group.endpoint(), Trust::default());
        endpoint.source = self.source;
        (trust.key, trust.hash) =
            (self.key_file.as_deref().map(trust::read_key).transpose()?, self.hash);
        let target = self.target(state_dir)?;
        let (is_stdout, is_device) = (target.is_stdout(), target.is_device());
        let mut receiver = Receiver::join_trusting(endpoint, target, trust)?;
        info!("waiting for a file on {}", endpoint.group);
        let mut narrator = Narrator::default();
        let result = tokio::select! {
            result = receiver.run_watched(|it| narrator.update(it)) => result.map_err(|error| match error {
                Error::Stopped(_) => with_ignored(error.into(), receiver.parse_error()),
                error => error.into(),
            }),
            (error, failure) = cut_short(self.timeout) => {
                let error = match receiver.distrusted().filter(|_| receiver.status().is_none()) {
                    Some((sender, why)) => anyhow!("{error}; the offer from {sender} was ignored, since {why}"),
                    None => anyhow!("{error}; run this again to resume"),
                };
                let error = with_ignored(error, receiver.parse_error());
                receiver.give_up_for(failure).await;
                return Err(self.with_damage(error, is_device && narrator.bar.is_some()));
            }
        };
        let has_begun = narrator.bar.take().is_some();
        let path = result.map_err(|error| self.with_damage(error, is_device && has_begun))?;
        warn_of(receiver.omissions());
        if !is_stdout {
            terminal::print(&terminal::harmless(&path.to_string_lossy()))?;
        }
        Ok(())
    }

    /// Adds to `error` that the output is unusable, if it `is_half_written`.
    fn with_damage(&self, error: anyhow::Error, is_half_written: bool) -> anyhow::Error {
        if is_half_written {
            error.context(format!("{} does not hold a good image", shown(&self.output)))
        } else {
            error
        }
    }
}
