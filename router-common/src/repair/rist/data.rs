//! The data of RIST: following its session as it arrives, and steering retransmissions as they leave.

use crate::layered::{PacketInfo, Turn};
use crate::maps::repair::{BranchKey, Notice, Protocol, RepairKey, Session};
use crate::maps::{Outputs, Reason, Settings, Slot, State};
use crate::repair::steering::RepairCopy;
use crate::repair::window::{self, Sighting};
use crate::units::Time;
use crate::verifier::{mask, opaque};
use crate::wire::pgm::{Sequence, Tsi};
use crate::wire::rist::RETRANSMISSION;
use crate::wire::rtp::{self, Header};
use crate::wire::{Datagram, Packet, mpegts};

/// How many packets a source is taken to hold. It does not say, and keeps about a second's worth.
const WINDOW: i32 = 16_384;

impl Session {
    /// The packet with the 16-bit `number` that lies nearest to the lead, in numbers that go on beyond 16
    /// bits.
    #[inline(always)]
    pub(super) fn extend(&self, number: u16) -> Sequence {
        self.lead.plus(rtp::lead(number, self.lead.0 as u16))
    }

    /// When the packet with this `header` comes, once the session has followed it.
    #[inline(always)]
    fn turn(&self, header: &Header) -> Turn {
        let is_late = (header.payload_type() == mpegts::RTP_TYPE)
            & (rtp::lead(header.sequence, self.lead.0 as u16) < 0);
        match header.ssrc & RETRANSMISSION {
            0 if is_late => Turn::LATE,
            0 => Turn::DUE,
            _ => Turn::AGAIN,
        }
    }
}

/// Follows the packet in `info` as it arrives, if it is data of RIST, and notes its turn there. Its flow has to be
/// one that a `[[reliable]]` table for RIST covers.
#[inline(always)]
pub(crate) fn arrive<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    is_cached: bool,
    info: &mut PacketInfo,
) -> Option<()> {
    let datagram = Datagram::parse(packet).ok()?;
    let (rtp, udp_port) = (datagram.payload(packet)?, datagram.udp_port(packet));
    let header = Header::parse(&rtp)?;
    let (slot, now, is_cached) = (info.arrival, info.now, opaque(is_cached.into()) != 0);
    let tsi = Tsi::of_rist(header.ssrc);
    let Some(session) = state.session(&tsi, || settings.has_room(slot)) else {
        state.count(slot, Reason::TableFull, packet.size());
        return None;
    };
    session.follow(now, slot, &datagram, udp_port, Protocol::Rist)?;
    (session.neighbour, session.is_cached) = (packet.source_mac(), is_cached.into());
    let number = session.extend(header.sequence);
    let (mut is_awaited, trail) = (false, number.plus(1 - WINDOW));
    if header.ssrc & RETRANSMISSION == 0 {
        window::take_original(session, &Sighting { now, trail, number });
        info.track(tsi, session.lead.0 as u16, session.turn(&header), header, &rtp);
    } else {
        session.advance(trail, number);
        let (is_missing, heard) = (session.is_missing(number), session.heard);
        session.arrivals.add(number);
        info.track(tsi, session.lead.0 as u16, Turn::AGAIN, header, &rtp);
        is_awaited = take_retransmission(now, RepairKey { tsi, number }, is_missing, heard, state);
    }
    if (is_awaited | is_cached) & !datagram.fragmented {
        state.notify(
            &Notice { number, expendable: (!is_awaited).into(), ..Notice::new(now, tsi, slot) },
            packet,
        );
    }
    Some(())
}

/// Takes a retransmission as it arrives, and returns whether the controller was waiting for it. `heard` are
/// the interfaces on which receivers are known.
///
/// If the packet `is_missing` at the router itself, all of those lack it, though some may not have had their
/// turn to ask. If nobody has asked the router, the NACK may have gone another way, from one of the others.
#[inline(always)]
fn take_retransmission(
    now: Time,
    key: RepairKey,
    is_missing: bool,
    heard: Outputs,
    state: &mut impl State,
) -> bool {
    let Some(repair) = state.repair(&key, true) else { return false };
    let is_unexplained = repair.waiting.0 & heard.0 == 0;
    repair.offer(now, Outputs(heard.0 & mask(is_missing) | !heard.0 & mask(is_unexplained)));
    repair.arrive()
}

/// Takes a copy of a packet to a group as it leaves by `slot`, if it is data of RIST, and notes its turn in
/// `info`. The error says why the copy is dropped.
///
/// `arrival` is the interface that the packet came by, where that is known and has not been checked
/// already.
#[inline(always)]
pub(crate) fn leave<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    (arrival, slot): (Option<Slot>, Slot),
    info: &mut PacketInfo,
) -> Result<(), Reason> {
    let mut steered = || {
        let rtp = datagram.payload(packet)?;
        let header = Header::parse(&rtp)?;
        let (tsi, now) = (Tsi::of_rist(header.ssrc), info.now);
        let session = state.view_session(&tsi)?;
        session.sends(datagram, datagram.udp_port(packet), arrival).then_some(())?;
        info.track(tsi, session.lead.0 as u16, session.turn(&header), header, &rtp);
        (header.ssrc & RETRANSMISSION != 0).then_some(())?;
        // The other packets in a bundle would share the fate of the first.
        let is_steered =
            settings.interface(session.arrival)?.link.is_fresh(now) & (packet.segment_size() == 0);
        let (key, number) = (BranchKey::new(tsi, slot), session.extend(header.sequence));
        let copy =
            RepairCopy { key, number, is_steered, is_local: arrival == Some(Slot::NONE), now };
        Some(copy.steer(&session, state)?.map(drop))
    };
    steered().unwrap_or(Ok(()))
}
