//! Entering a NAK or an NCF into the repair state, and turning a NAK into the NCF that confirms it.

use bytemuck::{Pod, Zeroable};

use crate::atomic;
use crate::maps::repair::{BranchKey, Notice, Repair, RepairKey, Session};
use crate::maps::{Reason, Settings, Slot, State};
use crate::units::Time;
use crate::verifier::repeat;
use crate::wire::pgm::{self, List, MAX_LIST, Pgm, Rtt, Sequence, Tsi, kind};
use crate::wire::{Datagram, Packet};

/// A NAK or an NCF that has been parsed and is to be merged.
///
/// The merging is a stage of its own, since the verifier would otherwise walk the list of sequence
/// numbers once for each shape of header.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Nak {
    pub(crate) time: Time,
    tsi: Tsi,
    tally: Tally,
    /// How many requests the NAK's branch may pass on.
    credit: u32,
    /// Non-zero if the packet is an NCF from upstream, and zero if it is a NAK.
    is_confirmation: u16,
    /// Non-zero if the packet is an NCF with the RTT option, from which the controller measures a
    /// round trip.
    is_echo: u16,
    list: List,
    pub(crate) slot: Slot,
    bridged: u8,
}

/// What has become of the sequence numbers in one NAK or NCF.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
struct Tally {
    /// One bit for each number of which no repair was expected yet, for [`Notice::first`].
    first: u64,
    /// One bit for each number that the NAK's interface was not yet waiting for, for
    /// [`Notice::new_here`].
    new_here: u64,
    /// How many numbers the NAK has.
    seen: u64,
    /// How many numbers were outside the source's window, or beyond the branch's credit.
    refused: u64,
    /// How many numbers the controller has to hear of.
    passed: u64,
    /// How many numbers have cost credit.
    charged: u64,
    /// How many numbers the NAK's interface was not yet waiting for.
    lost: u64,
    /// How many numbers are due an NCF.
    to_confirm: u64,
    /// How many numbers the source has not sent yet. Such a NAK is not confirmed, as its NCF would
    /// make receivers miss all packets up to that number.
    unsent: u64,
}

impl Nak {
    #[inline(always)]
    pub(super) fn new(notice: &Notice, list: List, credit: u64) -> Self {
        let Notice { time, tsi, slot, bridged, .. } = *notice;
        Self { time, tsi, credit: credit as u32, list, slot, bridged, ..Self::zeroed() }
    }

    #[inline(always)]
    pub(super) fn confirmation(notice: &Notice, list: List, is_echo: bool) -> Self {
        Self { is_confirmation: 1, is_echo: is_echo.into(), ..Self::new(notice, list, 0) }
    }

    /// Enters each sequence number of the packet into the repair state, and turns a NAK into its
    /// NCF if that is due. The error says why nothing is sent back.
    #[inline(always)]
    pub(crate) fn merge<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Result<(), Reason> {
        let session = &*state.view_session(&self.tsi).ok_or(Reason::RefusedNak)?;
        let up_rtt = settings.up_rtt(&self.tsi);
        let due = session.repair_due(self.time, up_rtt);
        repeat(MAX_LIST, |index| {
            let Some(number) = self.list.get(packet, index) else { return false };
            if self.is_confirmation != 0 {
                self.anticipate(number, session, state, due);
            } else {
                self.enter(index, number, session, state, due);
            }
            index < self.list.count.into()
        });
        let tally = &self.tally;
        // An NCF with the RTT option gives a measurement, even if another router's NAK was
        // confirmed first.
        if tally.passed != 0 || self.is_echo != 0 {
            let (Tally { first, new_here, .. }, bridged) = (*tally, self.bridged);
            state.notify(
                &Notice { first, new_here, bridged, ..Notice::new(self.time, self.tsi, self.slot) },
                packet,
            );
        }
        if self.is_confirmation != 0 {
            // Passing the NCF on would keep receivers from asking, and so from being sent the
            // repair.
            return Err(Reason::Replaced);
        }
        let branch = state.branch(&BranchKey::new(self.tsi, self.slot)).ok_or(Reason::TableFull)?;
        branch.await_repairs(tally.charged);
        atomic::add(&mut branch.naks, tally.seen);
        if tally.passed | tally.refused | tally.lost != 0 {
            atomic::add(&mut branch.passed, tally.passed);
            atomic::add(&mut branch.refused, tally.refused);
            atomic::add(&mut branch.losses, tally.lost);
        }
        // An NCF would confirm the whole list, and tell receivers to wait for repairs that do not come.
        if tally.unsent | tally.refused != 0 || tally.to_confirm == 0 {
            return Err(if tally.refused != 0 { Reason::RefusedNak } else { Reason::MergedNak });
        }
        let below = settings.interface(self.slot).ok_or(Reason::Malformed)?;
        let (longest_below, source_rtt) = (branch.longest_rtt.get(), session.source_rtt(up_rtt));
        confirm(packet, session, below.mac, longest_below, source_rtt).ok_or(Reason::Malformed)
    }

