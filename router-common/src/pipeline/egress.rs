//! What happens to one copy of a packet as it leaves by one interface.

use super::handoff::{Handoff, work};
use super::scratch::Scratch;
use crate::layered::{self, Transit};
use crate::maps::layered::{Classifier, Layer};
use crate::maps::{Reason, Settings, Slot, State};
use crate::queue::Output;
use crate::units::Time;
use crate::wire::{Datagram, Packet, datagram, preparse};
use crate::{quality, repair};

/// What the egress program has to do for a copy that XDP has made, besides setting its Ethernet
/// addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EgressWork {
    /// Call [`renumber`], with this serial number of a header rewrite.
    Renumber(u16),
    /// Call [`assist`], which lets the mechanisms other than `layered` see the copy.
    Assist,
}

/// The egress stage under XDP: gives a copy for `slot` its Ethernet addresses, after `finish` has
/// done any other work that ingress has asked for. The error says why the copy is dropped.
#[inline(always)]
pub fn address<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    slot: Slot,
    finish: impl FnOnce(&mut P, EgressWork) -> Result<(), Reason>,
) -> Result<(), Reason> {
    let Handoff { outputs, work, serial } = Handoff::read(packet).ok_or(Reason::Malformed)?;
    let interface =
        settings.interface(slot).filter(|_| outputs.contains(slot)).ok_or(Reason::SpareCopy)?;
    if work != work::NOTHING {
        finish(
            packet,
            if work == work::RENUMBER { EgressWork::Renumber(serial) } else { EgressWork::Assist },
        )?;
    }
    preparse::group_mac(packet)
        .and_then(|to| packet.set_macs(interface.mac, to))
        .ok_or(Reason::Malformed)
}

/// Gives a copy that XDP has made for `slot` the numbers that ingress has worked out for it. They
/// lie in the header rewrite with this `serial` number.
#[inline(always)]
pub fn renumber<P: Packet + ?Sized>(
    packet: &mut P,
    state: &mut impl State,
    slot: Slot,
    serial: u16,
) -> Result<(), Reason> {
    let rewrite = state
        .header_rewrite(serial)
        .filter(|it| it.serial == serial.into())
        .ok_or(Reason::LateCopy)?;
    if rewrite.outputs.contains(slot) {
        let datagram = Datagram::parse(packet).map_err(|_| Reason::Malformed)?;
        let payload = datagram.payload(packet).ok_or(Reason::Malformed)?.start;
        rewrite.numbers[slot.bounded_index()].write(packet, payload, 0, rewrite.inner_at as u16);
    }
    Ok(())
}

/// Gives the verdicts of `repair`, `priority` and `quality` on a copy that XDP has made for `slot`,
/// and counts it as load if it leaves.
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
    output.send(settings, state, 1, packet.size(), Layer::NONE);
    Ok(())
}

/// Runs all egress stages of the XDP mode on a host, as the simulator does.
pub fn all_stages(
    frame: &mut [u8],
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
) -> Result<(), Reason> {
    address(frame, settings, slot, |frame, rest| match rest {
        EgressWork::Renumber(serial) => renumber(frame, state, slot, serial),
        EgressWork::Assist => assist(frame, settings, state, slot, now),
    })
}

/// What the kernel says about a frame that is on its way to a qdisc.
#[derive(Clone, Copy, Debug)]
pub struct Departure {
    /// The interface that the frame leaves by.
    pub slot: Slot,
    /// The interface that the frame came by; [`Slot::NONE`] if that is no configured one, or if the
    /// router made the frame.
    pub arrival: Slot,
    /// How many frames segmentation offload will make of this one.
    pub segments: u32,
    /// The size in bytes of all frames that segmentation offload will make of this one.
    pub wire_bytes: u32,
}

/// The verdict of the TC egress program on any frame that the kernel sends, whether bridged, routed
/// or its own. The error says why the frame is dropped.
///
/// It has three stages, which the kernel's program calls one by one so that each has a stack of its
/// own.
#[inline(always)]
pub fn tc<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    departure: Departure,
    now: Time,
    scratch: &mut Scratch,
) -> Result<(), Reason> {
    tc_assist(packet, settings, state, departure, now, scratch)?;
    tc_thin(packet, settings, state, departure.slot, scratch)?;
    tc_account(packet, settings, state, departure, scratch)
}

/// The first stage of [`tc`]: the verdicts of `repair` and `priority`. It notes in `scratch` what
/// the later stages need to know of the packet.
#[inline(always)]
pub fn tc_assist<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    Departure { slot, arrival, segments, .. }: Departure,
    now: Time,
    scratch: &mut Scratch,
) -> Result<(), Reason> {
    let info = &mut scratch.replication.info;
    info.clear(Transit { now, arrival, outputs: slot.into() }, packet.size());
    let (Some(interface), Ok(datagram)) = (settings.interface(slot), Datagram::parse(packet))
    else {
        return Ok(());
    };
    // Datagrams that offload has bundled share their IP and UDP headers. Only thinning looks at
    // each of them.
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
    info.locate(packet, &datagram, classifier.unwrap_or(Classifier::NONE));
    Ok(())
}

/// The second stage of [`tc`]: the verdict of `layered` on the packet that [`tc_assist`] has noted
/// in `scratch`.
#[inline(always)]
pub fn tc_thin<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    scratch: &mut Scratch,
) -> Result<(), Reason> {
    if scratch.replication.info.is_later_fragment() {
        return layered::follow_first_fragment(&mut scratch.replication.info, slot, state);
    }
    match settings.interface(slot).filter(|_| scratch.replication.info.is_located()) {
        Some(interface) => layered::thin_in_place(
            packet,
            &mut scratch.replication.info,
            slot,
            &interface.link,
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
    scratch: &Scratch,
) -> Result<(), Reason> {
    let Some(interface) = settings.interface(slot) else { return Ok(()) };
    let (now, layer) = (scratch.replication.info.now, scratch.replication.info.layer());
    let output = Output { slot, interface, now };
    let is_tcp = layer == Layer::NONE && datagram::is_tcp(packet);
    let mut is_elastic = is_tcp;
    if layer == Layer::NONE
        && let Some(datagram) = Datagram::parse_any(packet)
    {
        output.account(packet, &datagram, settings, state)?;
        is_elastic = datagram::is_quic(packet, &datagram);
    }
    if is_tcp && let Some(load) = state.load(slot) {
        load.totals.tcp_bytes += u64::from(wire_bytes);
    }
    if is_elastic {
        output.send_elastic(state, segments, wire_bytes);
    } else {
        output.send(settings, state, segments, wire_bytes, layer);
    }
    Ok(())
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
        if repair::leave(packet, datagram, settings, state, arrival, self)?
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
        if quality::leave(packet, datagram, settings, state, self)?
            && let Some(load) = state.load(self.slot)
        {
            load.totals.flow_bytes +=
                u64::from(packet.size().wrapping_add(self.interface.link.overhead));
        }
        Ok(())
    }
}
