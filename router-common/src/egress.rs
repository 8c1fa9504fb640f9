//! What happens to one copy of a packet as it leaves by one interface.

use crate::counter::Reason;
use crate::datagram::{self, Datagram};
use crate::ingress::Handoff;
use crate::interface::{Interface, Slot};
use crate::layered::{self, Label, Layer, Passage};
use crate::packet::Packet;
use crate::tables::{Settings, State};
use crate::units::Time;
use crate::{quality, repair};

/// The verdict on a copy that XDP replicated to `slot`; the error says why it is dropped.
#[inline(always)]
pub fn xdp<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
) -> Result<(), Reason> {
    let Handoff { outputs, label } = Handoff::read(packet).ok_or(Reason::Malformed)?;
    let interface = settings.interface(slot).ok_or(Reason::SpareCopy)?;
    if !outputs.contains(slot) {
        return Err(Reason::SpareCopy);
    }
    let datagram = Datagram::parse(packet).map_err(|_| Reason::Malformed)?;
    let output = Output { slot, interface, now };
    if label.layer == Layer::NONE {
        output.assist(packet, &datagram, settings, state, None)?;
        output.account(packet, &datagram, settings, state)?;
    } else {
        output.thin(packet, &datagram, settings, state, label)?;
    }
    packet.set_macs(interface.mac, datagram.destination.group_mac()).ok_or(Reason::Malformed)?;
    output.send(state, 1, packet.size(), label.layer);
    Ok(())
}

/// A frame on its way to a qdisc.
#[derive(Clone, Copy, Debug)]
pub struct Departure {
    /// The interface it leaves by.
    pub slot: Slot,
    /// The interface it came by, or [`Slot::NONE`].
    pub arrival: Slot,
    /// How many frames segmentation offload will make of it.
    pub segments: u32,
    /// The size of them all.
    pub wire_bytes: u32,
}

/// The verdict on anything that the kernel sends, bridged, routed or its own.
#[inline(always)]
pub fn tc<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    departure: Departure,
    now: Time,
) -> Result<(), Reason> {
    let Departure { slot, arrival, segments, wire_bytes } = departure;
    let Some(interface) = settings.interface(slot) else { return Ok(()) };
    let output = Output { slot, interface, now };
    let mut layer = Layer::NONE;
    // Datagrams that offload has bundled share one header, so they cannot be told apart.
    if segments == 1
        && let Ok(datagram) = Datagram::parse(packet)
    {
        let passing_through = arrival != Slot::NONE
            && interface.address(datagram.is_ipv6()).is_some()
            && !packet.has_hidden_tag();
        if passing_through && layered::is_announcement(packet, &datagram, settings) {
            return Err(Reason::Replaced);
        }
        output.assist(packet, &datagram, settings, state, Some(arrival))?;
        let passage = Passage { now, arrival, outputs: slot.into() };
        let label = layered::classify(packet, &datagram, settings, state, passage);
        output.thin(packet, &datagram, settings, state, label)?;
        layer = label.layer;
    } else if datagram::is_tcp(packet)
        && let Some(load) = state.load(slot)
    {
        load.count_tcp(wire_bytes);
    }
    if layer == Layer::NONE
        && let Some(datagram) = Datagram::parse_any(packet)
    {
        output.account(packet, &datagram, settings, state)?;
    }
    output.send(state, segments, wire_bytes, layer);
    Ok(())
}

struct Output<'a> {
    slot: Slot,
    interface: &'a Interface,
    now: Time,
}

impl Output<'_> {
    #[inline(always)]
    fn assist<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
        settings: &impl Settings,
        state: &mut impl State,
        arrival: Option<Slot>,
    ) -> Result<(), Reason> {
        if repair::leave(packet, datagram, settings, state, (arrival, self.slot), self.now)?
            && let Some(load) = state.load(self.slot)
        {
            load.count_file(packet.size());
        }
        Ok(())
    }

    #[inline(always)]
    fn account<P: Packet + ?Sized>(
        &self,
        packet: &P,
        datagram: &Datagram,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Result<(), Reason> {
        if quality::leave(packet, datagram, settings, state, (self.slot, self.interface), self.now)?
            && let Some(load) = state.load(self.slot)
        {
            load.count_flow(packet.size().wrapping_add(self.interface.link.overhead));
        }
        Ok(())
    }

    #[inline(always)]
    fn thin<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
        settings: &impl Settings,
        state: &mut impl State,
        label: Label,
    ) -> Result<(), Reason> {
        let Some(load) = state.load(self.slot) else { return Ok(()) };
        let guarded = self.interface.link.guarded_layer(load, self.now);
        let verdict = layered::thin(packet, datagram, settings, state, label, self.slot, guarded);
        if verdict == Err(Reason::Shed)
            && let Some(load) = state.load(self.slot)
        {
            load.shed(packet.size());
        }
        verdict
    }

    #[inline(always)]
    fn send(&self, state: &mut impl State, packets: u32, bytes: u32, layer: Layer) {
        if let Some(load) = state.load(self.slot) {
            self.interface.link.send(load, self.now, packets, bytes, layer);
        }
    }
}
