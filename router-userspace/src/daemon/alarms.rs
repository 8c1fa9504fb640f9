//! Log lines for the counters, the overloads and the held channels that an operator can do something about.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use router_common::maps::{Reason, RouteKey, Slot};
use router_common::units::Time;
use router_protocols::channel::Change;
use tracing::{info, warn};

use crate::diagnose::{ACTIONABLE_DROPS, OLDER_QUERIES_MEANING};
use crate::show::overload;
use crate::status::RouterStatus;
use crate::terminal;

/// How often the counters are read.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A counter that keeps rising is logged this often.
const LOG_INTERVAL: Duration = Duration::from_secs(60);
const REFUSED_JOINS_MEANING: &str =
    "the table of members is full; look for the host with the most in `weir show groups`";

/// A reading of one counter at one interface.
struct CounterReading {
    name: &'static str,
    meaning: &'static str,
    count: u64,
}

/// What has been logged about one counter at one interface.
#[derive(Default)]
struct Logged {
    /// The counter's value when it was last logged.
    count: u64,
    /// When the counter may be logged again.
    quiet_until: Time,
}

/// Watches the counters, and logs those that rise.
#[derive(Default)]
pub struct Alarms {
    next_check: Time,
    /// What has been logged, by the slot of the interface and the name of the counter.
    logged: BTreeMap<(Slot, &'static str), Logged>,
    /// For each link, when its overload was last logged.
    overloads: BTreeMap<Slot, Time>,
}

impl Alarms {
    /// Logs the counters that have risen, if a check is due.
    pub fn check(&mut self, status: RouterStatus<'_>) -> Result<()> {
        let now = status.now;
        if now < self.next_check {
            return Ok(());
        }
        // The first check only notes the counts, because they date from an earlier daemon.
        let is_first = std::mem::replace(&mut self.next_check, now + CHECK_INTERVAL) == Time::ZERO;
        for (&slot, device) in status.devices {
            self.check_overload(status, slot);
            let has_vlans = status.devices.values().any(|it| it.trunk == Some(device.index));
            let mut readings = vec![CounterReading {
                name: "refused_joins",
                meaning: REFUSED_JOINS_MEANING,
                count: status.controller.refused_joins(slot),
            }];
            readings.push(CounterReading {
                name: "older_queries",
                meaning: OLDER_QUERIES_MEANING,
                count: status.controller.older_queries(slot),
            });
            let sources = status.config.interface(slot).and_then(|it| it.sources.as_ref());
            let is_intended = |reason: Reason| match reason {
                Reason::Tagged => has_vlans,
                Reason::ReversePath => sources.is_some_and(Vec::is_empty),
                _ => false,
            };
            for reason in ACTIONABLE_DROPS.into_iter().filter(|&it| !is_intended(it)) {
                let count = status.maps.counters.get(slot, reason)?.packets;
                readings.push(CounterReading {
                    name: reason.name(),
                    meaning: reason.meaning(),
                    count,
                });
            }
            for CounterReading { name, meaning, count } in readings {
                let logged = self.logged.entry((slot, name)).or_default();
                if is_first || count < logged.count {
                    logged.count = count;
                } else if count > logged.count && now >= logged.quiet_until {
                    let more = count - logged.count;
                    let line = format!("{}: {more} more for {name}: {meaning}", device.name);
                    if name == Reason::NoMembers.name() {
                        info!("{line}");
                    } else {
                        warn!("{line}");
                    }
                    *logged = Logged { count, quiet_until: now + LOG_INTERVAL };
                }
            }
        }
        Ok(())
    }

    /// Logs the overload of the link of `slot`, if it has lost packets since it was last logged.
    fn check_overload(&mut self, status: RouterStatus<'_>, slot: Slot) {
        let (now, logged) = (status.now, self.overloads.get(&slot));
        // Load and loss are measured over a second, and mean little before the overload has lasted so long.
        let is_due = status.controller.channels.overload(slot).is_some_and(|overload| {
            now - overload.since >= CHECK_INTERVAL
                && logged.is_none_or(|&at| overload.last > at && now - at >= LOG_INTERVAL)
        });
        if is_due && let Some(description) = overload::describe(status, slot) {
            warn!("{}", terminal::harmless(&description));
            self.overloads.insert(slot, now);
        }
    }
}

/// Logs that a channel is held back at an output, or has been let in again.
pub fn log_admission(status: RouterStatus<'_>, Change { key, is_held, .. }: Change) {
    let name = terminal::harmless(status.config.name(key.slot).unwrap_or_default());
    let RouteKey { source, group } = key.channel;
    if is_held {
        warn!("{name}: {source} > {group} {}", overload::why_held(status, key.slot, key.channel));
    } else {
        info!("{name}: {source} > {group} is let in, as there is room for it");
    }
}
