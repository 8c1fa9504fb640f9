//! Carries out the mechanisms' actions on the maps.

use std::collections::BTreeMap;

use router_common::layered::{GateKey, StreamKey};
use router_common::maps::{InterfaceSettings, Link, Slot};
use router_common::repair::{BranchKey, HistoryKey, Tsi};

use super::effect::{Effect, MapFailure};
use super::maps::{KeyedMap, MapAccess};
use super::quota::AtQuota;
use super::routes::Routes;
use super::status::Status;
use crate::action::Action;
use crate::decision::RateChange;
use crate::membership::Querier;

/// The state that it takes to turn actions into entries of maps.
#[derive(Debug)]
pub(super) struct Writer {
    /// The entry of each interface that is present. Every write fills in the entry's link and
    /// whether it has reached a quota.
    pub(super) interfaces: BTreeMap<Slot, InterfaceSettings>,
    pub(super) at_quota: AtQuota,
    pub(super) routes: Routes,
}

impl Writer {
    /// Carries out one action, and gives `emit` whatever part of it takes I/O.
    pub(super) fn apply(
        &mut self,
        maps: &mut impl MapAccess,
        status: Status<'_>,
        action: Action,
        mut emit: impl FnMut(Effect),
    ) -> Result<(), MapFailure> {
        match action {
            Action::Transmit(slot, frame) => emit(Effect::Frame(slot, frame)),
            Action::Unicast(to, payload) => emit(Effect::Datagram(to, payload)),
            Action::Report(decision) => emit(Effect::LayersChanged(decision)),
            Action::SetRoutes(group, routes) => self.routes.set(maps, group, routes)?,
            Action::SetLink(slot, link) => self.set_link(maps, status, slot, link)?,
            Action::SetCutting(slot, cutting) => {
                self.interfaces.entry(slot).and_modify(|entry| entry.cutting = cutting);
            }
            Action::SetLimit(gate, limit) => {
                maps.limits().set(gate, limit).map_err(MapFailure::Limits)?;
            }
            Action::RemoveGate(gate) => {
                maps.gates().remove(gate);
                maps.multiplex_gates().remove(gate);
                maps.limits().remove(gate);
            }
            Action::RemoveStream(stream) => remove_stream(maps, stream),
            Action::SetUpRtt(tsi, rtt) => {
                maps.up_rtts().set(tsi, rtt).map_err(MapFailure::Sessions)?;
            }
            Action::SetAllowance(key, allowance) => {
                if let Some(change) = rate_change(maps, status, key, allowance.limit) {
                    emit(Effect::RateChanged(change));
                }
                maps.allowances().set(key, allowance).map_err(MapFailure::Transfers)?;
            }
            Action::SetNeed(key, need) => {
                maps.needs().set(key, *need).map_err(MapFailure::Transfers)?;
            }
            Action::RemoveSession(tsi) => remove_session(maps, status, tsi),
            Action::RemoveAccount(key) => maps.accounts().remove(key),
        }
        Ok(())
    }

    fn set_link(
        &self,
        maps: &mut impl MapAccess,
        status: Status<'_>,
        slot: Slot,
        link: Link,
    ) -> Result<(), MapFailure> {
        let Some(mut entry) = self.interfaces.get(&slot).copied() else { return Ok(()) };
        entry.interface.link = link;
        entry.interface.is_crowded = self.at_quota.contains(slot).into();
        entry.channels.admitting = status.channels.admitting();
        entry.channels.newcomer_room = status.channels.newcomer_admission(slot).0;
        entry.channels.is_at_quota = self.at_quota.channels.contains(slot).into();
        let mut queriers = status.memberships.iter().flat_map(|it| it.queriers(slot));
        for mac in [&mut entry.routing.igmp_querier, &mut entry.routing.mld_querier] {
            *mac = queriers.next().map(Querier::other_querier_mac).unwrap_or_default();
        }
        maps.set_interface(slot, entry).map_err(MapFailure::Interface)
    }
}

/// Removes a stream from the maps that have one entry for it.
pub(super) fn remove_stream(maps: &mut impl MapAccess, stream: StreamKey) {
    maps.streams().remove(stream);
    maps.multiplexes().remove(stream);
    maps.video_pids().remove(stream);
}

/// Removes a session from every map that the controller has to clear.
///
/// The record of who waits for which repair is not among those maps: the data plane replaces its
/// least recently used entries by itself.
pub(super) fn remove_session(maps: &mut impl MapAccess, status: Status<'_>, tsi: Tsi) {
    // Finding a session's needs takes a pass over the whole map, and only a file transfer has any.
    if maps.sessions().get(tsi).is_some_and(|session| session.mark.table != 0) {
        maps.needs().retain(|key| key.branch.tsi != tsi);
    }
    maps.sessions().remove(tsi);
    maps.up_rtts().remove(tsi);
    for key in (0..status.links.len() as u8).map(|slot| BranchKey::new(tsi, Slot(slot))) {
        if maps.branches().get(key).is_some_and(|branch| branch.has_history()) {
            HistoryKey::all(key).for_each(|page| maps.histories().remove(page));
        }
        maps.branches().remove(key);
        maps.allowances().remove(key);
    }
}

/// How the rate of a file transfer at one output is about to change, if `limit` is a change.
fn rate_change(
    maps: &mut impl MapAccess,
    status: Status<'_>,
    key: BranchKey,
    limit: u32,
) -> Option<RateChange> {
    let cause = status.priority.transfers().get(&key.tsi)?.branches.get(&key.slot)?.cause();
    let session = maps.sessions().get(key.tsi)?;
    let before = maps.allowances().get(key).map_or(session.mark.table, |it| it.limit);
    let stream = StreamKey::new(session.source, session.group, session.udp_port);
    (before != limit).then(|| RateChange {
        gate: GateKey::new(stream, key.slot),
        from: session.mark.rate_at(before),
        to: session.mark.rate_at(limit),
        cause,
    })
}
