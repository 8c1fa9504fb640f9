//! Log lines for the counters that an operator can do something about.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use router_common::counter::Reason;
use router_common::interface::Slot;
use router_common::units::Time;
use tracing::{info, warn};

use super::Router;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A counter that keeps counting is logged this often.
const LOG_INTERVAL: Duration = Duration::from_secs(60);
pub const WATCHED: [Reason; 11] = [
    Reason::NoMembers,
    Reason::ReversePath,
    Reason::Ttl,
    Reason::LinkLocal,
    Reason::Tagged,
    Reason::TooBig,
    Reason::OverShare,
    Reason::RefusedNak,
    Reason::TableFull,
    Reason::UnfinishedChecksum,
    Reason::Bundled,
];
const REFUSED_JOINS: (&str, &str) = (
    "refused_joins",
    "the table of members is full; look for the host with the most in `weir show groups`",
);

#[derive(Default)]
pub struct Alarms {
    next_check: Time,
    /// For each counter: what it was when it was last logged, and when it may be again.
    logged: BTreeMap<(Slot, &'static str), (u64, Time)>,
}

impl Alarms {
    pub fn check(&mut self, now: Time, router: &Router) -> Result<()> {
        if now < self.next_check {
            return Ok(());
        }
        // What an earlier controller has seen is no news.
        let is_first = std::mem::replace(&mut self.next_check, now + CHECK_INTERVAL) == Time::ZERO;
        for (&slot, device) in &router.plane.devices {
            let has_vlans = router.plane.devices.values().any(|it| it.trunk == Some(device.index));
            let mut counts = vec![(REFUSED_JOINS, router.refused_joins(slot))];
            for reason in WATCHED.into_iter().filter(|&it| it != Reason::Tagged || !has_vlans) {
                counts.push((
                    (reason.name(), reason.meaning()),
                    router.plane.maps.counters.get(slot, reason)?.packets,
                ));
            }
            for ((name, meaning), count) in counts {
                let (logged, next) = self.logged.entry((slot, name)).or_default();
                if is_first || count < *logged {
                    *logged = count;
                } else if count > *logged && now >= *next {
                    let line =
                        format!("{}: {} more for {name}: {meaning}", device.name, count - *logged);
                    if name == Reason::NoMembers.name() {
                        info!("{line}");
                    } else {
                        warn!("{line}");
                    }
                    (*logged, *next) = (count, now + LOG_INTERVAL);
                }
            }
        }
        Ok(())
    }
}
