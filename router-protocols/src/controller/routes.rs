//! Keeps the route map in step with the memberships, and bridges the gap after a restart.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use router_common::maps::{Outputs, RouteKey};
use router_common::units::Time;
use router_common::wire::Address;

use super::effect::MapFailure;
use super::maps::{KeyedMap, MapAccess};

/// How long the routes of an earlier controller stay in force. Within this time the members have
/// answered the new controller's first queries, for which an IGMPv1 host takes up to 10 s.
pub(super) const INHERITANCE: Duration = Duration::from_secs(12);

/// The outputs for each source of one group.
type GroupRoutes = BTreeMap<Address, Outputs>;

/// What the route map should hold: the union of the learned and the inherited routes.
#[derive(Debug)]
pub(super) struct Routes {
    /// The routes that this controller has learned from IGMP and MLD, by group.
    learned: BTreeMap<Address, GroupRoutes>,
    /// The routes that an earlier controller has left in the map, by group.
    inherited: BTreeMap<Address, GroupRoutes>,
    /// When the inherited routes expire.
    inherited_until: Time,
}

impl Routes {
    /// Takes over the routes that are in the map.
    pub(super) fn inherit(now: Time, maps: &mut impl MapAccess) -> Self {
        let mut inherited = BTreeMap::<_, GroupRoutes>::new();
        for (RouteKey { group, source }, outputs) in maps.routes().entries() {
            inherited.entry(group).or_default().insert(source, outputs);
        }
        Self { learned: BTreeMap::new(), inherited, inherited_until: now + INHERITANCE }
    }

    /// Whether `group` still has inherited routes, and so may have members that are not known yet.
    pub(super) fn is_inherited(&self, group: Address) -> bool {
        self.inherited.contains_key(&group)
    }

    /// Replaces the learned routes of `group`.
    pub(super) fn set(
        &mut self,
        maps: &mut impl MapAccess,
        group: Address,
        routes: GroupRoutes,
    ) -> Result<(), MapFailure> {
        let before = self.merged(group);
        // An output whose members have been heard to leave need not wait for the inheritance to end.
        let all = |routes: &GroupRoutes| routes.values().fold(Outputs::NONE, |all, &it| all | it);
        let left =
            self.learned.remove(&group).map_or(Outputs::NONE, |it| all(&it)).except(all(&routes));
        for outputs in self.inherited.get_mut(&group).into_iter().flat_map(BTreeMap::values_mut) {
            *outputs = outputs.except(left);
        }
        self.learned.extend(Some((group, routes)).filter(|(_, routes)| !routes.is_empty()));
        self.write(maps, group, &before)
    }

    /// Removes the inherited routes once they have expired.
    pub(super) fn handle_timeout(
        &mut self,
        now: Time,
        maps: &mut impl MapAccess,
    ) -> Result<(), MapFailure> {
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

    /// Writes how the routes of `group` differ from `before`. New routes are added before old ones
    /// are removed, so that a source which stays wanted loses no packet.
    fn write(
        &self,
        maps: &mut impl MapAccess,
        group: Address,
        before: &GroupRoutes,
    ) -> Result<(), MapFailure> {
        let after = self.merged(group);
        let mut changed =
            after.iter().filter(|(source, outputs)| before.get(source) != Some(outputs));
        let result = changed.try_for_each(|(&source, &outputs)| {
            maps.routes().set(RouteKey { group, source }, outputs)
        });
        for &source in before.keys().filter(|source| !after.contains_key(source)) {
            maps.routes().remove(RouteKey { group, source });
        }
        maps.invalidate_flow_cache().map_err(MapFailure::FlowCache)?;
        result.map_err(|error| MapFailure::Routes(group, error))
    }
}
