//! Deciding from the routes and rules what is done with a flow, and keeping that decision in the
//! flow cache.

use bytemuck::Zeroable;

use crate::maps::front::flow_digest;
use crate::maps::layered::{Classifier, StreamKey};
use crate::maps::repair::Protocol;
use crate::maps::sizes::FLOW_CACHE_ENTRIES;
use crate::maps::{
    Boundary, FlowCacheEntry, ForwardingDecision, Interface, Outputs, Reason, RouteKey, Rules,
    Settings, Slot, State,
};
use crate::verifier::{mask, opaque, verified_apart};
use crate::wire::{Address, Datagram};

impl ForwardingDecision {
    /// In `treatment`: the flow is PGM or RIST, whose repair is assisted.
    const RELIABLE: u8 = 1;
    /// In `treatment`: the controller keeps the flow's packets, to repair from.
    const CACHED: u8 = 2;
    /// In `treatment`: a `[[quality]]` table covers the flow.
    const QUALITY: u8 = 4;
    /// In `treatment`: `weir explain` is watching the flow.
    const WATCHED: u8 = 8;
    /// In `treatment`: a socket on the router has joined the flow's group.
    const LOCAL: u8 = 16;
    /// In `treatment`: the flow fails the reverse path forwarding (RPF) check, as it arrives by another
    /// interface than the one that its source lies beyond.
    const RPF_FAILURE: u8 = 32;
    /// In `treatment`: a boundary keeps the flow from its input, or from all outputs that want it.
    const DENIED: u8 = 64;
    /// In `treatment`: the flow whose repair is assisted is RIST.
    const RIST: u8 = 128;

    /// Works out the decision for a flow that arrives on `slot`; none if that slot has no
    /// interface.
    #[inline(always)]
    pub fn of(settings: &impl Settings, flow: &StreamKey, slot: Slot) -> Option<Self> {
        let &StreamKey { source, group, .. } = flow;
        let arrival = settings.interface(slot)?;
        let mut decision = ForwardingDecision {
            smallest_mtu: arrival.smallest_mtu,
            highest_ttl_threshold: settings.routing_settings(slot).highest_ttl_threshold,
            ..ForwardingDecision::zeroed()
        };
        // Each result is made opaque, so that the verifier walks what follows only once.
        let accepted = mask(accepts(settings.reverse_path(&source), slot, arrival));
        let members = settings
            .route(&RouteKey { group, source })
            .or_else(|| settings.route(&RouteKey { group, source: Address::ANY }));
        decision.outputs.0 = opaque((members.unwrap_or_default() | arrival.always).0 & accepted);
        decision.treatment = opaque(!accepted & u64::from(Self::RPF_FAILURE)) as u8;
        if let Some(rules) = settings.rules(&group) {
            apply_static_routes(&mut decision, rules, &flow.source, &slot);
            apply_mechanisms(&mut decision, rules, flow);
            decision.apply_boundary(rules.boundary, slot);
            decision.set(Self::LOCAL, !rules.local.interfaces.is_empty());
        }
        Some(ForwardingDecision { outputs: decision.outputs.without(slot), ..decision })
    }

    /// Sets `bit` in `treatment` if `condition` holds.
    #[inline(always)]
    fn set(&mut self, bit: u8, condition: bool) {
        self.treatment |= bit & mask(condition) as u8;
    }

    /// Adds the `outputs` of a static route that is bound to the flow's input. Such a route says where
    /// its sources lie, and so takes the place of the reverse-path check.
    #[inline(always)]
    fn add_bound_route(&mut self, outputs: Outputs) {
        let outputs = Outputs(opaque(outputs.0));
        self.outputs |= outputs;
        self.treatment &= !(Self::RPF_FAILURE & mask(!outputs.is_empty()) as u8);
    }

    /// Takes away the outputs that `boundary` closes to a flow that arrives on `slot`.
    #[inline(always)]
    fn apply_boundary(&mut self, boundary: Boundary, slot: Slot) {
        let closed_input = mask(boundary.closed_inputs.contains(slot));
        let wanted = self.outputs.without(slot);
        self.outputs = Outputs(wanted.except(boundary.closed_outputs).0 & !closed_input);
        let closed_outputs = mask(self.outputs.is_empty()) & mask(!wanted.is_empty());
        self.treatment |= Self::DENIED & (closed_input | closed_outputs) as u8;
    }

