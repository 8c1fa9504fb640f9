//! How a command comes to its end: at the user's word, or with an error.

use std::time::Duration;

use anyhow::Result;
use router_hosts::ParseError;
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

/// Adds to a receiver's `failure` that it has ignored unreadable packets, if it has, and what was
/// wrong with the `latest` of them. Such packets often mean that another program uses the port.
pub fn with_ignored(failure: anyhow::Error, latest: Option<ParseError>) -> anyhow::Error {
    match latest {
        Some(error) => failure.context(format!("packets were ignored ({error})")),
        None => failure,
    }
}
