//! Keeps the route map in step with the memberships.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result};
use router_common::address::Address;
use router_common::interface::Outputs;
use router_common::rule::RouteKey;
use router_common::units::Time;

use crate::dataplane::Maps;

/// How long the routes of an earlier controller hold: until the first queries are answered.
const GRACE: Duration = Duration::from_secs(5);

/// The outputs for each source of one group.
type GroupRoutes = BTreeMap<Address, Outputs>;

pub struct Routes {
    learned: BTreeMap<Address, GroupRoutes>,
    inherited: BTreeMap<Address, GroupRoutes>,
    inherited_until: Time,
}

impl Routes {
    pub fn new(now: Time, maps: &Maps) -> Self {
        let mut inherited = BTreeMap::<_, GroupRoutes>::new();
        for (RouteKey { group, source }, outputs) in maps.routes.entries() {
            inherited.entry(group).or_default().insert(source, outputs);
        }
        Self { learned: BTreeMap::new(), inherited, inherited_until: now + GRACE }
    }

    /// Whether routes of an earlier controller still hold, for members that are not known yet.
    pub fn is_inherited(&self, group: Address) -> bool {
        self.inherited.contains_key(&group)
    }

    pub fn set(&mut self, maps: &mut Maps, group: Address, routes: GroupRoutes) -> Result<()> {
        let before = self.merged(group);
        self.learned.remove(&group);
        self.learned.extend(Some((group, routes)).filter(|(_, routes)| !routes.is_empty()));
        self.write(maps, group, &before)
    }

    pub fn handle_timeout(&mut self, now: Time, maps: &mut Maps) -> Result<()> {
        while now >= self.inherited_until
            && let Some(&group) = self.inherited.keys().next()
        {
            let before = self.merged(group);
            self.inherited.remove(&group);
            self.write(maps, group, &before)?;
        }
        Ok(())
    }

    fn merged(&self, group: Address) -> GroupRoutes {
        let tables =
            || [&self.learned, &self.inherited].into_iter().filter_map(|all| all.get(&group));
        let sources: BTreeSet<Address> =
            tables().flat_map(|routes| routes.keys().copied()).collect();
        let outputs = |source: Address| {
            let found =
                tables().filter_map(|routes| routes.get(&source).or(routes.get(&Address::ANY)));
            found.fold(Outputs::NONE, |all, &outputs| all | outputs)
        };
        sources.into_iter().map(|source| (source, outputs(source))).collect()
    }

    /// Adds before it removes, so that a source which stays wanted loses no packet.
    fn write(&self, maps: &mut Maps, group: Address, before: &GroupRoutes) -> Result<()> {
        let after = self.merged(group);
        let mut changed =
            after.iter().filter(|(source, outputs)| before.get(source) != Some(outputs));
        let result = changed.try_for_each(|(&source, &outputs)| {
            maps.routes.set(RouteKey { group, source }, outputs)
        });
        for &source in before.keys().filter(|source| !after.contains_key(source)) {
            maps.routes.remove(RouteKey { group, source });
        }
        maps.publish()?;
        result.with_context(|| {
            format!("no room for the routes of {group}; too many groups are joined")
        })
    }
}
