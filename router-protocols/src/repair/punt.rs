//! What the controller does with one packet of PGM or RIST that the data plane has punted.

use std::collections::VecDeque;
use std::net::SocketAddr;

use router_common::maps::Slot;
use router_common::repair::{Notice, Protocol, RepairKey, Rtt, Sequence, Session};
use router_common::units::Time;
use router_common::wire::Address;
use router_common::wire::pgm::option;

use super::cache::Cache;
use super::chances::Chances;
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
    pub(super) chances: &'a mut Chances,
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
                let wanted = self.repair_locally(list.numbers.iter().copied(), false);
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
            self.handle_rist_data(frame, bytes);
            return Ok(());
        }
        let asker = Asker::of(self.forwarded(), bytes)?;
        let numbers = (0..u64::BITS as i32).map(|index| notice.number.plus(index));
        let wanted = self.repair_locally(numbers, !asker.asks_for_ranges);
        self.actions.extend(self.upstream.ask_as(
            notice.time,
            asker,
            &wanted,
            notice.is_relayed != 0,
        ));
        Ok(())
    }

    fn handle_rist_data(&mut self, frame: &[u8], bytes: &[u8]) {
        let (Notice { time, number, .. }, key) = (*self.notice, self.key(self.notice.number));
        self.upstream.data_port = self.envelope.from.address.port();
        let mut lossy = Vec::new();
        if rist::is_retransmission(bytes) {
            self.upstream.handle_retransmission(time, number);
            lossy = self.chances.handle_retransmission(time, key);
        }
        // A repair gets a new UDP checksum, and RTP has no other.
        if !self.envelope.is_sound(frame) {
            return;
        }
        if self.upstream.session.is_cached != 0 {
            self.cache.insert(key, time, bytes);
        }
        for slot in lossy {
            if let Some(repair) = self.local_repair(bytes, slot) {
                self.chances.repeat(self.now, repair);
            }
        }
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
    /// Returns those that have to be asked for upstream. `has_few_chances` says that the request's sender may be
    /// one of those that [`Chances`] looks after.
    fn repair_locally(
        &mut self,
        numbers: impl Iterator<Item = Sequence>,
        has_few_chances: bool,
    ) -> Vec<Sequence> {
        let (Notice { time, slot, first, new_here, .. }, session) =
            (*self.notice, self.upstream.session);
        let mut wanted = Vec::new();
        for (number, index) in
            numbers.zip(0..u64::BITS).filter(|(_, index)| (first | new_here) >> index & 1 != 0)
        {
            let key = self.key(number);
            if has_few_chances {
                self.chances.handle_request(time, key, slot, session.has_arrived(number));
            }
            let Some(data) = self.cache.get(key, session.started_at) else {
                wanted.extend((first >> index & 1 != 0).then_some(number));
                continue;
            };
            let mut repair = self.local_repair(data, slot);
            if has_few_chances {
                let source_rtt = session.source_rtt(self.upstream.rtt());
                repair = repair.and_then(|it| {
                    self.chances.handle_cached(self.now, (key, slot), source_rtt, it)
                });
            }
            self.actions.extend(repair);
        }
        wanted
    }

    /// Makes a repair from `data`, in the source's name, for the interface `slot`.
    fn local_repair(&self, data: &[u8], slot: Slot) -> Option<Action> {
        let session = &self.upstream.session;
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
