//! What happens to one copy of a packet as it leaves by one interface.

use bytemuck::Zeroable;

use super::handoff::{Handoff, work};
use super::replication::Replication;
use super::rist;
use super::scratch::Scratch;
use crate::layered::{self, SIGNALLING_PORT, Transit, continuation};
use crate::maps::layered::Layer;
use crate::maps::{Reason, RouteKey, Settings, Slot, State};
use crate::queue::Output;
use crate::units::Time;
use crate::verifier::assign;
use crate::wire::{Datagram, Packet, datagram, preparse};
use crate::{channel, quality, repair};

/// What the egress program has to do for a copy that XDP has made, besides setting its Ethernet
/// addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EgressWork {
    /// Call [`renumber`], with this serial number of a header rewrite.
    Renumber(u16),
    /// Call [`assist`], which lets the mechanisms other than `layered` see the copy.
    Assist,
}

/// Whether XDP ingress has addressed a frame itself, as it does with feedback and NCFs. Egress leaves such
/// a frame as it is.
#[inline(always)]
pub fn is_addressed<P: Packet + ?Sized>(packet: &P) -> bool {
    Handoff::read(packet).is_none()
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
    let Handoff { outputs, work, serial, .. } = Handoff::read(packet).ok_or(Reason::Malformed)?;
    let interface =
        settings.interface(slot).filter(|_| outputs.contains(slot)).ok_or(Reason::SpareCopy)?;
    if work != work::NOTHING && work != work::EDIT {
        finish(
            packet,
            if work == work::RENUMBER { EgressWork::Renumber(serial) } else { EgressWork::Assist },
        )?;
    }
    preparse::group_mac(packet)
        .and_then(|to| packet.set_macs(interface.mac, to))
        .ok_or(Reason::Malformed)
}

/// Does what [`address`] does for a copy that needs nothing else. The result is none for any other frame, which is
/// then unchanged.
#[inline(always)]
pub fn address_quickly<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    slot: Slot,
) -> Option<()> {
    Handoff::read(packet).filter(|it| it.work == work::NOTHING && it.outputs.contains(slot))?;
    packet.set_macs(settings.interface(slot)?.mac, preparse::group_mac(packet)?)
}

/// The serial number of the edit that ingress has worked out for a copy of MPEG-TS for `slot`, if there is
/// one. It has to be asked for, and given to [`edit`], before the copy gets its [`address`].
#[inline(always)]
pub fn pending_edit<P: Packet + ?Sized>(packet: &P, slot: Slot) -> Option<u16> {
    Handoff::read(packet)?.edit_for(slot)
}

/// Makes the edit with this `serial` number to a copy of MPEG-TS.
#[inline(always)]
pub fn edit<P: Packet + ?Sized>(
    packet: &mut P,
    state: &mut impl State,
    serial: u16,
    scratch: &mut Scratch,
) -> Result<(), Reason> {
    let edit =
        state.datagram_edit(serial).filter(|it| it.serial == serial).ok_or(Reason::LateCopy)?;
    if edit.count == 0 {
        return Ok(());
    }
    let editor = &mut scratch.replication.info.mpegts.editor;
    assign(&mut editor.edit, edit);
    editor.apply(packet).ok_or(Reason::Malformed)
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

/// Runs all egress stages of the XDP mode on a host, as the simulator does. If MPEG-TS is thinned, the IP
/// packet may end before `frame` does.
pub fn all_stages(
    frame: &mut [u8],
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
) -> Result<(), Reason> {
    if let Some(serial) = pending_edit(frame, slot) {
        edit(frame, state, serial, &mut Scratch::zeroed())?;
    }
    if rist::is_pending(frame, slot) {
        let mut scratch = Scratch::zeroed();
        rist::steer(frame, settings, state, slot, now, &mut scratch)?;
        rist::replay(frame, state, slot, &mut scratch)?;
    }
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
/// It has several stages, which the kernel's program calls one by one so that each has a stack of its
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
    tc_admit(settings, state, departure.slot, scratch)?;
    rist::replay(packet, state, departure.slot, scratch)?;
    let verdict = tc_thin_mpegts(packet, settings, state, departure.slot, scratch)
        .and_then(|()| tc_thin(packet, settings, state, departure.slot, scratch));
    rist::record(state, departure.slot, scratch);
    verdict?;
    tc_account(packet, settings, state, departure, scratch)
}

/// Does all that [`tc`] does after [`tc_admit`] for a copy that ingress has
/// [admitted](super::Progress::Admitted), if that takes no call. Otherwise the result is none.
#[inline(always)]
pub fn tc_fast_path<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    scratch: &mut Scratch,
) -> Option<Result<(), Reason>> {
    let (info, interface) = (&mut scratch.replication.info, settings.interface(slot)?);
    if info.is_continuation() {
        if let Err(reason) = continuation::thin(info, slot, &interface.link, settings, state)? {
            return Some(Err(reason));
        }
        info.write_sequence(packet);
    } else if info.is_mpegts() | (info.layer() != Layer::NONE) {
        return None;
    }
    Output { slot, interface, now: info.now }.send(settings, state, 1, info.size, info.layer());
    Some(Ok(()))
}

