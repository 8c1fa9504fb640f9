//! Log lines for the counters that an operator can do something about.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use router_common::maps::{Reason, Slot};
use router_common::units::Time;
use tracing::{info, warn};

use crate::diagnose::ACTIONABLE_DROPS;
use crate::status::RouterStatus;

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
            let has_vlans = status.devices.values().any(|it| it.trunk == Some(device.index));
            let mut readings = vec![CounterReading {
                name: "refused_joins",
                meaning: REFUSED_JOINS_MEANING,
                count: status.controller.refused_joins(slot),
            }];
            for reason in
                ACTIONABLE_DROPS.into_iter().filter(|&it| it != Reason::Tagged || !has_vlans)
            {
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
}
