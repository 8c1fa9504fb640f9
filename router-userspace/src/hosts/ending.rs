//! How a command comes to its end: at the user's word, or with an error.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use router_hosts::ParseError;
use router_hosts::file::Failure;
use tokio::signal::unix::{SignalKind, signal};

/// Returns after `duration`, if there is one, or at SIGINT or SIGTERM.
pub async fn end(duration: Option<Duration>) -> Result<()> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        () = tokio::time::sleep(duration.unwrap_or(Duration::MAX)) => {}
    }
    Ok(())
}

/// Waits until `timeout` has passed or the user interrupts. Returns the error that says which, and the
/// same as a receiver would tell it to its sender.
pub async fn cut_short(timeout: Option<Duration>) -> (anyhow::Error, Failure) {
    let start = Instant::now();
    match (end(timeout).await, timeout) {
        (Err(error), _) => (error, Failure::Other),
        (_, Some(timeout)) if start.elapsed() >= timeout => {
            (anyhow!("not finished within the --timeout of {timeout:?}"), Failure::TimedOut)
        }
        _ => (anyhow!("interrupted"), Failure::Interrupted),
    }
}

/// Adds to a receiver's `failure` that it has ignored unreadable packets, if it has, and what was
/// wrong with the `latest` of them. Such packets often mean that another program uses the port.
pub fn with_ignored(failure: anyhow::Error, latest: Option<ParseError>) -> anyhow::Error {
    match latest {
        Some(error) => failure.context(format!("packets were ignored ({error})")),
        None => failure,
    }
}
