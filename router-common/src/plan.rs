//! What the routes and rules say about one flow, kept so that its next packet need not ask them.

use bytemuck::{Pod, Zeroable};

use crate::address::Address;
use crate::counter::Reason;
use crate::datagram::Datagram;
use crate::interface::{Interface, Outputs, Slot};
use crate::layered::{Classifier, StreamKey};
use crate::rule::RouteKey;
use crate::tables::{PLANS, Settings, State};
use crate::verifier::opaque;

/// One flow's plan. Each CPU has its own, and a flow takes the place of any other that is in its way.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Plan {
    source: Address,
    group: Address,
    /// The [epoch](Settings::epoch), the port and the arrival.
    circumstances: u64,
    way: Way,
}

/// What is done with a flow's packets.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Way {
    /// Where they go.
    pub outputs: Outputs,
    pub(crate) classifier: Classifier,
    /// Packets up to this length need no check for each output.
    pub(crate) smallest_mtu: u16,
    is_astray: u8,
    /// The bits of [`Way::RELIABLE`] and those after it.
    treatment: u8,
}

impl Way {
    const RELIABLE: u8 = 1;
    const CACHED: u8 = 2;
    const QUALITY: u8 = 4;
    const WATCHED: u8 = 8;

    /// The way of a flow that arrives on `slot`; none if that has no interface.
    #[inline(always)]
    pub fn of(settings: &impl Settings, flow: &StreamKey, slot: Slot) -> Option<Self> {
        let &StreamKey { source, group, port, .. } = flow;
        let arrival = settings.interface(slot)?;
        let mut way = Way { smallest_mtu: arrival.smallest_mtu, ..Way::zeroed() };
        if !accepts(settings.reverse_path(&source), slot, arrival) {
            return Some(Way { is_astray: 1, ..way });
        }
        way.outputs = settings
            .route(&RouteKey { group, source })
            .or_else(|| settings.route(&RouteKey { group, source: Address::ANY }))
            .unwrap_or_default();
        if let Some(rules) = settings.rules(&group) {
            // Each result is made opaque, so that the verifier walks the next search only once.
            let port = opaque(port.into()) as u16;
            way.outputs.0 = opaque(way.outputs.0 | rules.outputs(&source).0);
            let classifier = rules.classifier(&source, port).unwrap_or(Classifier::NONE);
            way.classifier =
                bytemuck::cast(opaque(bytemuck::cast::<_, u32>(classifier).into()) as u32);
            let reliable = rules.reliable(&source, port);
            way.treatment =
                opaque(reliable.map_or(0, |it| Way::RELIABLE + it.cached * Way::CACHED).into())
                    as u8;
            way.treatment |= rules.quality(&source, port).map_or(0, |_| Way::QUALITY);
        }
        Some(Way { outputs: (way.outputs | arrival.always).without(slot), ..way })
    }

    /// Why it goes nowhere.
    #[inline(always)]
    pub fn refusal(&self) -> Option<Reason> {
        let reason = if self.is_astray != 0 { Reason::ReversePath } else { Reason::NoMembers };
        self.outputs.is_empty().then_some(reason)
    }

    /// If it is PGM that is assisted: whether the controller keeps its packets.
    #[inline(always)]
    pub(crate) fn reliable(&self) -> Option<bool> {
        (self.treatment & Self::RELIABLE != 0).then_some(self.treatment & Self::CACHED != 0)
    }

    /// Whether a mechanism has to see each copy as it leaves.
    #[inline(always)]
    pub(crate) fn is_assisted(&self) -> bool {
        self.treatment & !Self::WATCHED != 0
    }

    /// Whether anything but `layered` has to see each packet as it arrives.
    #[inline(always)]
    pub(crate) fn is_followed(&self) -> bool {
        self.treatment & (Self::RELIABLE | Self::WATCHED) != 0
    }
}

/// Why no router may forward a packet from `source` with this TTL.
#[inline(always)]
pub fn refusal(source: &Address, ttl: u8) -> Option<Reason> {
    if ttl <= 1 {
        return Some(Reason::Ttl);
    }
    source.is_link_local().then_some(Reason::LinkLocal)
}

/// The reverse-path check. A source that no route places downstream lies upstream.
#[inline(always)]
fn accepts(sides: Option<Outputs>, slot: Slot, interface: &Interface) -> bool {
    sides.map_or(interface.upstream != 0, |sides| sides.contains(slot))
}

/// The interfaces on which `source` passes that check.
pub fn accepting(settings: &impl Settings, source: &Address) -> Outputs {
    let passes = |&slot: &Slot| {
        settings.interface(slot).is_some_and(|it| accepts(settings.reverse_path(source), slot, it))
    };
    Outputs::ALL.iter().filter(passes).collect()
}

/// A flow as it arrives.
pub(crate) struct Flow<'a> {
    pub(crate) datagram: &'a Datagram,
    pub(crate) port: u16,
    pub(crate) arrival: Slot,
}

impl Flow<'_> {
    /// Neighbouring groups of one source get neighbouring places, and so never the same.
    #[inline(always)]
    fn place(&self) -> u32 {
        let rest = (self.datagram.source.last_word() ^ u32::from(self.port) << 16)
            .wrapping_mul(0x9e37_79b1);
        self.datagram.destination.last_word().wrapping_add(rest >> 16) % PLANS
    }

    #[inline(always)]
    fn circumstances(&self, settings: &impl Settings) -> u64 {
        u64::from(settings.epoch()) << 32 | u64::from(self.port) << 8 | u64::from(self.arrival.0)
    }

    /// Its way, if this CPU has worked that out since the settings last changed.
    #[inline(always)]
    pub(crate) fn known_way(
        &self,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Option<Way> {
        let plan = state.plan(self.place())?;
        let is_own =
            plan.source.is(&self.datagram.source) && plan.group.is(&self.datagram.destination);
        (is_own && plan.circumstances == self.circumstances(settings)).then_some(plan.way)
    }

    /// Its way; none if its interface is gone.
    #[inline(always)]
    pub(crate) fn way(&self, settings: &impl Settings, state: &mut impl State) -> Option<Way> {
        if self.known_way(settings, state).is_none() {
            // The epoch is read first, so that a change meanwhile makes the plan stale.
            let (circumstances, &Datagram { source, destination: group, .. }) =
                (self.circumstances(settings), self.datagram);
            let mut way =
                Way::of(settings, &StreamKey::new(source, group, self.port), self.arrival)?;
            way.treatment |=
                u8::from(state.watch().is_some_and(|it| it.covers(self.datagram))) * Way::WATCHED;
            *state.plan(self.place())? = Plan { source, group, circumstances, way };
        }
        // The verifier knows nothing of what it reads from a map, and so follows all cases as one.
        state.plan(self.place()).map(|plan| plan.way)
    }
}