    /// Why the flow is forwarded nowhere; none if it has an output.
    #[inline(always)]
    pub fn refusal(&self) -> Option<Reason> {
        self.outputs.is_empty().then_some(match self.treatment {
            bits if bits & Self::DENIED != 0 => Reason::Denied,
            bits if bits & Self::RPF_FAILURE != 0 => Reason::ReversePath,
            _ => Reason::NoMembers,
        })
    }

    /// Why a packet of the flow, from `source` and with this `ttl`, is forwarded nowhere; none if it has an
    /// output. A boundary comes first, since nothing else needs a cure then.
    #[inline(always)]
    pub fn packet_refusal(&self, source: &Address, ttl: u8) -> Option<Reason> {
        if self.treatment & Self::DENIED != 0 {
            return Some(Reason::Denied);
        }
        refusal(source, ttl).or(self.refusal())
    }

    /// Whether a socket on the router has joined the flow's group.
    #[inline(always)]
    pub(crate) fn has_local_members(&self) -> bool {
        self.treatment & Self::LOCAL != 0
    }

    /// Whether every output takes an IP packet of this `length` and `ttl`, as far as is known without
    /// asking each.
    #[inline(always)]
    pub(crate) fn suits_all(&self, length: u16, ttl: u8) -> bool {
        length <= self.smallest_mtu && ttl > self.highest_ttl_threshold
    }

    /// For PGM whose repair is assisted, whether the controller caches its packets; none for any
    /// other flow.
    #[inline(always)]
    pub(crate) fn pgm_caching(&self) -> Option<bool> {
        let is_pgm = self.treatment & (Self::RELIABLE | Self::RIST) == Self::RELIABLE;
        is_pgm.then_some(self.treatment & Self::CACHED != 0)
    }

    /// The same for data of RIST.
    #[inline(always)]
    pub(crate) fn rist_caching(&self) -> Option<bool> {
        (self.treatment & Self::RIST != 0).then_some(self.treatment & Self::CACHED != 0)
    }

    /// Whether `repair`, `priority` or `quality` has to see each copy as it leaves.
    #[inline(always)]
    pub(crate) fn is_assisted(&self) -> bool {
        self.treatment & (Self::RELIABLE | Self::QUALITY) != 0
    }

    /// Whether `repair` or `weir explain` has to see each packet as it arrives.
    #[inline(always)]
    pub(crate) fn is_followed(&self) -> bool {
        self.treatment & (Self::RELIABLE | Self::WATCHED) != 0
    }
}

verified_apart! {
    /// Adds to `decision` the outputs that `rules` give to what `source` sends by `slot`.
    fn apply_static_routes(decision: &mut ForwardingDecision, rules: &Rules, source: &Address, slot: &Slot) {
        let unbound = opaque(rules.unbound_outputs(source).0);
        decision.outputs.0 |= unbound & mask(decision.treatment & ForwardingDecision::RPF_FAILURE == 0);
        decision.add_bound_route(rules.bound_outputs(source, *slot));
    }

    /// Notes in `decision` the mechanisms that `rules` apply to `flow`.
    fn apply_mechanisms(decision: &mut ForwardingDecision, rules: &Rules, flow: &StreamKey) {
        let (source, port) = (&flow.source, flow.port);
        let classifier = rules.classifier(source, port).unwrap_or(Classifier::NONE);
        decision.classifier = bytemuck::cast(opaque(bytemuck::cast::<_, u32>(classifier).into()) as u32);
        let reliable = rules.reliable(source, port);
        let bits = reliable.map_or(0, |it| ForwardingDecision::RELIABLE + it.cached * ForwardingDecision::CACHED);
        decision.treatment |= opaque(bits.into()) as u8;
        decision.set(ForwardingDecision::RIST, reliable.is_some_and(|it| it.reliable == Protocol::Rist as u8));
        decision.set(ForwardingDecision::QUALITY, rules.quality(source, port).is_some());
    }
}

/// Why no router may forward a packet from `source` with this `ttl`; none if one may.
#[inline(always)]
pub fn refusal(source: &Address, ttl: u8) -> Option<Reason> {
    if ttl <= 1 {
        return Some(Reason::Ttl);
    }
    (!source.is_routable_source()).then_some(Reason::LinkLocal)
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
        flow_digest(&self.datagram.source, &self.datagram.destination, self.port)
            % FLOW_CACHE_ENTRIES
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
