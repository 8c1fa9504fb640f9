//! Entering a NAK or an NCF into the repair state, and turning a NAK into the NCF that confirms it.

use bytemuck::{Pod, Zeroable};

use super::branch::Credit;
use super::request::Request;
use super::rist;
use crate::maps::repair::{Notice, RepairKey, Session};
use crate::maps::{Reason, Settings, State};
use crate::verifier::repeat;
use crate::wire::pgm::{self, List, MAX_LIST, Pgm, Rtt, Sequence, kind};
use crate::wire::{Datagram, Packet};

/// A NAK or an NCF that has been parsed and is to be merged.
///
/// The merging is a stage of its own, since the verifier would otherwise walk the list of sequence
/// numbers once for each shape of header.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Nak {
    pub(crate) request: Request,
    /// Where RTCP is read. It lies here because the scratch memory, as it was released, can gain no field.
    pub(crate) rist: rist::Feedback,
    list: List,
    /// Non-zero if the packet is an NCF from upstream, and zero if it is a NAK.
    is_confirmation: u8,
    /// Non-zero if the packet is an NCF with the RTT option, from which the controller measures a
    /// round trip.
    is_echo: u8,
}

impl Nak {
    /// Starts on a NAK whose branch has this much `credit`.
    #[inline(always)]
    pub(super) fn begin(&mut self, notice: &Notice, list: List, credit: Credit) {
        self.request.begin(notice, credit);
        (self.list, self.is_confirmation, self.is_echo) = (list, 0, 0);
    }

    /// Starts on an NCF.
    #[inline(always)]
    pub(super) fn begin_confirmation(&mut self, notice: &Notice, list: List, is_echo: bool) {
        self.begin(notice, list, Credit::NONE);
        (self.is_confirmation, self.is_echo) = (1, is_echo.into());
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
        let session = &*state.view_session(&self.request.tsi).ok_or(Reason::RefusedNak)?;
        let up_rtt = settings.up_rtt(&self.request.tsi);
        self.request.due = session.repair_due(self.request.time, up_rtt);
        repeat(MAX_LIST, |index| {
            let Some(number) = self.list.get(packet, index) else { return false };
            if self.is_confirmation != 0 {
                self.anticipate(number, session, state);
            } else {
                self.request.enter(index, number, session, state);
            }
            index < self.list.count.into()
        });
        let (request, tally) = (&self.request, &self.request.tally);
        // An NCF with the RTT option gives a measurement, even if another router's NAK was
        // confirmed first.
        if tally.passed != 0 || self.is_echo != 0 {
            state.notify(&request.notice(), packet);
        }
        if self.is_confirmation != 0 {
            // Passing the NCF on would keep receivers from asking, and so from being sent the
            // repair.
            return Err(Reason::Replaced);
        }
        let branch = state.branch(&request.branch()).ok_or(Reason::TableFull)?;
        request.settle(branch);
        // An NCF would confirm the whole list, and tell receivers to wait for repairs that do not come.
        if tally.unsent | tally.refused != 0 || tally.to_confirm == 0 {
            return Err(tally.reason());
        }
        let below = settings.interface(request.slot).ok_or(Reason::Malformed)?;
        let (longest_below, source_rtt) = (branch.longest_rtt.get(), session.source_rtt(up_rtt));
        confirm(packet, session, below.mac, longest_below, source_rtt).ok_or(Reason::Malformed)
    }

    /// Takes one sequence number of an NCF from upstream. It counts as passed, so that the NCF is
    /// punted, if the controller was waiting for it.
    #[inline(always)]
    fn anticipate(&mut self, number: Sequence, session: &Session, state: &mut impl State) {
        let request = &mut self.request;
        if session.holds(request.time, number)
            && let Some(repair) = state.repair(&RepairKey { tsi: request.tsi, number }, true)
        {
            request.tally.passed += u64::from(repair.confirm(request.time, request.due));
        }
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