/// Gives a copy for `slot` that TC ingress has [judged](super::Progress::Judged) its new numbers, or edits it.
#[inline(always)]
pub fn tc_finish<P: Packet + ?Sized>(
    packet: &mut P,
    state: &mut impl State,
    slot: Slot,
    scratch: &mut Scratch,
) -> Result<(), Reason> {
    let handoff = &scratch.replication.notes.handoff;
    match handoff.edit_for(slot) {
        Some(serial) => edit(packet, state, serial, scratch),
        None => renumber(packet, state, slot, handoff.serial),
    }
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
    scratch.replication.describe(Transit { now, arrival, outputs: slot.into() }, packet.size());
    let Replication { info, channel, has_channel, .. } = &mut scratch.replication;
    *has_channel = 0;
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
    let port = datagram.udp_port(packet);
    // The router's own announcements have the addresses of their stream, but say nothing of where that goes.
    (channel.channel, *has_channel) = (RouteKey::of(&datagram), (port != SIGNALLING_PORT).into());
    info.locate(packet, &datagram, layered::classifier(&channel.channel, port, settings));
    repair::rist::leave(packet, &datagram, settings, state, (Some(arrival), slot), info)
}

/// The second stage of [`tc`]: metering the packet that [`tc_assist`] has noted in `scratch`, and the verdict
/// of admission control on it.
#[inline(always)]
pub fn tc_admit(
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    Scratch { replication, .. }: &mut Scratch,
) -> Result<(), Reason> {
    if replication.has_channel == 0 {
        return Ok(());
    }
    replication.channel.slot = slot;
    channel::depart(&replication.channel, replication.passage(), settings, state);
    if settings.channel_settings(slot).admitting.contains(slot) {
        channel::admit(&replication.channel, replication.passage(), settings, state)?;
    }
    if replication.info.is_classified() & replication.info.is_located() {
        layered::note_output(&replication.info, slot, state);
    }
    Ok(())
}

/// A stage of [`tc`]: the verdict of `layered` on MPEG-TS. What is left of such a datagram counts as
/// load here, since the kernel goes on reporting the size that it had.
#[inline(always)]
pub fn tc_thin_mpegts<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    scratch: &mut Scratch,
) -> Result<(), Reason> {
    let info = &mut scratch.replication.info;
    if !info.may_be_mpegts() {
        return Ok(());
    }
    if !info.is_classified() {
        layered::mpegts::classify(packet, settings, state, info);
    }
    let Some(interface) = settings.interface(slot).filter(|_| info.is_mpegts()) else {
        return Ok(());
    };
    layered::mpegts::thin(info, slot, &interface.link, settings, state)?;
    if info.mpegts.is_edited() {
        info.mpegts.editor.apply(packet).ok_or(Reason::Malformed)?;
    }
    layered::mpegts::count_load(info, &Output { slot, interface, now: info.now }, settings, state);
    Ok(())
}

/// A stage of [`tc`]: the verdict of `layered` on RTP video.
#[inline(always)]
pub fn tc_thin<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    scratch: &mut Scratch,
) -> Result<(), Reason> {
    if scratch.replication.info.is_mpegts() {
        return Ok(());
    }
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
    let Some(interface) =
        settings.interface(slot).filter(|_| !scratch.replication.info.is_mpegts())
    else {
        return Ok(());
    };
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
        return Ok(());
    }
    output.send(settings, state, segments, wire_bytes, layer);
    if scratch.replication.has_channel == 0 {
        state.count_unicast(slot, interface.link.on_the_wire(segments, wire_bytes));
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
