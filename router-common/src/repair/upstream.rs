//! Packets for the source: NAKs are picked out for merging, probes answered, and the rest relayed.

use network_types::udp::UdpHdr;

use super::downstream::is_assisted;
use super::pgm::{self, Pgm, kind, option};
use super::{BranchKey, Nak, Notice, Session};
use crate::atomic;
use crate::counter::Reason;
use crate::datagram::{self, Datagram};
use crate::ingress::Verdict;
use crate::interface::{Interface, Slot};
use crate::ip::Glance;
use crate::packet::{Packet, USUAL_PAYLOAD};
use crate::tables::{Settings, State};
use crate::units::Time;

/// Whether a packet has the shape of feedback.
#[inline(always)]
pub(crate) fn is_feedback<P: Packet + ?Sized>(packet: &P, glance: Glance) -> bool {
    let Some(start) = glance.may_be_feedback().then(|| glance.next_header(packet)).flatten() else {
        return false;
    };
    let start = start + if glance.protocol == pgm::PROTOCOL { 0 } else { UdpHdr::LEN };
    packet
        .load_usually(start + pgm::KIND, USUAL_PAYLOAD + pgm::KIND)
        .is_some_and(|[it]| kind::is_feedback(it))
}

#[inline(always)]
pub(crate) fn is_for_a_session<P: Packet + ?Sized>(packet: &P, state: &impl State) -> bool {
    let pgm =
        Datagram::parse_unicast(packet).and_then(|it| Pgm::parse(packet, &it, kind::is_feedback));
    pgm.is_some_and(|pgm| state.view_session(&pgm.tsi).is_some())
}

/// The verdict on a unicast packet, if it is feedback for a known session. Whom it is addressed to
/// does not matter: on a bridge, and before the first SPM, that is not this router.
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
    if (session.udp_port, session.port) != (datagram.udp_port(packet), pgm.port)
        || session.group.is_ipv6() != datagram.is_ipv6()
    {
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
        // A transfer's receivers repeat whatever matters.
        notice.expendable = 1;
        state.notify(&notice, packet);
        return Some(Verdict::Drop);
    }
    let feedback = Feedback { datagram, pgm, session, above, below };
    if pgm.kind != kind::NAK && !is_probe {
        return feedback.relay(packet);
    }
    let Some(branch) = state.branch(&BranchKey::new(pgm.tsi, slot)) else {
        return feedback.relay(packet);
    };
    if let Some(timing) = timing {
        branch.longest_rtt.record(now, timing.link);
    }
    let is_router = timing.is_some_and(|timing| timing.flags & option::FROM_ROUTER != 0);
    let credit = branch.credit(now, session, is_router);
    let is_merged = !is_probe
        && !pgm.is_parity()
        && is_assisted(now, session, above, below)
        && pgm.group(packet, &datagram).is_some_and(|group| group.is(&session.group));
    if !is_merged {
        // Without a controller, the router is as plain as can be.
        let is_refused = credit == 0 && above.link.is_fresh(now);
        branch.charge(credit.min(1));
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
    *nak = Nak::new(&notice, pgm.list(options), credit);
    Some(Verdict::Merge)
}

/// A packet from `below`, for a source that lies `above`.
struct Feedback<'a> {
    datagram: Datagram,
    pgm: Pgm,
    session: &'a Session,
    above: &'a Interface,
    below: &'a Interface,
}

impl Feedback<'_> {
    /// Sends the packet on to the node above, or leaves that to a bridge.
    #[inline(always)]
    fn relay<P: Packet + ?Sized>(&self, packet: &mut P) -> Option<Verdict> {
        let Self { datagram, pgm, session, above, below } = self;
        if above.is_bridged_to(below) || datagram.ttl <= 1 {
            return None;
        }
        let from = above.address(datagram.is_ipv6()).unwrap_or(&datagram.source);
        datagram.readdress(packet, from, &session.path)?;
        // OpenPGM's receivers put the path here, and its sources insist on their own address.
        if matches!(pgm.kind, kind::NAK | kind::NNAK) {
            pgm.set_address(packet, datagram, pgm::NAK_SOURCE, &session.source);
        }
        datagram::lower_ttl(packet, datagram.is_ipv6())?;
        packet.set_macs(above.mac, session.neighbour)?;
        Some(Verdict::Send(session.arrival))
    }
}
