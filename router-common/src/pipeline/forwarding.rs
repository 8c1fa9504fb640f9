//! Deciding from the routes and rules what is done with a flow, and keeping that decision in the
//! flow cache.

use bytemuck::Zeroable;

use crate::maps::layered::{Classifier, StreamKey};
use crate::maps::sizes::FLOW_CACHE_ENTRIES;
use crate::maps::{
    FlowCacheEntry, ForwardingDecision, Interface, Outputs, Reason, RouteKey, Settings, Slot, State,
};
use crate::verifier::opaque;
use crate::wire::{Address, Datagram};

impl ForwardingDecision {
    /// In `treatment`: the flow is PGM whose repair is assisted.
    const RELIABLE: u8 = 1;
    /// In `treatment`: the controller keeps the flow's PGM packets, to repair from.
    const CACHED: u8 = 2;
    /// In `treatment`: a `[[quality]]` table covers the flow.
    const QUALITY: u8 = 4;
    /// In `treatment`: `weir explain` is watching the flow.
    const WATCHED: u8 = 8;

    /// Works out the decision for a flow that arrives on `slot`; none if that slot has no
    /// interface.
    #[inline(always)]
    pub fn of(settings: &impl Settings, flow: &StreamKey, slot: Slot) -> Option<Self> {
        let &StreamKey { source, group, port, .. } = flow;
        let arrival = settings.interface(slot)?;
        let mut decision = ForwardingDecision {
            smallest_mtu: arrival.smallest_mtu,
            ..ForwardingDecision::zeroed()
        };
        if !accepts(settings.reverse_path(&source), slot, arrival) {
            return Some(ForwardingDecision { is_rpf_failure: 1, ..decision });
        }
        decision.outputs = settings
            .route(&RouteKey { group, source })
            .or_else(|| settings.route(&RouteKey { group, source: Address::ANY }))
            .unwrap_or_default();
        if let Some(rules) = settings.rules(&group) {
            // Each result is made opaque, so that the verifier walks the next search only once.
            let port = opaque(port.into()) as u16;
            decision.outputs.0 = opaque(decision.outputs.0 | rules.outputs(&source).0);
            let classifier = rules.classifier(&source, port).unwrap_or(Classifier::NONE);
            decision.classifier =
                bytemuck::cast(opaque(bytemuck::cast::<_, u32>(classifier).into()) as u32);
            let reliable = rules.reliable(&source, port);
            decision.treatment = opaque(
                reliable
                    .map_or(0, |it| {
                        ForwardingDecision::RELIABLE + it.cached * ForwardingDecision::CACHED
                    })
                    .into(),
            ) as u8;
            decision.treatment |=
                rules.quality(&source, port).map_or(0, |_| ForwardingDecision::QUALITY);
        }
        Some(ForwardingDecision {
            outputs: (decision.outputs | arrival.always).without(slot),
            ..decision
        })
    }

    /// Why the flow is forwarded nowhere; none if it has an output.
    #[inline(always)]
    pub fn refusal(&self) -> Option<Reason> {
        let reason = if self.is_rpf_failure != 0 { Reason::ReversePath } else { Reason::NoMembers };
        self.outputs.is_empty().then_some(reason)
    }

    /// For PGM whose repair is assisted, whether the controller caches its packets; none for any
    /// other flow.
    #[inline(always)]
    pub(crate) fn reliable(&self) -> Option<bool> {
        (self.treatment & Self::RELIABLE != 0).then_some(self.treatment & Self::CACHED != 0)
    }

    /// Whether `repair`, `priority` or `quality` has to see each copy as it leaves.
    #[inline(always)]
    pub(crate) fn is_assisted(&self) -> bool {
        self.treatment & !Self::WATCHED != 0
    }

    /// Whether `repair` or `weir explain` has to see each packet as it arrives.
    #[inline(always)]
    pub(crate) fn is_followed(&self) -> bool {
        self.treatment & (Self::RELIABLE | Self::WATCHED) != 0
    }
}

/// Why no router may forward a packet from `source` with this `ttl`; none if one may.
#[inline(always)]
pub fn refusal(source: &Address, ttl: u8) -> Option<Reason> {
    if ttl <= 1 {
        return Some(Reason::Ttl);
    }
    source.is_link_local().then_some(Reason::LinkLocal)
}

/// The reverse path forwarding (RPF) check: whether a source may send by the `interface` in `slot`.
/// `sides` are the interfaces that the routes to the source leave by. A source that has none lies
/// upstream.
#[inline(always)]
fn accepts(sides: Option<Outputs>, slot: Slot, interface: &Interface) -> bool {
    sides.map_or(interface.upstream != 0, |sides| sides.contains(slot))
}

/// The interfaces on which packets from `source` pass the reverse path forwarding (RPF) check.
pub fn accepting(settings: &impl Settings, source: &Address) -> Outputs {
    let passes = |&slot: &Slot| {
        settings.interface(slot).is_some_and(|it| accepts(settings.reverse_path(source), slot, it))
    };
    Outputs::ALL.iter().filter(passes).collect()
}

/// What an arriving packet is looked up by in the flow cache.
pub(crate) struct FlowKey<'a> {
    pub(crate) datagram: &'a Datagram,
    pub(crate) port: u16,
    pub(crate) arrival: Slot,
}

impl FlowKey<'_> {
    /// The flow's index in the cache. Neighbouring groups of one source get neighbouring indexes,
    /// and so never evict each other.
    #[inline(always)]
    fn index(&self) -> u32 {
        let rest = (self.datagram.source.last_word() ^ u32::from(self.port) << 16)
            .wrapping_mul(0x9e37_79b1);
        self.datagram.destination.last_word().wrapping_add(rest >> 16) % FLOW_CACHE_ENTRIES
    }

    /// The part of the cache's key that is not an address: the settings' epoch, the port and the
    /// interface.
    #[inline(always)]
    fn tag(&self, settings: &impl Settings) -> u64 {
        u64::from(settings.epoch()) << 32 | u64::from(self.port) << 8 | u64::from(self.arrival.0)
    }

    /// The flow's forwarding decision, if this CPU has cached one since the settings last changed.
    #[inline(always)]
    pub(crate) fn cached_decision(
        &self,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Option<ForwardingDecision> {
        let entry = state.flow_cache_entry(self.index())?;
        let is_own =
            entry.source.is(&self.datagram.source) && entry.group.is(&self.datagram.destination);
        (is_own && entry.tag == self.tag(settings)).then_some(entry.decision)
    }

    /// The flow's forwarding decision, which is worked out and cached if need be; none if the
    /// flow's interface is gone.
    #[inline(always)]
    pub(crate) fn decision(
        &self,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Option<ForwardingDecision> {
        if self.cached_decision(settings, state).is_none() {
            // The epoch is read first, so that a change of the settings meanwhile makes the entry
            // stale.
            let (tag, &Datagram { source, destination: group, .. }) =
                (self.tag(settings), self.datagram);
            let mut decision = ForwardingDecision::of(
                settings,
                &StreamKey::new(source, group, self.port),
                self.arrival,
            )?;
            decision.treatment |=
                u8::from(state.watch().is_some_and(|it| it.covers(self.datagram)))
                    * ForwardingDecision::WATCHED;
            *state.flow_cache_entry(self.index())? =
                FlowCacheEntry { source, group, tag, decision };
        }
        // The decision is read back from the map. The verifier knows nothing of what it reads
        // there, and so follows all cases as one.
        state.flow_cache_entry(self.index()).map(|entry| entry.decision)
    }
}
