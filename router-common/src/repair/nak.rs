//! Entering a NAK into the repair state, and making it its own NCF.

use bytemuck::{Pod, Zeroable};

use super::pgm::{self, List, MAX_LIST, Pgm, kind};
use super::{BranchKey, Notice, RepairKey, Rtt, Session, Tsi};
use crate::atomic;
use crate::counter::Reason;
use crate::datagram::Datagram;
use crate::interface::Slot;
use crate::packet::Packet;
use crate::tables::{Settings, State};
use crate::units::Time;
use crate::verifier::{opaque, rounds};

/// A NAK that is to be merged. That is a stage of its own, since the verifier would otherwise walk
/// its list once for each shape of header.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Nak {
    pub(crate) time: Time,
    tsi: Tsi,
    /// How many requests its interface may start.
    credit: u64,
    list: List,
    pub(crate) slot: Slot,
    bridged: u8,
}

/// What has become of how many numbers in one NAK.
struct Tally {
    seen: u64,
    refused: u64,
    passed: u64,
    lost: u64,
    to_confirm: u64,
    /// An NCF for a packet that has not been sent would make receivers miss all up to it.
    unsent: u64,
}

impl Nak {
    #[inline(always)]
    pub(super) fn new(notice: &Notice, list: List, credit: u64) -> Self {
        let (Notice { time, tsi, slot, bridged, .. }, zero) = (*notice, opaque(0));
        let words: [u64; 4] = bytemuck::cast(Self { time, tsi, credit, list, slot, bridged });
        bytemuck::cast(words.map(|word| word ^ zero))
    }

    /// The error says why it is not sent back as an NCF.
    #[inline(always)]
    pub(crate) fn merge<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Result<(), Reason> {
        let session = &*state.view_session(&self.tsi).ok_or(Reason::RefusedNak)?;
        let mut notice =
            Notice { bridged: self.bridged, ..Notice::new(self.time, self.tsi, self.slot) };
        let up_rtt = settings.up_rtt(&self.tsi);
        let tally =
            self.enter(packet, session, state, &mut notice, session.repair_due(self.time, up_rtt));
        if tally.passed != 0 {
            state.notify(&notice, packet);
        }
        let branch = state.branch(&BranchKey::new(self.tsi, self.slot)).ok_or(Reason::TableFull)?;
        branch.charge(tally.passed);
        atomic::add(&mut branch.naks, tally.seen);
        atomic::add(&mut branch.passed, tally.passed);
        atomic::add(&mut branch.refused, tally.refused);
        atomic::add(&mut branch.losses, tally.lost);
        if tally.unsent != 0 || tally.to_confirm == 0 {
            return Err(if tally.refused != 0 { Reason::RefusedNak } else { Reason::MergedNak });
        }
        let (below, rtts) =
            (settings.interface(self.slot), [branch.longest_rtt.get(), session.source_rtt(up_rtt)]);
        below.and_then(|below| confirm(packet, session, below.mac, rtts)).ok_or(Reason::Malformed)
    }

    #[inline(always)]
    fn enter<P: Packet + ?Sized>(
        &self,
        packet: &P,
        session: &Session,
        state: &mut impl State,
        notice: &mut Notice,
        due: Time,
    ) -> Tally {
        let (zero, credit) = (opaque(0), self.credit);
        let mut tally = Tally {
            seen: zero,
            refused: zero,
            passed: zero,
            lost: zero,
            to_confirm: zero,
            unsent: zero,
        };
        (notice.first, notice.new_here) = (zero, zero);
        for index in rounds(MAX_LIST) {
            let Some(number) = self.list.get(packet, index) else { break };
            tally.seen += 1;
            tally.unsent += u64::from(number.since(session.lead) > 0);
            let (key, has_credit) = (RepairKey { tsi: self.tsi, number }, tally.passed < credit);
            let repair = if session.holds(number) { state.repair(&key, has_credit) } else { None };
            // Joining a request of another branch costs the source nothing, so it needs no credit.
            let is_free = session.is_cached == 0;
            let Some(repair) =
                repair.filter(|it| has_credit || is_free && it.is_expected(notice.time))
            else {
                tally.refused += 1;
                continue;
            };
            let asked = repair.ask(notice.time, notice.slot, due);
            notice.first += u64::from(asked.is_first) << index;
            notice.new_here += u64::from(asked.is_new_here) << index;
            tally.passed += u64::from(asked.is_first | asked.is_new_here & !is_free);
            tally.lost += u64::from(asked.is_new_here);
            tally.to_confirm += u64::from(asked.needs_confirming);
        }
        tally
    }
}

/// Turns a NAK round: it becomes an NCF from the source to the group (RFC 3208 §7.2).
#[inline(always)]
fn confirm<P: Packet + ?Sized>(
    packet: &mut P,
    session: &Session,
    mac: [u8; 6],
    [longest_below, source_rtt]: [Rtt; 2],
) -> Option<()> {
    let datagram = &Datagram::parse_unicast(packet)?;
    let pgm = Pgm::parse(packet, datagram, |it| it == kind::NAK)?;
    pgm.set_timing(packet, datagram, longest_below, source_rtt)?;
    datagram.readdress(packet, &session.source, &session.group)?;
    pgm.set_address(packet, datagram, pgm::NAK_SOURCE, &session.source)?;
    pgm.confirm(packet, datagram)?;
    packet.set_macs(mac, session.group.group_mac())
}
