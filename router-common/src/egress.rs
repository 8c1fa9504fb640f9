//! What happens to one copy of a packet as it leaves by one interface.

use crate::copies::{Handoff, work};
use crate::counter::Reason;
use crate::datagram::{self, Datagram};
use crate::ingress::Memo;
use crate::interface::{Interface, Slot};
use crate::layered::{self, Classifier, Layer, Passage};
use crate::packet::Packet;
use crate::tables::{Settings, State};
use crate::units::Time;
use crate::{ip, quality, repair};

/// What is left to do for a copy that XDP has made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rest {
    /// [`renumber`], with this ticket.
    Renumber(u16),
    /// [`assist`].
    Assist,
}

/// Addresses a copy that XDP has made for `slot`, after `finish` has done any rest. The error says
/// why it is dropped.
#[inline(always)]
pub fn address<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    slot: Slot,
    finish: impl FnOnce(&mut P, Rest) -> Result<(), Reason>,
) -> Result<(), Reason> {
    let Handoff { outputs, work, ticket } = Handoff::read(packet).ok_or(Reason::Malformed)?;
    let interface =
        settings.interface(slot).filter(|_| outputs.contains(slot)).ok_or(Reason::SpareCopy)?;
    if work != work::NOTHING {
        finish(packet, if work == work::RENUMBER { Rest::Renumber(ticket) } else { Rest::Assist })?;
    }
    ip::group_mac(packet).and_then(|to| packet.set_macs(interface.mac, to)).ok_or(Reason::Malformed)
}

/// Gives such a copy the numbers that ingress has worked out for it.
#[inline(always)]
pub fn renumber<P: Packet + ?Sized>(
    packet: &mut P,
    state: &mut impl State,
    slot: Slot,
    serial: u16,
) -> Result<(), Reason> {
    let ticket =
        state.ticket(serial).filter(|it| it.serial == serial.into()).ok_or(Reason::LateCopy)?;
    if ticket.outputs.contains(slot) {
        let datagram = Datagram::parse(packet).map_err(|_| Reason::Malformed)?;
        let payload = datagram.payload(packet).ok_or(Reason::Malformed)?.start;
        ticket.numbers[slot.bounded_index()].write(packet, payload, 0, ticket.inner_at as u16);
    }
    Ok(())
}

/// The verdict of `repair`, `priority` and `quality` on such a copy.
#[inline(always)]
pub fn assist<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
) -> Result<(), Reason> {
    let output =
        Output { slot, interface: settings.interface(slot).ok_or(Reason::SpareCopy)?, now };
    let datagram = Datagram::parse(packet).map_err(|_| Reason::Malformed)?;
    output.assist(packet, &datagram, settings, state, None)?;
    output.account(packet, &datagram, settings, state)?;
    output.send(state, 1, packet.size(), Layer::NONE);
    Ok(())
}

/// All stages under XDP, for hosts.
pub fn all_stages(
    frame: &mut [u8],
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
) -> Result<(), Reason> {
    address(frame, settings, slot, |frame, rest| match rest {
        Rest::Renumber(serial) => renumber(frame, state, slot, serial),
        Rest::Assist => assist(frame, settings, state, slot, now),
    })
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
///
/// It has three stages, of which the kernel's program gives each a stack of its own.
#[inline(always)]
pub fn tc<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    departure: Departure,
    now: Time,
    memo: &mut Memo,
) -> Result<(), Reason> {
    tc_assist(packet, settings, state, departure, now, memo)?;
    tc_thin(packet, settings, state, departure.slot, memo)?;
    tc_account(packet, settings, state, departure, memo)
}

/// The first stage of [`tc`]: the verdicts of `repair` and `priority`. It leaves the packet in `memo`.
#[inline(always)]
pub fn tc_assist<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    Departure { slot, arrival, segments, .. }: Departure,
    now: Time,
    memo: &mut Memo,
) -> Result<(), Reason> {
    let piece = &mut memo.copies.piece;
    piece.clear(Passage { now, arrival, outputs: slot.into() }, packet.size());
    let (Some(interface), Ok(datagram)) = (settings.interface(slot), Datagram::parse(packet))
    else {
        return Ok(());
    };
    // Datagrams that offload has bundled share their IP and UDP headers. Only thinning looks past those.
    if segments == 1 {
        let passing_through = arrival != Slot::NONE
            && interface.address(datagram.is_ipv6()).is_some()
            && !packet.has_hidden_tag();
        if passing_through && layered::is_announcement(packet, &datagram, settings) {
            return Err(Reason::Replaced);
        }
        Output { slot, interface, now }.assist(
            packet,
            &datagram,
            settings,
            state,
            Some(arrival),
        )?;
    }
    let classifier = layered::classifier(&datagram, datagram.udp_port(packet), settings);
    piece.locate(packet, &datagram, classifier.unwrap_or(Classifier::NONE));
    Ok(())
}

/// The second stage of [`tc`]: the verdict of `layered`.
#[inline(always)]
pub fn tc_thin<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    memo: &mut Memo,
) -> Result<(), Reason> {
    if memo.copies.piece.is_later_fragment() {
        return layered::follow_first_fragment(&mut memo.copies.piece, slot, state);
    }
    match settings.interface(slot).filter(|_| memo.copies.piece.is_located()) {
        Some(interface) => layered::thin_in_place(
            packet,
            &mut memo.copies.piece,
            (slot, &interface.link),
            settings,
            state,
        ),
        None => Ok(()),
    }
}

/// The last stage of [`tc`]: the verdict of `quality`, and counting the packet as load.
#[inline(always)]
pub fn tc_account<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    Departure { slot, segments, wire_bytes, .. }: Departure,
    memo: &Memo,
) -> Result<(), Reason> {
    let Some(interface) = settings.interface(slot) else { return Ok(()) };
    let (now, layer) = (memo.copies.piece.now, memo.copies.piece.layer());
    let output = Output { slot, interface, now };
    let is_tcp = layer == Layer::NONE && datagram::is_tcp(packet);
    let mut is_elastic = is_tcp;
    if layer == Layer::NONE
        && let Some(datagram) = Datagram::parse_any(packet)
    {
        output.account(packet, &datagram, settings, state)?;
        is_elastic = datagram::is_quic(packet, &datagram);
    }
    if !is_elastic {
        output.send(state, segments, wire_bytes, layer);
    } else if let Some(load) = state.load(slot) {
        load.totals.tcp_bytes += if is_tcp { wire_bytes.into() } else { 0 };
        interface.link.send_elastic(load, now, segments, wire_bytes);
    }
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
            load.totals.file_bytes += u64::from(packet.size());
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
            load.totals.flow_bytes +=
                u64::from(packet.size().wrapping_add(self.interface.link.overhead));
        }
        Ok(())
    }

    #[inline(always)]
    fn send(&self, state: &mut impl State, packets: u32, bytes: u32, layer: Layer) {
        if let Some(load) = state.load(self.slot) {
            self.interface.link.send(load, self.now, packets, bytes, layer);
        }
    }
}
