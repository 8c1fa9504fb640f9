//! One PGM session as it passes the router: where it comes from, and what its source still holds.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::pgm::Pgm;
use super::{Rtt, Sequence};
use crate::address::Address;
use crate::datagram::Datagram;
use crate::interface::Slot;
use crate::priority::Mark;
use crate::units::Time;

/// How long a session is silent on its interface before it may come by another.
const MOVE_AFTER: Duration = Duration::from_secs(1);
/// How long NAKs are merged while the round trip to the source is unknown: less than stock
/// receivers wait before they ask again.
const FIRST_MERGING: Duration = Duration::from_millis(150);
/// What a source may take to answer.
const SOURCE_DELAY: Duration = Duration::from_millis(10);

/// The data plane's state of one session. A NIC hands its packets to one CPU, which alone writes it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Session {
    /// The sender.
    pub source: Address,
    /// The group.
    pub group: Address,
    /// Where NAKs go: what the latest SPM says, or else the source.
    pub path: Address,
    /// When its last packet came.
    pub last_seen: Time,
    /// How many packets the source has sent meanwhile, whether they came or not.
    pub packets: u64,
    /// The oldest packet that the source can repair.
    pub trail: Sequence,
    /// The newest that it has sent.
    pub lead: Sequence,
    path_number: Sequence,
    /// The round trip from the node above to the source, as that node has said.
    pub above_rtt: Rtt,
    /// The longest round trip to that node from those next below it (supRTT(Up)).
    pub sibling_rtt: Rtt,
    /// The priority option of its latest packet, if it is a file transfer.
    pub mark: Mark,
    /// The UDP port that carries it; zero for IP protocol 113.
    pub udp_port: u16,
    /// PGM's data-destination port.
    pub port: u16,
    /// The neighbour that its packets come from.
    pub neighbour: [u8; 6],
    /// The interface it comes by.
    pub arrival: Slot,
    /// Non-zero once an SPM has passed, so that receivers below know this router.
    pub has_path: u8,
    /// Non-zero once the source has sent its last packet.
    pub is_finished: u8,
    /// Non-zero if the controller keeps its packets, to repair from.
    pub is_cached: u8,
    padding: [u8; 2],
}

impl Session {
    /// False in the moment between its making and its first packet.
    pub fn is_started(&self) -> bool {
        self.last_seen != Time::ZERO
    }

    /// The round trip to the source (srcRTT), given that to the node above (upRTT).
    #[inline(always)]
    pub fn source_rtt(&self, up_rtt: Rtt) -> Rtt {
        self.above_rtt + up_rtt
    }

    /// Until when a repair that is asked for now can be expected (NAK_ELIM_IVL).
    #[inline(always)]
    pub(super) fn repair_due(&self, now: Time, up_rtt: Rtt) -> Time {
        let measured = |nanos| nanos + nanos / 4 + SOURCE_DELAY.as_nanos() as u64;
        let first = FIRST_MERGING.as_nanos() as u64;
        Time(now.0 + self.source_rtt(up_rtt).nanos().map_or(first, measured))
    }

    /// Whether a packet to a group belongs here. Another source may have chosen the same name.
    #[inline(always)]
    pub(super) fn owns(&self, datagram: &Datagram, udp_port: u16) -> bool {
        self.source.is(&datagram.source)
            && self.group.is(&datagram.destination)
            && self.udp_port == udp_port
    }

    /// Notes the passage of a packet, unless it is not this session's or comes the wrong way.
    #[inline(always)]
    pub(super) fn follow(
        &mut self,
        now: Time,
        slot: Slot,
        datagram: &Datagram,
        udp_port: u16,
        pgm: &Pgm,
    ) -> Option<()> {
        if self.source.is(&Address::ANY) {
            (self.source, self.group) = (datagram.source, datagram.destination);
            (self.udp_port, self.port, self.sibling_rtt) = (udp_port, pgm.port, Rtt::UNKNOWN);
        } else if !self.owns(datagram, udp_port) {
            return None;
        } else if slot != self.arrival {
            if !now.is_past(self.last_seen, MOVE_AFTER) {
                return None;
            }
            self.has_path = 0;
        }
        if self.has_path == 0 {
            self.path = datagram.source;
        }
        (self.last_seen, self.arrival) = (now, slot);
        Some(())
    }

    /// Takes in the window that a packet shows. It only ever moves forward.
    #[inline(always)]
    pub(super) fn advance(&mut self, trail: Sequence, lead: Sequence) {
        if self.packets == 0 {
            (self.trail, self.lead, self.packets) = (trail, lead, 1);
        }
        if lead.since(self.lead) > 0 {
            self.packets += lead.since(self.lead) as u64;
            self.lead = lead;
        }
        if trail.since(self.trail) > 0 {
            self.trail = trail;
        }
    }

    /// Takes the path from an SPM, unless a later one has overtaken it.
    #[inline(always)]
    pub(super) fn set_path(&mut self, number: Sequence, path: Address) {
        if self.has_path == 0 || number.since(self.path_number) >= 0 {
            (self.path, self.path_number, self.has_path) = (path, number, 1);
        }
    }

    /// Whether the source can repair this packet.
    #[inline(always)]
    pub(super) fn holds(&self, number: Sequence) -> bool {
        number.since(self.trail) >= 0 && number.since(self.lead) <= 0
    }
}
