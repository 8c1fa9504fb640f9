//! One session as it passes the router: where it comes from, and how long a repair takes.

use core::time::Duration;

use crate::maps::Slot;
use crate::maps::repair::{Protocol, Session};
use crate::units::Time;
use crate::wire::pgm::Rtt;
use crate::wire::{Address, Datagram};

/// How long a session has to be silent before it may come by another interface, or from another address.
const MOVE_AFTER: Duration = Duration::from_secs(1);
/// How long NAKs are merged while the round trip to the source is unknown. That is less than stock
/// receivers wait before they ask again.
const FIRST_MERGING: Duration = Duration::from_millis(150);
/// How long a source may take to answer a NAK.
const SOURCE_DELAY: Duration = Duration::from_millis(10);

impl Session {
    /// Whether the session has had a packet. It has not in the moment between the making of its
    /// entry and its first packet.
    pub fn is_started(&self) -> bool {
        self.last_seen != Time::ZERO
    }

    /// The protocol that the session speaks.
    #[inline(always)]
    pub fn protocol(&self) -> Protocol {
        Protocol::from_number(self.protocol)
    }

    /// The round trip from this router to the source (the paper's srcRTT), given `up_rtt`, the one
    /// to the node next above.
    #[inline(always)]
    pub fn source_rtt(&self, up_rtt: Rtt) -> Rtt {
        self.above_rtt + up_rtt
    }

    /// Until when a repair that is asked for now can be expected (RFC 3208's NAK_ELIM_IVL).
    #[inline(always)]
    pub(super) fn repair_due(&self, now: Time, up_rtt: Rtt) -> Time {
        let measured = |nanos| nanos + nanos / 4 + SOURCE_DELAY.as_nanos() as u64;
        let first = FIRST_MERGING.as_nanos() as u64;
        Time(now.0 + self.source_rtt(up_rtt).nanos().map_or(first, measured))
    }

    /// Whether a packet to a group, which has this session's name, really belongs to it. Another
    /// source may have chosen the same TSI or SSRC.
    #[inline(always)]
    pub(super) fn owns(&self, datagram: &Datagram, udp_port: u16) -> bool {
        self.source.is(&datagram.source)
            && self.group.is(&datagram.destination)
            && self.udp_port == udp_port
    }

    /// Whether a copy that is about to leave belongs to the session. `arrival` is the interface that it came
    /// by, where that is known and has not been checked already, or [`Slot::NONE`] for the router's own.
    #[inline(always)]
    pub(super) fn sends(&self, datagram: &Datagram, udp_port: u16, arrival: Option<Slot>) -> bool {
        arrival.is_none_or(|it| it == Slot::NONE || it == self.arrival)
            && self.owns(datagram, udp_port)
    }

    /// Notes that a packet has arrived on `slot`. The result is none, and nothing is noted, if the
    /// packet is not this session's or comes by the wrong interface.
    #[inline(always)]
    pub(super) fn follow(
        &mut self,
        now: Time,
        slot: Slot,
        datagram: &Datagram,
        udp_port: u16,
        protocol: Protocol,
    ) -> Option<()> {
        if !self.owns(datagram, udp_port) {
            // PGM's receivers send to the router, so its sessions must not take each other's place.
            let is_in_place = self.group.is(&datagram.destination) & (self.udp_port == udp_port);
            let is_successor = (is_in_place | (protocol == Protocol::Rist))
                & (slot == self.arrival)
                & (protocol == self.protocol())
                & now.is_past(self.last_seen, MOVE_AFTER);
            if !self.source.is(&Address::ANY) & !is_successor {
                return None;
            }
            (self.source, self.group, self.udp_port) =
                (datagram.source, datagram.destination, udp_port);
            (self.protocol, self.has_path, self.sibling_rtt) = (protocol as u8, 0, Rtt::UNKNOWN);
            self.restart(now);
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
}
