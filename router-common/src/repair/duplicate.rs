//! The fast path for the NAKs of which one loss brings a flood: those that ask once more for a single repair
//! which is on its way.

use super::downstream::is_assisted;
use crate::atomic;
use crate::maps::repair::{BranchKey, RepairKey};
use crate::maps::{Reason, Settings, Slot, State};
use crate::units::Time;
use crate::wire::pgm::{Pgm, kind};
use crate::wire::{Packet, ip};

/// Counts a packet of the usual shape that arrives on `slot`, if it is a NAK that merging would only count and
/// drop. The result is none for any other packet. `now` may be a little ahead, which only leaves more NAKs to merging.
#[inline(always)]
pub(crate) fn absorb<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: impl FnOnce() -> Time,
) -> Option<()> {
    let datagram = ip::usual(packet)?;
    let pgm = Pgm::parse(packet, &datagram, |it| it == kind::NAK).filter(Pgm::is_plain)?;
    let (session, number) = (&*state.view_session(&pgm.tsi)?, pgm.number(packet, 0)?);
    let (above, below) = (settings.interface(session.arrival)?, settings.interface(slot)?);
    let is_own = session.is_fed_back_by(&datagram, datagram.udp_port(packet), &pgm)
        && slot != session.arrival
        && pgm.group(packet, &datagram)?.is(&session.group);
    let now = is_own.then(now)?;
    (is_assisted(now, session, above, below) && session.holds(now, number)).then_some(())?;
    let repair = state.repair(&RepairKey { tsi: pgm.tsi, number }, false)?;
    repair.is_asked_already(now, slot, session).then_some(())?;
    atomic::add(&mut state.branch(&BranchKey::new(pgm.tsi, slot))?.naks, 1);
    state.count(slot, Reason::MergedNak, packet.size());
    Some(())
}
