//! What admission control needs to know from the mechanisms and the memberships.

use std::time::Duration;

use router_common::maps::{RouteKey, Slot};
use router_common::units::{Rate, Time};

use super::maps::MapAccess;
use crate::channel::{Context, Kind};
use crate::layered::{Flow, Thinner};
use crate::membership::Proxies;

/// A stream that has had no key frame after this long is taken to be one that cannot be thinned.
const KEY_FRAME_WAIT: Duration = Duration::from_secs(12);

/// The parts of a controller that know about channels.
pub(super) struct ChannelContext<'a, M> {
    pub(super) now: Time,
    pub(super) layered: &'a Thinner,
    pub(super) memberships: Option<&'a Proxies>,
    pub(super) maps: &'a M,
    /// Whether the policy cuts GOPs. Without that, thinning cannot make a video fit.
    pub(super) cuts: bool,
}

impl<M: MapAccess> Context for ChannelContext<'_, M> {
    fn kind(&self, channel: &RouteKey, age: Duration) -> Kind {
        let mut rules =
            self.maps.rules(channel.group).into_iter().flat_map(|it| it.covering(&channel.source));
        if rules.any(|rule| rule.reliable != 0 || rule.quality != 0) {
            return Kind::Adaptive;
        }
        let kind = |flow: &Flow| match flow.obstacle {
            None => Kind::Thinnable,
            Some(obstacle) if obstacle.may_pass() && age < KEY_FRAME_WAIT => Kind::Undecided,
            Some(_) => Kind::Fixed,
        };
        let videos =
            self.layered.flows_of(*channel).filter(|it| self.cuts && it.format().is_some());
        videos.max_by_key(|flow| flow.base_rate()).map_or(Kind::Fixed, kind)
    }

    fn is_leaving(&self, slot: Slot, channel: &RouteKey) -> bool {
        let mut queriers = self.memberships.iter().flat_map(|it| it.queriers(slot));
        queriers.any(|it| it.is_leaving(self.now, channel.group.into()))
    }

    fn is_thinning(&self, slot: Slot) -> bool {
        self.layered.is_thinning(slot)
    }

    fn thinned_rate(&self, slot: Slot, channel: &RouteKey, rate: Rate) -> Rate {
        rate - self.layered.withheld_rate(slot, *channel)
    }
}
