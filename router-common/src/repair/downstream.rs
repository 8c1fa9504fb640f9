//! Packets from a PGM source: following its session as they arrive, and steering repairs as they
//! leave.

use super::nak::Nak;
use super::steering::RepairCopy;
use super::window::{self, Sighting};
use crate::maps::repair::{BranchKey, Notice, Protocol, RepairKey, Session};
use crate::maps::{Interface, Reason, Settings, Slot, State};
use crate::priority::RankedPacket;
use crate::queue::Output;
use crate::units::Time;
use crate::verdict::Verdict;
use crate::verifier::opaque;
use crate::wire::pgm::{self, Pgm, PriorityOption, kind};
use crate::wire::{Datagram, Packet};

/// Where and when a packet arrives that a `[[reliable]]` table for PGM covers.
pub(crate) struct Arrival {
    /// The interface that the packet has come by.
    pub(crate) slot: Slot,
    /// Whether the controller caches the packet's flow.
    pub(crate) is_cached: bool,
    pub(crate) now: Time,
}

/// Follows a packet from a PGM source as it arrives. Returns a verdict only if the packet ends here.
#[inline(always)]
pub(crate) fn arrive<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    Arrival { slot, is_cached, now }: Arrival,
    nak: &mut Nak,
) -> Option<Verdict> {
    let wanted = |kind| matches!(kind, kind::SPM | kind::ODATA | kind::RDATA | kind::NCF);
    let pgm = Pgm::parse(packet, datagram, wanted)?;
    let udp_port = datagram.udp_port(packet);
    let is_cached = opaque(is_cached.into()) as u8;
    // An NCF shows no window, so it starts no session.
    let Some(session) =
        state.session(&pgm.tsi, || pgm.kind != kind::NCF && settings.has_room(slot))
    else {
        if pgm.kind != kind::NCF {
            state.count(slot, Reason::TableFull, packet.size());
        }
        return None;
    };
    let silent_since = session.last_seen;
    session.follow(now, slot, datagram, udp_port, Protocol::Pgm)?;
    (session.is_cached, session.port) = (is_cached, pgm.port);
    if let Some(timing) = pgm.timing(packet) {
        (session.above_rtt, session.sibling_rtt) = (timing.source, timing.link);
    }
    let mut notice = Notice::new(now, pgm.tsi, slot);
    if pgm.kind == kind::NCF {
        let above = settings.interface(slot)?;
        if pgm.is_parity() || !is_assisted(now, session, above, above) {
            return None;
        }
        let Some(options) = pgm.options(packet) else {
            state.count(slot, Reason::Malformed, packet.size());
            return Some(Verdict::Drop);
        };
        nak.begin_confirmation(&notice, pgm.list(options), pgm.timing(packet).is_some());
        return Some(Verdict::Merge);
    }
    if let Some(mark) = PriorityOption::read(packet, &pgm) {
        // Routers above write their limits only into data, so the limit in an SPM does not replace
        // a known one.
        let is_known = pgm.kind == kind::SPM && session.mark.table != 0;
        session.mark = PriorityOption {
            limit: if is_known { session.mark.limit } else { mark.limit },
            ..mark
        };
    }
    session.neighbour = packet.source_mac();
    let (number, trail) = (pgm.number(packet, 0)?, pgm.number(packet, 1)?);
    if pgm.kind == kind::SPM {
        let lead = pgm.number(packet, 2)?;
        if (session.mark.table == 0) & session.is_restarted_by_spm(number, lead, silent_since, now)
        {
            session.restart(now);
        }
        session.advance(trail, lead);
        session.path = pgm.address(packet, datagram, pgm::PATH)?;
        (session.path_number, session.has_path) = (number, 1);
        session.is_finished |= u8::from(pgm.options(packet)?.is_final);
        return None;
    }
    if pgm.is_parity() {
        return None;
    }
    // A file transfer sends its packets in any order.
    if pgm.kind == kind::ODATA && session.mark.table == 0 {
        window::take_original(session, &Sighting { now, trail, number });
    } else {
        session.advance(trail, number);
    }
    if session.mark.table != 0 {
        return None;
    }
    let is_awaited = pgm.kind == kind::RDATA
        && take_repair(now, &RepairKey { tsi: pgm.tsi, number }, state).is_some();
    if is_awaited || is_cached != 0 {
        notice.expendable = u8::from(!is_awaited);
        state.notify(&notice, packet);
    }
    None
}

