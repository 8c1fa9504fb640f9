//! The thread that follows the routes, and the map entries that it writes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::IpNet;
use router_common::maps::Outputs;
use router_common::maps::sizes::MAX_REVERSE_PATHS;
use tokio::task::JoinHandle;
use tracing::warn;

use super::sides::Sides;
use super::table::{self, Table};
use crate::dataplane::{Maps, Prefixes, Shared};
use crate::netlink::{self, RouteChange, RouteChanges};

/// How long the kernel is given to finish removing routes, before they are all read again.
const SETTLING_TIME: Duration = Duration::from_millis(50);
/// How long the thread waits after netlink has failed.
const RETRY_TIME: Duration = Duration::from_secs(1);

/// The daemon's handle on the reverse paths.
pub struct ReversePaths {
    mirror: Arc<Mutex<Mirror>>,
    /// The sides that the daemon has last asked for; none before it has asked.
    wanted: Arc<Mutex<Option<Sides>>>,
}

/// The routes, and what has been written to the map for them.
struct Mirror {
    table: Table,
    /// The devices that have had an IPv4 route since the routes were last read.
    ipv4_devices: BTreeSet<u32>,
    /// None until the daemon has told, and nothing is written until then.
    sides: Option<Sides>,
    written: BTreeMap<IpNet, Outputs>,
    map: Prefixes<Outputs>,
    shared: Shared,
    /// Whether the log has said that the map is full.
    has_warned: bool,
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl ReversePaths {
    /// Reads the routes and what an earlier run has left in `maps`, and starts to follow the routes.
    pub fn follow(maps: &Maps) -> Result<Self> {
        let mut changes = RouteChanges::follow().context("cannot follow the routes")?;
        let mirror = Arc::new(Mutex::new(Mirror {
            table: Table::default(),
            ipv4_devices: BTreeSet::new(),
            sides: None,
            written: maps.reverse_paths.iter().collect(),
            map: maps.reverse_paths.try_clone()?,
            shared: maps.shared.clone(),
            has_warned: false,
        }));
        read_all(&mirror)?;
        let shared = mirror.clone();
        std::thread::Builder::new().name("routes".into()).spawn(move || {
            let mut is_stale = false;
            loop {
                match follow_once(&shared, &mut changes, is_stale) {
                    Ok(needs_reading) => is_stale = needs_reading,
                    Err(error) => {
                        warn!("{error:#}");
                        std::thread::sleep(RETRY_TIME);
                        is_stale = true;
                    }
                }
            }
        })?;
        Ok(Self { mirror, wanted: Arc::default() })
    }

    /// Puts `sides` in force in the background, if they are new. The result can be awaited.
    pub fn set_sides(&self, sides: Sides) -> Option<JoinHandle<()>> {
        let before = lock(&self.wanted).replace(sides.clone());
        let (mirror, wanted) = (self.mirror.clone(), self.wanted.clone());
        (before != Some(sides)).then(|| {
            tokio::task::spawn_blocking(move || {
                let mut mirror = lock(&mirror);
                mirror.sides.clone_from(&lock(&wanted));
                mirror.rewrite(&table::families());
            })
        })
    }

    /// The indexes of the devices by which the unicast route to `address` leaves.
    pub fn towards(&self, address: IpAddr) -> Vec<u32> {
        lock(&self.mirror).table.towards(address)
    }
}

/// Reads all routes if the table `is_stale`, and otherwise waits for a change and applies it. Returns whether
/// the table is stale afterwards.
fn follow_once(mirror: &Mutex<Mirror>, changes: &mut RouteChanges, is_stale: bool) -> Result<bool> {
    if is_stale {
        std::thread::sleep(SETTLING_TIME);
        changes.skip();
        return read_all(mirror).map(|()| false);
    }
    let changes = changes.next().context("cannot follow the routes")?;
    Ok(lock(mirror).apply(&changes))
}

fn read_all(mirror: &Mutex<Mirror>) -> Result<()> {
    let (mut hops, mut ipv4_devices) = (Vec::new(), BTreeSet::new());
    netlink::read_routes(|hop| {
        ipv4_devices.extend(hop.destination.addr().is_ipv4().then_some(hop.device));
        hops.push(hop);
    })
    .context("cannot list the routes")?;
    let table = Table(hops.into_iter().collect());
    let mut mirror = lock(mirror);
    (mirror.table, mirror.ipv4_devices) = (table, ipv4_devices);
    mirror.rewrite(&table::families());
    Ok(())
}

impl Mirror {
    /// Takes the changes of one announcement. Returns whether all routes have to be read again.
    fn apply(&mut self, changes: &[RouteChange]) -> bool {
        let (mut prefixes, mut is_stale) = (Vec::new(), false);
        for &change in changes {
            match change {
                RouteChange::Added(hop) => {
                    self.ipv4_devices
                        .extend(hop.destination.addr().is_ipv4().then_some(hop.device));
                    prefixes.extend(self.table.0.insert(hop).then_some(hop.destination));
                }
                RouteChange::Removed(hop) => {
                    prefixes.extend(self.table.0.remove(&hop).then_some(hop.destination));
                }
                RouteChange::Replaced(net, metric) => {
                    self.table.remove_route(net, metric);
                    prefixes.push(net);
                }
                RouteChange::Flushed(device) => is_stale |= self.ipv4_devices.contains(&device),
                RouteChange::Unknown => is_stale = true,
            }
        }
        prefixes.dedup();
        self.rewrite(&prefixes);
        is_stale
    }

    /// Brings the map up to date for `prefixes`, and for all that lies inside them.
    fn rewrite(&mut self, prefixes: &[IpNet]) {
        let Some(sides) = &self.sides else { return };
        let (mut has_changed, mut is_full) = (false, false);
        for &within in prefixes {
            let wanted = self.table.entries(sides, within);
            let inside = self.written.range(within..).take_while(|(net, _)| within.contains(*net));
            let is_stale = |net: &IpNet| wanted.binary_search_by_key(net, |&(net, _)| net).is_err();
            let stale: Vec<_> = inside.map(|(&net, _)| net).filter(is_stale).collect();
            // Longer prefixes are written first and removed last, so that no source changes sides on the way.
            for &(net, accepting) in wanted.iter().rev() {
                if self.written.get(&net) != Some(&accepting) {
                    has_changed = true;
                    match self.map.set(net, accepting) {
                        Ok(()) => _ = self.written.insert(net, accepting),
                        Err(_) => is_full = true,
                    }
                }
            }
            for net in stale {
                has_changed = true;
                self.written.remove(&net);
                self.map.remove(net);
            }
        }
        if has_changed {
            self.shared.advance_epoch();
        }
        if is_full && !std::mem::replace(&mut self.has_warned, true) {
            warn!(
                "more than {MAX_REVERSE_PATHS} routes lead downstream, or memory is short, so some sources \
                 there are refused; give those interfaces `sources`"
            );
        }
    }
}