    /// Takes one sequence number of an NCF from upstream. It counts as passed, so that the NCF is
    /// punted, if the controller was waiting for it.
    #[inline(always)]
    fn anticipate(
        &mut self,
        number: Sequence,
        session: &Session,
        state: &mut impl State,
        due: Time,
    ) {
        if session.holds(self.time, number)
            && let Some(repair) = state.repair(&RepairKey { tsi: self.tsi, number }, true)
        {
            self.tally.passed += u64::from(repair.confirm(self.time, due));
        }
    }

    /// Takes the `index`th sequence number of a NAK.
    #[inline(always)]
    fn enter(
        &mut self,
        index: usize,
        number: Sequence,
        session: &Session,
        state: &mut impl State,
        due: Time,
    ) {
        let tally = &mut self.tally;
        tally.seen += 1;
        tally.unsent += u64::from(number.since(session.lead) > 0);
        let (key, has_credit) =
            (RepairKey { tsi: self.tsi, number }, tally.charged < self.credit.into());
        let is_held = session.holds(self.time, number);
        let repair = if is_held { state.repair(&key, has_credit) } else { None };
        // It costs no further repair to ask again, nor to join another branch's request to the source.
        let joins_freely = session.is_cached == 0;
        let is_free = |repair: &Repair| {
            repair.waiting.contains(self.slot) | joins_freely & repair.is_expected(self.time)
        };
        let Some(repair) = repair.filter(|it| has_credit || is_free(it)) else {
            tally.refused += 1;
            return;
        };
        repair.forget_before(session.started_at);
        let asked = repair.ask(self.time, self.slot, due);
        let is_passed = asked.is_first | asked.is_new_here & !joins_freely;
        tally.first |= u64::from(asked.is_first) << (index % 64);
        tally.new_here |= u64::from(asked.is_new_here) << (index % 64);
        tally.passed += u64::from(is_passed);
        tally.charged += u64::from(is_passed & asked.is_new_here);
        tally.lost += u64::from(asked.is_new_here);
        tally.to_confirm += u64::from(asked.needs_confirming);
    }
}

/// Turns a NAK into the NCF that confirms it, addressed from the source to the group (RFC 3208
/// §7.2). `mac` is the router's Ethernet address on the interface that it goes back by.
#[inline(always)]
fn confirm<P: Packet + ?Sized>(
    packet: &mut P,
    session: &Session,
    mac: [u8; 6],
    longest_below: Rtt,
    source_rtt: Rtt,
) -> Option<()> {
    let datagram = &Datagram::parse_unicast(packet)?;
    let pgm = Pgm::parse(packet, datagram, |it| it == kind::NAK)?;
    pgm.set_timing(packet, datagram, longest_below, source_rtt)?;
    datagram.readdress(packet, &session.source, &session.group)?;
    pgm.set_address(packet, datagram, pgm::NAK_SOURCE, &session.source)?;
    pgm.confirm(packet, datagram)?;
    packet.set_macs(mac, session.group.group_mac())
}
