//! What the controller does with one packet of PGM or RIST that the data plane has punted.

use std::collections::VecDeque;
use std::net::SocketAddr;

use router_common::repair::{Notice, Protocol, RepairKey, Rtt, Sequence, Session};
use router_common::units::Time;
use router_common::wire::Address;
use router_common::wire::pgm::option;

use super::cache::Cache;
use super::envelope::{End, Envelope};
use super::packet::{self, Body, Options, Packet, Timing};
use super::rist::{self, Asker};
use super::upstream::Upstream;
use crate::ParseError;
use crate::action::Action;
use crate::port::Port;

/// A punted packet, and the state that it may change.
pub(super) struct Punt<'a> {
    pub(super) now: Time,
    pub(super) ports: &'a [Port],
    pub(super) notice: &'a Notice,
    pub(super) envelope: Envelope,
    pub(super) upstream: &'a mut Upstream,
    pub(super) cache: &'a mut Cache,
    pub(super) actions: &'a mut VecDeque<Action>,
}

impl Punt<'_> {
    /// Takes the `bytes` of a PGM packet. If that is a poll response, its payload is returned.
    pub(super) fn handle_pgm<'b>(
        &mut self,
        bytes: &'b [u8],
        longest_below: Rtt,
    ) -> Result<Option<&'b [u8]>, ParseError> {
        let (packet, notice) = (Packet::parse(bytes)?, self.notice);
        if !self.is_from_above() {
            self.upstream.return_path.handle_feedback(self.envelope, notice.bridged != 0);
        }
        match (&packet.body, packet.options.timing) {
            (Body::Nak(list), _) => {
                let wanted = self.repair_locally(list.numbers.iter().copied());
                self.actions.extend(self.upstream.ask(
                    self.now,
                    self.ports,
                    wanted,
                    &packet.options,
                ));
            }
            (Body::Ncf(list), timing) => {
                self.upstream.handle_confirmation(notice.time, &list.numbers, timing.as_ref());
            }
            (&Body::Data { number, is_repair, .. }, _) => {
                if is_repair {
                    self.actions.extend(self.upstream.handle_repair(self.now, self.ports, number));
                }
                self.cache.insert(self.key(number), notice.time, bytes);
            }
            (Body::Probe, Some(timing)) if self.is_from_above() => {
                self.upstream.uplink.handle_answer(notice.time, &timing);
            }
            (Body::Probe, Some(timing)) => {
                let (flags, source) =
                    (option::ANSWER, self.upstream.session.source_rtt(self.upstream.rtt()));
                let timing = Some(Timing { flags, link: longest_below, source, ..timing });
                let answer = Packet { options: Options { timing, ..Options::default() }, ..packet };
                let frame = self.envelope.reversed().close(&answer.encode());
                self.actions.extend(frame.map(|frame| Action::Transmit(notice.slot, frame)));
            }
            (&Body::Polr(payload), _) => return Ok(Some(payload)),
            _ => {}
        }
        Ok(None)
    }

    /// Takes a `frame` of RIST, whose UDP payload is `bytes`.
    pub(super) fn handle_rist(&mut self, frame: &[u8], bytes: &[u8]) -> Result<(), ParseError> {
        let notice = self.notice;
        if self.is_from_above() {
            self.upstream.data_port = self.envelope.from.address.port();
            if rist::is_retransmission(bytes) {
                self.upstream.handle_retransmission(notice.time, notice.number);
            }
            // A repair gets a new UDP checksum, and RTP has no other.
            if self.upstream.session.is_cached != 0 && self.envelope.is_sound(frame) {
                self.cache.insert(self.key(notice.number), notice.time, bytes);
            }
            return Ok(());
        }
        let wanted =
            self.repair_locally((0..u64::BITS as i32).map(|index| notice.number.plus(index)));
        let asker = Asker::of(self.forwarded(), bytes)?;
        self.actions.extend(self.upstream.ask_as(
            notice.time,
            asker,
            &wanted,
            notice.is_relayed != 0,
        ));
        Ok(())
    }

    fn is_from_above(&self) -> bool {
        self.notice.slot == self.upstream.session.arrival
    }

    fn key(&self, number: Sequence) -> RepairKey {
        RepairKey { tsi: self.notice.tsi, number }
    }

    /// The addresses with which a plain router or bridge would have sent the packet towards the source.
    fn forwarded(&self) -> Envelope {
        let (mut envelope, session) = (self.envelope, &self.upstream.session);
        if let Some(port) =
            self.ports.get(session.arrival.index()).filter(|_| self.notice.bridged == 0)
        {
            let is_for_group = envelope.to.address.ip().is_multicast();
            envelope.from.mac = port.mac;
            envelope.to.mac =
                if is_for_group { session.group.group_mac() } else { session.neighbour };
        }
        envelope
    }

    /// Answers from the cache for the `numbers` of a request, which are in the order of the notice's bits.
    /// Returns those that have to be asked for upstream.
    fn repair_locally(&mut self, numbers: impl Iterator<Item = Sequence>) -> Vec<Sequence> {
        let mut wanted = Vec::new();
        for (number, index) in numbers.zip(0..u64::BITS) {
            let [is_first, is_new] =
                [self.notice.first, self.notice.new_here].map(|bits| bits >> index & 1 != 0);
            match self.cache.get(self.key(number), self.upstream.session.started_at) {
                Some(data) if is_first || is_new => self.actions.extend(self.local_repair(data)),
                _ => wanted.extend(is_first.then_some(number)),
            }
        }
        wanted
    }

    /// Makes a repair from cached `data`, in the source's name, for the interface that has asked.
    fn local_repair(&self, data: &[u8]) -> Option<Action> {
        let (session, slot) = (&self.upstream.session, self.notice.slot);
        let Session { source, group, trail, udp_port, .. } = *session;
        let end = |mac, address: Address, port| End {
            mac,
            address: SocketAddr::new(address.into(), port),
        };
        let from = end(self.ports.get(slot.index())?.mac, source, self.upstream.data_port);
        let repair = match session.protocol() {
            Protocol::Rist => rist::retransmission_of(data),
            _ => packet::repair_of(data, trail),
        };
        let frame =
            Envelope { from, to: end(group.group_mac(), group, udp_port) }.close(&repair)?;
        Some(Action::Transmit(slot, frame))
    }
}
