//! Packets for a PGM source: NAKs are picked out for merging, round-trip probes are punted, and the
//! rest is relayed.

use network_types::udp::UdpHdr;

use super::downstream::is_assisted;
use super::nak::Nak;
use crate::atomic;
use crate::maps::repair::{BranchKey, Notice, Protocol, Session};
use crate::maps::{Interface, Reason, Settings, Slot, State};
use crate::units::Time;
use crate::verdict::Verdict;
use crate::wire::packet::USUAL_PAYLOAD;
use crate::wire::pgm::{self, Pgm, kind, option};
use crate::wire::preparse::PreParse;
use crate::wire::{Datagram, Packet, rewrite};

/// Whether a packet has the shape of PGM feedback, judging by the byte where its type would be.
#[inline(always)]
pub(crate) fn is_feedback<P: Packet + ?Sized>(packet: &P, preparse: PreParse) -> bool {
    let Some(start) = preparse.may_be_feedback().then(|| preparse.next_header(packet)).flatten()
    else {
        return false;
    };
    let start = start + if preparse.protocol == pgm::PROTOCOL { 0 } else { UdpHdr::LEN };
    packet
        .load_usually(start + pgm::KIND, USUAL_PAYLOAD + pgm::KIND)
        .is_some_and(|[it]| kind::is_feedback(it))
}

impl Session {
    /// Whether feedback to `udp_port` that has this session's TSI also has its ports and its kind of address.
    #[inline(always)]
    pub(super) fn is_fed_back_by(&self, datagram: &Datagram, udp_port: u16, pgm: &Pgm) -> bool {
        (self.udp_port, self.port) == (udp_port, pgm.port)
            && self.group.is_ipv6() == datagram.is_ipv6()
            && self.protocol() == Protocol::Pgm
    }
}

#[inline(always)]
pub(crate) fn is_for_a_session<P: Packet + ?Sized>(packet: &P, state: &impl State) -> bool {
    let pgm =
        Datagram::parse_unicast(packet).and_then(|it| Pgm::parse(packet, &it, kind::is_feedback));
    pgm.is_some_and(|pgm| state.view_session(&pgm.tsi).is_some())
}

/// The verdict on a unicast packet; none unless it is feedback for a known session.
///
/// Whom the packet is addressed to does not matter. On a bridge, and before the first SPM, feedback
/// is not addressed to this router.
#[inline(always)]
pub(crate) fn feedback<P: Packet + ?Sized>(
    packet: &mut P,
    settings: &impl Settings,
    state: &mut impl State,
    slot: Slot,
    now: Time,
    nak: &mut Nak,
) -> Option<Verdict> {
    let datagram = Datagram::parse_unicast(packet)?;
    let pgm = Pgm::parse(packet, &datagram, kind::is_feedback)?;
    let session = &*state.view_session(&pgm.tsi)?;
    let (above, below) = (settings.interface(session.arrival)?, settings.interface(slot)?);
    if !session.is_fed_back_by(&datagram, datagram.udp_port(packet), &pgm) {
        return None;
    }
    let mut notice = Notice::new(now, pgm.tsi, slot);
    notice.bridged = above.is_bridged_to(below).into();
    let timing = pgm.timing(packet);
    let is_probe = pgm.kind == kind::POLR && timing.is_some() && above.link.is_fresh(now);
    if slot == session.arrival {
        let answer = timing.filter(|timing| is_probe && timing.flags & option::ANSWER != 0)?;
        let session = state.session(&pgm.tsi, || false)?;
        (session.above_rtt, session.sibling_rtt) = (answer.source, answer.link);
        state.notify(&notice, packet);
        return Some(Verdict::Drop);
    }
    if pgm.kind == kind::POLR
        && !is_probe
        && session.mark.table != 0
        && is_assisted(now, session, above, below)
    {
        // The receivers of a file transfer repeat whatever matters, so this report may be lost.
        notice.expendable = 1;
        state.notify(&notice, packet);
        return Some(Verdict::Drop);
    }
    let feedback = Feedback { datagram, pgm, session, above, below };
    if pgm.kind != kind::NAK && !is_probe {
        return feedback.relay(packet);
    }
    // Another source may have chosen the same TSI for another group.
    if !is_probe && !pgm.group(packet, &datagram)?.is(&session.group) {
        return None;
    }
    let Some(branch) = state.branch(&BranchKey::new(pgm.tsi, slot)) else {
        return feedback.relay(packet);
    };
    if let Some(timing) = timing {
        branch.longest_rtt.record(now, timing.link);
    }
    let is_router = timing.is_some_and(|timing| timing.flags & option::FROM_ROUTER != 0);
    let credit = branch.credit(now, session, is_router, settings);
    let is_merged = !is_probe && !pgm.is_parity() && is_assisted(now, session, above, below);
    if !is_merged {
        // Without a controller nothing is refused, as by a plain router.
        let is_refused = credit.requests == 0 && above.link.is_fresh(now);
        branch.charge(credit.requests.min(1));
        if is_probe {
            if !is_refused {
                state.notify(&notice, packet);
            }
            return Some(Verdict::Drop);
        }
        atomic::add(&mut branch.naks, 1);
        atomic::add(if is_refused { &mut branch.refused } else { &mut branch.passed }, 1);
        if !is_refused {
            return feedback.relay(packet);
        }
        state.count(slot, Reason::RefusedNak, packet.size());
        return Some(Verdict::Drop);
    }
    let Some(options) = pgm.options(packet) else {
        state.count(slot, Reason::Malformed, packet.size());
        return Some(Verdict::Drop);
    };
    nak.begin(&notice, pgm.list(options), credit);
    Some(Verdict::Merge)
}

/// A packet of feedback that has come by the interface `below`, for a source that lies beyond the
/// interface `above`.
struct Feedback<'a> {
    datagram: Datagram,
    pgm: Pgm,
    session: &'a Session,
    above: &'a Interface,
    below: &'a Interface,
}

impl Feedback<'_> {
    /// Readdresses the packet for the next node towards the source. The result is none where a
    /// bridge will carry it there as it is.
    #[inline(always)]
    fn relay<P: Packet + ?Sized>(&self, packet: &mut P) -> Option<Verdict> {
        let Self { datagram, pgm, session, above, below } = self;
        if above.is_bridged_to(below) || datagram.ttl <= 1 {
            return None;
        }
        let from = above.address(datagram.is_ipv6()).unwrap_or(&datagram.source);
        // Until an SPM has passed, a receiver that does not address this router knows the path better.
        let is_for_router =
            below.address(datagram.is_ipv6()).is_some_and(|it| it.is(&datagram.destination));
        let path = if (session.has_path != 0) | is_for_router {
            &session.path
        } else {
            &datagram.destination
        };
        datagram.readdress(packet, from, path)?;
        // OpenPGM's receivers put the path address into the NAK's source field, and its sources insist
        // on the address of their SPMs there, which need not be the one that they send from.
        if matches!(pgm.kind, kind::NAK | kind::NNAK) {
            pgm.set_address(packet, datagram, pgm::NAK_SOURCE, path);
        }
        rewrite::lower_ttl(packet, datagram.is_ipv6())?;
        packet.set_macs(above.mac, session.neighbour)?;
        Some(Verdict::Send(session.arrival))
    }
}
