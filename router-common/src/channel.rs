//! Metering each channel, forwarding it once where it comes by two ways, and holding it back where
//! admission control finds no room for it.
//!
//! A channel is all that one source sends to one group.

use core::time::Duration;

pub use crate::maps::channel::{Admission, AdmissionKey, Channel};
use crate::maps::{Outputs, Reason, RecentOutputs, RouteKey, Settings, Slot, State};
use crate::units::Time;
use crate::wire::Datagram;
use crate::wire::packet::is_same_station;

/// A channel that ingress has not seen for this long is counted as it leaves instead. That is so for what
/// the router itself sends, and for what comes by an interface that is not configured.
const UNSEEN: Duration = Duration::from_millis(100);

/// A channel that several upstream interfaces deliver is taken from one of them, until that one has been
/// silent for this long.
const FAILOVER: Duration = Duration::from_millis(500);

impl RouteKey {
    /// The channel that `datagram` belongs to.
    #[inline(always)]
    pub(crate) fn of(datagram: &Datagram) -> Self {
        Self { group: datagram.destination, source: datagram.source }
    }
}

/// A packet of a channel, as it crosses the router.
#[derive(Clone, Copy)]
pub(crate) struct Passage {
    pub(crate) now: Time,
    /// The interface that the packet has come by.
    pub(crate) arrival: Slot,
    /// The packet's length as an Ethernet frame.
    pub(crate) size: u32,
}

impl Channel {
    /// The interfaces that the channel has lately been routed to, whether it was admitted there or not.
    pub fn outputs(&self) -> Outputs {
        self.routed.get()
    }

    /// The outputs at which a packet has lately found more in the queue than its channel may fill.
    pub fn refused_outputs(&self) -> Outputs {
        self.refused.get()
    }

    /// The outputs that get no copy, because the querier of their link forwards the channel there.
    #[inline(always)]
    pub fn yielded_outputs(&self) -> Outputs {
        self.yielded.get()
    }

    /// Notes a packet that is routed to `outputs`. Only packets age the sets of outputs, so a channel that
    /// has few packets stays yielded between them.
    #[inline(always)]
    fn follow(&mut self, now: Time, outputs: Outputs) {
        if now.is_past(self.aged, RecentOutputs::PERIOD) {
            self.aged = now;
            self.routed.age();
            self.refused.age();
            self.yielded.age();
        }
        self.routed.add(outputs.except(self.yielded.get()));
        self.last_seen = now;
    }

    #[inline(always)]
    fn arrive(&mut self, passage: Passage, outputs: Outputs) {
        self.follow(passage.now, outputs);
        self.count(passage);
        self.last_arrived = passage.now;
    }

    /// Counts a packet. Those to different ports may be on different CPUs.
    #[inline(always)]
    fn count(&mut self, Passage { arrival, size, .. }: Passage) {
        self.arrived.add_atomically(size);
        self.arrival = arrival;
    }
}

#[inline(always)]
fn entry<'a>(
    key: &RouteKey,
    arrival: Slot,
    settings: &impl Settings,
    state: &'a mut impl State,
) -> Option<&'a mut Channel> {
    state.channel(key, || settings.channel_settings(arrival).is_at_quota == 0)
}

/// Meters a packet that arrives where the kernel forwards. Returns the outputs for which its copies need not
/// [`depart`], because the channel has only just been seen to leave there.
#[inline(always)]
pub(crate) fn arrive(
    key: &RouteKey,
    passage: Passage,
    settings: &impl Settings,
    state: &mut impl State,
) -> Outputs {
    let Some(channel) = entry(key, passage.arrival, settings, state) else { return Outputs::NONE };
    channel.arrive(passage, Outputs::NONE);
    channel.routed.newest()
}