/// Takes a repair as it arrives; none unless the controller was waiting for it.
#[inline(always)]
fn take_repair(now: Time, key: &RepairKey, state: &mut impl State) -> Option<()> {
    let repair = state.repair(key, false)?;
    let requested_at = repair.arrive().then_some(repair.requested_at)?;
    let session = state.session(&key.tsi, || false)?;
    (session.repaired_at, session.answered_up_to) = (now, requested_at);
    Some(())
}

/// Whether NAKs from the interface `below` are merged, and repairs steered to it. That takes a live
/// controller, and the certainty that those NAKs come to this router: it has named itself in an
/// SPM, or it is a bridge between the two interfaces.
#[inline(always)]
pub(super) fn is_assisted(
    now: Time,
    session: &Session,
    above: &Interface,
    below: &Interface,
) -> bool {
    above.link.is_fresh(now) && (session.has_path != 0 || above.is_bridged_to(below))
}

/// Takes a copy of a packet to a group as it leaves by `output`, and returns whether it is part of
/// a file transfer. The error says why the copy is dropped.
///
/// `arrival` is the interface that the packet came by, where that is known and has not been checked
/// already.
#[inline(always)]
pub(crate) fn leave<P: Packet + ?Sized>(
    packet: &mut P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    arrival: Option<Slot>,
    output: &Output<'_>,
) -> Result<bool, Reason> {
    try_leave(packet, datagram, settings, state, arrival, output).unwrap_or(Ok(false))
}

#[inline(always)]
fn try_leave<P: Packet + ?Sized>(
    packet: &mut P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    arrival: Option<Slot>,
    &Output { slot, interface: below, now }: &Output<'_>,
) -> Option<Result<bool, Reason>> {
    let pgm =
        Pgm::parse(packet, datagram, |kind| matches!(kind, kind::SPM | kind::ODATA | kind::RDATA))?;
    let mark = PriorityOption::read(packet, &pgm);
    if pgm.kind == kind::ODATA && mark.is_none() {
        return None;
    }
    let session = state.view_session(&pgm.tsi)?;
    if !session.sends(datagram, datagram.udp_port(packet), arrival) {
        return None;
    }
    let above = settings.interface(session.arrival)?;
    if pgm.kind == kind::SPM {
        let own = below.address(datagram.is_ipv6()).filter(|_| !above.is_bridged_to(below))?;
        pgm.set_address(packet, datagram, pgm::PATH, own);
        return None;
    }
    let key = BranchKey::new(pgm.tsi, slot);
    let (number, is_assisted) = (pgm.number(packet, 0)?, is_assisted(now, &session, above, below));
    if let Some(mark) = mark {
        let ranked = RankedPacket { key, number, mark, interface: below, is_assisted, now };
        return Some(ranked.decide(packet, datagram, &pgm, settings, state).map(|()| true));
    }
    let is_steered = is_assisted && !pgm.is_parity();
    let copy = RepairCopy { key, number, is_steered, is_local: arrival == Some(Slot::NONE), now };
    let longest_rtt = match copy.steer(&session, state)? {
        Ok(branch) => branch.longest_rtt.get(),
        Err(reason) => return Some(Err(reason)),
    };
    pgm.set_timing(packet, datagram, longest_rtt, session.source_rtt(settings.up_rtt(&pgm.tsi)));
    None
}
