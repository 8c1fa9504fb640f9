//! The daemon's main loop, which waits for ticks, frames, requests and signals.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use super::alarms::Alarms;
use super::process::Daemon;
use super::readiness;
use crate::config::{Config, Origin, Placement};
use crate::control::{Call, Request, Server};
use crate::dataplane::{self, Pins};
use crate::netlink::Changes;
use crate::state_dir::StateDir;
use crate::{metrics, show, terminal};

/// How long changes to devices are gathered before they are read.
const SETTLING_TIME: Duration = Duration::from_millis(50);
/// How long to wait before reading devices again after that has failed.
const RETRY_TIME: Duration = Duration::from_secs(1);

/// Runs a router with the config of `origin`, until a signal or `weir detach` ends it.
pub async fn run(origin: &Origin, state_dir: StateDir) -> Result<()> {
    // A mistake in the config is reported before any other trouble, such as missing privileges.
    Config::of(origin, &Placement::new())?;
    dataplane::require_privileges()?;
    // From here on a signal waits for the loop, so that no signal leaves a router half attached.
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (mut hangup, mut changes) = (signal(SignalKind::hangup())?, Changes::follow()?);
    let pins = Pins::lock(&state_dir)?;
    let mut server = Server::bind(&state_dir)?;
    let (mut daemon, mut frames) = Daemon::start(origin, pins).await?;
    // SAFETY: the descriptor is owned, and never replaced.
    let notices = unsafe {
        AsyncFd::register_with_interest(
            daemon.attachment.maps.notices.descriptor()?,
            Interest::READABLE,
        )
    };
    let (notices, mut alarms) = (notices.map_err(std::io::Error::from)?, Alarms::default());
    alarms.check(daemon.status())?;
    info!("running with policy {}", daemon.config.policy.name());
    daemon.warn_of(readiness::announce().context("cannot tell systemd that weir is running"));
    let (mut next_tick, mut refresh_at) = (Instant::now(), None);
    loop {
        tokio::select! {
            () = sleep_until(next_tick) => {
                if refresh_at.or(daemon.attachment.relearning).is_some_and(|at| at <= Instant::now()) {
                    let result = daemon.refresh(&changes.take_deleted()).await;
                    refresh_at = result.is_err().then(|| Instant::now() + RETRY_TIME);
                    daemon.warn_of(result);
                }
                next_tick = (next_tick + daemon.tick().await).max(Instant::now());
                let result = alarms.check(daemon.status());
                daemon.warn_of(result);
            }
            Some((slot, frame)) = frames.recv() => daemon.handle_frame(slot, &frame),
            Ok(mut ready) = notices.readable() => {
                if daemon.read_notices() {
                    ready.clear_ready();
                } else {
                    tokio::task::yield_now().await;
                }
            }
            () = changes.next(), if refresh_at.is_none() => refresh_at = Some(Instant::now() + SETTLING_TIME),
            Some((request, call)) = server.next() => match request {
                Request::Show(topic) => drop(call.answer(show::report(topic, daemon.status()))),
                Request::Set(setting) => drop(call.answer(daemon.set(&setting))),
                Request::Watch(traffic) => drop(call.answer(daemon.watch(traffic))),
                Request::Explain(traffic) => drop(call.answer(daemon.explain(traffic))),
                Request::Decisions { since } => drop(call.answer(Ok(daemon.decisions.since(since)))),
                Request::Reload => drop(call.answer(reload(&mut daemon, origin).await)),
                Request::Detach => return detach(daemon, server, call).await,
            },
            Some(scrape) = metrics::Server::next(daemon.metrics.as_mut()) => {
                let result = metrics::render(daemon.status()).map(|page| drop(scrape.send(page)));
                daemon.warn_of(result);
            }
            _ = hangup.recv() => drop(reload(&mut daemon, origin).await),
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        }
    }
    info!("stopped; forwarding goes on with the last limits until `weir detach`");
    Ok(())
}

async fn reload(daemon: &mut Daemon, origin: &Origin) -> Result<()> {
    let result = daemon.reload(origin).await.context("the old config stays in force");
    match &result {
        Ok(()) => info!("reloaded, with policy {}", daemon.config.policy.name()),
        Err(error) => warn!("{}", terminal::harmless(&format!("{error:#}"))),
    }
    result
}

/// Takes the programs off the interfaces, and answers the client that has asked for it.
async fn detach(daemon: Daemon, server: Server, call: Call) -> Result<()> {
    let result = daemon.detach().await;
    info!("detached");
    drop(server);
    Ok(call.answer(result).await?)
}