/// Meters a packet that is routed to `outputs`, and returns the outputs that are left to another router.
/// The error says that the packet is not the first copy to reach this router.
#[inline(always)]
pub(crate) fn route(
    key: &RouteKey,
    passage: Passage,
    outputs: Outputs,
    settings: &impl Settings,
    state: &mut impl State,
) -> Result<Outputs, Reason> {
    let Some(channel) = entry(key, passage.arrival, settings, state) else {
        return Ok(Outputs::NONE);
    };
    let is_upstream = |slot| settings.interface(slot).is_some_and(|it| it.upstream != 0);
    if channel.arrival != passage.arrival
        && !passage.now.is_past(channel.last_arrived, FAILOVER)
        && !channel.outputs().is_empty()
        && is_upstream(channel.arrival)
        && is_upstream(passage.arrival)
    {
        return Err(Reason::Duplicate);
    }
    channel.arrive(passage, outputs);
    Ok(channel.yielded_outputs())
}

/// Does what [`route`] does if the packet's channel has one input and yields no output. Otherwise it
/// meters nothing, and returns false.
#[inline(always)]
pub(crate) fn route_alone(
    key: &RouteKey,
    passage: Passage,
    outputs: Outputs,
    settings: &impl Settings,
    state: &mut impl State,
) -> bool {
    let Some(channel) = entry(key, passage.arrival, settings, state) else { return true };
    let is_alone = channel.arrival == passage.arrival && channel.yielded_outputs().is_empty();
    if is_alone {
        channel.arrive(passage, outputs);
    }
    is_alone
}

/// Takes a packet that has failed the reverse-path check on `slot`, and has come from the Ethernet address
/// `sender`. If that is the link's querier, the link is left to it (RFC 4605 §3), and the result is true.
///
/// To win the election is not enough, because a switch that sends queries forwards nothing.
#[inline(always)]
pub(crate) fn yield_to(
    key: &RouteKey,
    slot: Slot,
    sender: [u8; 6],
    settings: &impl Settings,
    state: &mut impl State,
) -> bool {
    let routing = settings.routing_settings(slot);
    let querier = if key.group.is_ipv6() { routing.mld_querier } else { routing.igmp_querier };
    let is_querier = is_same_station(querier, sender);
    if is_querier && let Some(channel) = state.channel(key, || false) {
        channel.yielded.add(slot.into());
    }
    is_querier
}

/// Meters a copy that the kernel sends to the output in `key`.
#[inline(always)]
pub(crate) fn depart(
    key: &AdmissionKey,
    passage: Passage,
    settings: &impl Settings,
    state: &mut impl State,
) {
    if let Some(channel) = entry(&key.channel, passage.arrival, settings, state) {
        channel.follow(passage.now, key.slot.into());
        let is_first_copy = channel.outputs().before(key.slot).is_empty();
        if is_first_copy && passage.now.is_past(channel.last_arrived, UNSEEN) {
            channel.count(passage);
        }
    }
}

/// The verdict on a packet of `size` bytes at an output that has admission control. Without a living
/// controller, every packet passes.
#[inline(always)]
pub(crate) fn admit(
    key: &AdmissionKey,
    Passage { now, size, .. }: Passage,
    settings: &impl Settings,
    state: &mut impl State,
) -> Result<(), Reason> {
    let Some(link) = settings.interface(key.slot).map(|it| &it.link).filter(|it| it.is_fresh(now))
    else {
        return Ok(());
    };
    let newcomer = || Admission(settings.channel_settings(key.slot).newcomer_room);
    let room = match settings.admission(key).unwrap_or_else(newcomer) {
        Admission::FULL => return Ok(()),
        Admission::HELD => return Err(Reason::Held),
        Admission(room) => u64::from(room),
    };
    let backlog = settings.cut_settings(key.slot).steady_backlog;
    let queue = state.load(key.slot).map_or(0, |load| link.steady_queue(load.queue, backlog, now));
    if queue == 0 || queue + u64::from(size) <= room {
        return Ok(());
    }
    if let Some(channel) = state.channel(&key.channel, || false) {
        channel.refused.add(key.slot.into());
    }
    Err(Reason::Held)
}
