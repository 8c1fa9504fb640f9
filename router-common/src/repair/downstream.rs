//! Packets from the source: following them in, and steering them out.

use super::pgm::{self, Pgm, kind};
use super::{BranchKey, Nak, Notice, RepairKey, Session};
use crate::counter::Reason;
use crate::datagram::Datagram;
use crate::ingress::Verdict;
use crate::interface::{Interface, Slot};
use crate::packet::Packet;
use crate::priority::{Leaving, Mark};
use crate::tables::{Settings, State};
use crate::units::Time;
use crate::verifier::opaque;

/// Takes a packet to a group as it arrives on `slot`, and returns the verdict if it ends here.
///
/// `rule` says of a UDP port whether its packets are cached, and nothing if they are not assisted.
#[inline(always)]
pub(crate) fn arrive<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    (slot, rule): (Slot, impl FnOnce(u16) -> Option<bool>),
    now: impl FnOnce() -> Time,
    nak: &mut Nak,
) -> Option<Verdict> {
    let wanted = |kind| matches!(kind, kind::SPM | kind::ODATA | kind::RDATA | kind::NCF);
    let pgm = Pgm::parse(packet, datagram, wanted)?;
    let udp_port = datagram.udp_port(packet);
    let is_cached = opaque(rule(udp_port)?.into()) as u8;
    // An NCF shows no window, so it starts no session.
    let Some(session) =
        state.session(&pgm.tsi, || pgm.kind != kind::NCF && settings.has_room(slot))
    else {
        if pgm.kind != kind::NCF {
            state.count(slot, Reason::TableFull, packet.size());
        }
        return None;
    };
    let now = now();
    session.follow(now, slot, datagram, udp_port, &pgm)?;
    session.is_cached = is_cached;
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
        *nak = Nak::confirmation(&notice, pgm.list(options), pgm.timing(packet).is_some());
        return Some(Verdict::Merge);
    }
    if let Some(mark) = Mark::read(packet, &pgm) {
        // Routers above write their limits into data alone.
        let is_known = pgm.kind == kind::SPM && session.mark.table != 0;
        session.mark =
            Mark { limit: if is_known { session.mark.limit } else { mark.limit }, ..mark };
    }
    session.neighbour = packet.source_mac();
    let (number, trail) = (pgm.number(packet, 0)?, pgm.number(packet, 1)?);
    if pgm.kind == kind::SPM {
        session.advance(trail, pgm.number(packet, 2)?);
        session.set_path(number, pgm.address(packet, datagram, pgm::PATH)?);
        session.is_finished |= u8::from(pgm.options(packet)?.is_final);
        return None;
    }
    if pgm.is_parity() {
        return None;
    }
    session.advance(trail, number);
    if session.mark.table != 0 {
        return None;
    }
    let is_awaited = pgm.kind == kind::RDATA
        && state.repair(&RepairKey { tsi: pgm.tsi, number }, false).is_some_and(|it| it.arrive());
    if is_awaited || is_cached != 0 {
        notice.expendable = u8::from(!is_awaited);
        state.notify(&notice, packet);
    }
    None
}

/// Whether NAKs from `below` are merged and its repairs steered. That takes a controller, and the
/// certainty that those NAKs come this way.
#[inline(always)]
pub(super) fn is_assisted(
    now: Time,
    session: &Session,
    above: &Interface,
    below: &Interface,
) -> bool {
    above.link.is_fresh(now) && (session.has_path != 0 || above.is_bridged_to(below))
}

/// Takes a copy of a packet to a group as it leaves by `slot`, and returns whether it is part of a
/// file transfer. The error says why it does not leave.
///
/// `arrival` is the interface it came by, where that is known and has not been checked already.
#[inline(always)]
pub(crate) fn leave<P: Packet + ?Sized>(
    packet: &mut P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    (arrival, slot): (Option<Slot>, Slot),
    now: Time,
) -> Result<bool, Reason> {
    try_leave(packet, datagram, settings, state, (arrival, slot), now).unwrap_or(Ok(false))
}

#[inline(always)]
fn try_leave<P: Packet + ?Sized>(
    packet: &mut P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    (arrival, slot): (Option<Slot>, Slot),
    now: Time,
) -> Option<Result<bool, Reason>> {
    let pgm =
        Pgm::parse(packet, datagram, |kind| matches!(kind, kind::SPM | kind::ODATA | kind::RDATA))?;
    let mark = Mark::read(packet, &pgm);
    if pgm.kind == kind::ODATA && mark.is_none() {
        return None;
    }
    let session = state.view_session(&pgm.tsi)?;
    let is_local = arrival == Some(Slot::NONE);
    let is_astray = !is_local && arrival.is_some_and(|arrival| arrival != session.arrival);
    if is_astray || !session.owns(datagram, datagram.udp_port(packet)) {
        return None;
    }
    let (above, below) = (settings.interface(session.arrival)?, settings.interface(slot)?);
    if pgm.kind == kind::SPM {
        let own = below.address(datagram.is_ipv6()).filter(|_| !above.is_bridged_to(below))?;
        pgm.set_address(packet, datagram, pgm::PATH, own);
        return None;
    }
    let key = BranchKey::new(pgm.tsi, slot);
    let (number, is_assisted) = (pgm.number(packet, 0)?, is_assisted(now, &session, above, below));
    if let Some(mark) = mark {
        let leaving = Leaving { key, number, mark, interface: below, is_assisted, now };
        return Some(leaving.decide(packet, (datagram, &pgm), settings, state).map(|()| true));
    }
    let branch = state.branch(&key)?;
    let (crossed, longest_rtt) = (branch.crossed(now), branch.longest_rtt.get());
    let repair = state.repair(&RepairKey { tsi: pgm.tsi, number }, false);
    let is_wanted = pgm.is_parity()
        || repair.is_some_and(|repair| repair.serve(now, slot, crossed))
        || !is_assisted;
    let branch = state.branch(&key)?;
    if !is_wanted {
        branch.spared += 1;
        return Some(Err(Reason::SparedRepair));
    }
    branch.count_repair(&session, is_local);
    pgm.set_timing(packet, datagram, longest_rtt, session.source_rtt(settings.up_rtt(&pgm.tsi)));
    None
}
