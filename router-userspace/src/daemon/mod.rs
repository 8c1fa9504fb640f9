//! The controller process: it feeds the state machines, and carries out what they ask.

mod alarms;
mod kernel_maps;
mod mode;
mod plane;
mod router;
mod sockets;
mod topology;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use router_common::units::Time;
use rustix::time::{ClockId, clock_gettime};
use serde_json::Value;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep_until};
use tracing::{info, warn};

use self::alarms::Alarms;
pub use self::alarms::WATCHED;
pub use self::mode::has_routing_daemon;
use self::plane::Plane;
pub use self::router::Router;
use self::sockets::{Frames, Sockets};
pub use self::topology::find as find_device;
#[cfg(test)]
pub use self::topology::interface_entries;
use crate::config::{Config, Placement};
use crate::control::{self, NotRunning, Request, Server};
use crate::dataplane::{self, Pins};
use crate::diagnose::{Explanation, Traffic};
use crate::netlink::{Changes, Netlink};
use crate::state_dir::StateDir;
use crate::{metrics, show, terminal};

/// How long changes to devices and routes are gathered before they are read.
const SETTLING_TIME: Duration = Duration::from_millis(50);
const RETRY_TIME: Duration = Duration::from_secs(1);

/// The time on the clock that the kernel programs read.
pub fn now() -> Time {
    Time::ZERO + Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
}

/// `weir run`.
pub async fn run(path: &Path, state_dir: StateDir) -> Result<()> {
    // A mistake in it comes before any other trouble.
    Config::load(path, &Placement::new())?;
    dataplane::require_privileges()?;
    // From here on a signal waits for the loop, so that none leaves a router half attached.
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (mut hangup, mut changes) = (signal(SignalKind::hangup())?, Changes::follow()?);
    let pins = Pins::lock(&state_dir)?;
    let mut server = Server::bind(&state_dir)?;
    let (mut router, mut frames) = start(path, pins).await?;
    // SAFETY: the descriptor is owned, and never replaced.
    let notices = unsafe {
        AsyncFd::register_with_interest(router.plane.maps.notices.descriptor()?, Interest::READABLE)
    };
    let (notices, mut alarms) = (notices.map_err(std::io::Error::from)?, Alarms::default());
    alarms.check(now(), &router)?;
    info!("running with policy {}", router.config.policy.name());
    let (mut next_tick, mut refresh_at) = (Instant::now(), None);
    loop {
        tokio::select! {
            () = sleep_until(next_tick) => {
                if refresh_at.or(router.plane.relearning).is_some_and(|at| at <= Instant::now()) {
                    let result = router.refresh(&changes.take_deleted()).await;
                    refresh_at = result.is_err().then(|| Instant::now() + RETRY_TIME);
                    router.warn_of(result);
                }
                next_tick = (next_tick + router.tick().await).max(Instant::now());
                let result = alarms.check(now(), &router);
                router.warn_of(result);
            }
            Some((slot, frame)) = frames.recv() => router.handle_frame(slot, &frame),
            Ok(mut ready) = notices.readable() => {
                if router.read_notices() {
                    ready.clear_ready();
                } else {
                    tokio::task::yield_now().await;
                }
            }
            () = changes.next(), if refresh_at.is_none() => refresh_at = Some(Instant::now() + SETTLING_TIME),
            Some((request, call)) = server.next() => drop(match request {
                Request::Show(topic) => call.answer(show::report(topic, &router)),
                Request::Set(setting) => call.answer(router.set(&setting).map(|()| Value::Null)),
                Request::Watch(traffic) => call.answer(router.watch(traffic).map(|()| Value::Null)),
                Request::Explain(traffic) => call.answer(explain(&mut router, traffic).await),
                Request::Decisions { since } => call.answer(serde_json::to_value(router.journal.since(since)).map_err(Into::into)),
                Request::Reload => call.answer(reload(&mut router, path).await.map(|()| Value::Null)),
                Request::Detach => {
                    router.leave();
                    let result = router.plane.remove(&router.netlink).await;
                    info!("detached");
                    drop(server);
                    return Ok(call.answer(result.map(|()| Value::Null)).await?);
                }
            }),
            Some(scrape) = metrics::Server::next(router.metrics.as_mut()) => {
                let result = metrics::render(&router).map(|page| drop(scrape.send(page)));
                router.warn_of(result);
            }
            _ = hangup.recv() => drop(reload(&mut router, path).await),
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        }
    }
    info!("stopped; forwarding goes on with the last limits until `weir detach`");
    Ok(())
}

async fn start(path: &Path, pins: Pins) -> Result<(Router, Frames)> {
    let config = Config::load(path, &pins.read_record().map(|it| it.slots).unwrap_or_default())?;
    let (netlink, (sockets, frames)) = (Netlink::connect()?, Sockets::open()?);
    let metrics = router::serve_metrics(&config).await?;
    let plane = Plane::open(&config, &netlink, pins).await?;
    Ok((Router::new(config, netlink, plane, sockets, metrics).await?, frames))
}

async fn explain(router: &mut Router, traffic: Traffic) -> Result<Value> {
    let watch = router.plane.maps.swap_watch(Zeroable::zeroed())?;
    Ok(serde_json::to_value(Explanation::new(router, traffic, watch).await?)?)
}

async fn reload(router: &mut Router, path: &Path) -> Result<()> {
    let result = router.reload(path).await.context("the old config stays in force");
    match &result {
        Ok(()) => info!("reloaded, with policy {}", router.config.policy.name()),
        Err(error) => warn!("{}", terminal::harmless(&format!("{error:#}"))),
    }
    result
}

/// The part of `weir check` that looks at this machine. A config may be meant for another.
pub async fn check(config: &Config) -> Result<()> {
    let devices = Netlink::connect()?.devices().await?;
    for interface in &config.interfaces {
        if let Err(error) = topology::find(&interface.name, &devices) {
            warn!("{}", terminal::harmless(&format!("{}: {error}", interface.place)));
        }
    }
    Ok(())
}

/// `weir detach`.
pub async fn detach(state_dir: &StateDir) -> Result<()> {
    // The controller may have mounts of its own, so it is the one that can reach its pins.
    match control::ask(state_dir, &Request::Detach).await {
        Err(error) if error.is::<NotRunning>() => {}
        result => return result.map(drop),
    }
    if !state_dir.record().exists() && !state_dir.pins().exists() {
        info!("nothing is attached from {}", state_dir.path().display());
        return Ok(());
    }
    dataplane::require_privileges()?;
    plane::remove(&Netlink::connect()?, &Pins::lock(state_dir)?).await
}
