//! Under XDP: choosing the outputs before the packet is copied, and what each copy is told.
//!
//! A copy that is dropped on its way out has cost about half as much as one that is sent.

use bytemuck::{Pod, Zeroable};

use crate::counter::Reason;
use crate::ingress::Verdict;
use crate::interface::{Outputs, Slot};
use crate::layered::{self, Layer, Numbers, Passage, Piece};
use crate::packet::Packet;
use crate::tables::{Settings, State};
use crate::verifier::repeat;
use crate::{datagram, ip};

/// What a copy needs besides its MAC addresses.
pub(crate) mod work {
    pub(crate) const NOTHING: u16 = 0;
    /// The numbers on its [`super::Ticket`].
    pub(crate) const RENUMBER: u16 = 1;
    /// The verdict of `repair`, `priority` or `quality`. It has not been counted as load yet.
    pub(crate) const ASSIST: u16 = 2;
}

/// What ingress tells the egress stage.
///
/// It travels in the two MAC addresses, which egress sets anyway: not every driver has room for XDP
/// metadata.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed(4))]
pub(crate) struct Handoff {
    pub(crate) outputs: Outputs,
    pub(crate) work: u16,
    pub(crate) ticket: u16,
}

impl Handoff {
    #[inline(always)]
    pub(crate) fn read<P: Packet + ?Sized>(packet: &P) -> Option<Self> {
        packet.load::<12>(0).map(bytemuck::cast)
    }
}

/// The new numbers of one packet's copies. They wait in a batch, but stay on their CPU.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Ticket {
    /// Those that have new numbers.
    pub(crate) outputs: Outputs,
    pub(crate) serial: u32,
    /// Where the second of the numbers lies; see [`Numbers::write`].
    pub(crate) inner_at: u32,
    pub(crate) numbers: [Numbers; Slot::COUNT],
}

/// The devmap that holds just one set of outputs, and how much that set is in demand.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Fan {
    /// The devmap's number, from 1; zero while the set has none, and all devices get a copy.
    pub number: u32,
    /// Packets since the controller last wrote this, up to a cap.
    pub packets: u32,
}

impl Fan {
    /// Counting stops here, so that CPUs do not fight over the entry.
    const BUSY: u32 = 4096;

    /// Counts a packet, and returns the number.
    #[inline(always)]
    pub fn count(&mut self) -> u32 {
        if self.packets < Self::BUSY {
            self.packets += 1;
        }
        self.number
    }
}

/// A routed packet whose outputs have yet to be chosen. That is a stage of its own, since the
/// verifier would otherwise walk all outputs once for each shape of header.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Copies {
    outputs: Outputs,
    untried: Outputs,
    renumbered: Outputs,
    /// In no layer, if it is not video.
    pub(crate) piece: Piece,
    /// Counts the tickets.
    serial: u16,
    is_assisted: u8,
    padding: [u8; 5],
}

impl Copies {
    #[inline(always)]
    pub(crate) fn begin(&mut self, passage: Passage, is_assisted: bool, size: u32) {
        (self.outputs, self.is_assisted) = (passage.outputs, is_assisted.into());
        self.piece.clear(passage, size);
    }

    /// Those of `outputs` that can send an IP packet of this `length`.
    #[inline(always)]
    pub(crate) fn fit(
        &mut self,
        outputs: Outputs,
        (length, size): (u16, u32),
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Outputs {
        self.outputs = outputs;
        self.for_each_output(|copies, slot| {
            if settings.interface(slot).is_some_and(|it| length > it.mtu) {
                copies.outputs = copies.outputs.without(slot);
                state.count(slot, Reason::TooBig, size);
            }
        });
        self.outputs
    }

    #[inline(always)]
    fn for_each_output(&mut self, mut visit: impl FnMut(&mut Self, Slot)) {
        self.untried = self.outputs;
        repeat(Slot::COUNT, |_| {
            if let Some(slot) = self.untried.pop() {
                visit(self, slot);
            }
            !self.untried.is_empty()
        });
    }

    /// Finds the packet's layer, takes it through the gate of each output, and readies it for those that want it.
    #[inline(always)]
    pub fn choose<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Verdict {
        if self.piece.is_located() {
            layered::classify(packet, settings, state, &mut self.piece);
            self.piece.write_mark(packet);
        }
        let mut handoff = Handoff { outputs: self.outputs, work: work::ASSIST, ticket: 0 };
        // A later fragment has no headers that anything could be assisted by.
        let is_judged_here = self.piece.layer() != Layer::NONE || self.piece.is_later_fragment();
        if self.is_assisted == 0 || is_judged_here {
            self.renumbered = Outputs::NONE;
            self.for_each_output(|copies, slot| copies.offer(slot, settings, state));
            handoff = self.close_ticket(state);
        }
        if handoff.outputs.is_empty() {
            state.count(self.piece.arrival, Reason::Unwanted, self.piece.size);
            return Verdict::Drop;
        }
        let is_ready = datagram::lower_ttl(packet, ip::is_ipv6(packet))
            .and_then(|()| packet.store::<12>(0, bytemuck::cast(handoff)));
        is_ready.map_or(Verdict::Drop, |()| Verdict::Forward(handoff.outputs))
    }

    #[inline(always)]
    fn offer(&mut self, slot: Slot, settings: &impl Settings, state: &mut impl State) {
        let Some(interface) = settings.interface(slot) else { return };
        let mut verdict = Ok(());
        if self.piece.is_later_fragment() {
            verdict = layered::follow_first_fragment(&mut self.piece, slot, state);
        } else if self.piece.layer() != Layer::NONE {
            verdict = layered::thin(&mut self.piece, (slot, &interface.link), settings, state);
            if verdict.is_ok()
                && self.piece.renumbered != self.piece.numbers
                && let Some(ticket) = state.ticket(self.serial)
            {
                ticket.numbers[slot.bounded_index()] = self.piece.renumbered;
                self.renumbered |= slot.into();
            }
        }
        if let Err(reason) = verdict {
            self.outputs = self.outputs.without(slot);
            return state.count(slot, reason, self.piece.size);
        }
        if let Some(load) = state.load(slot) {
            interface.link.send(load, self.piece.now, 1, self.piece.size, self.piece.layer());
        }
    }

    #[inline(always)]
    fn close_ticket(&mut self, state: &mut impl State) -> Handoff {
        let handoff = Handoff { outputs: self.outputs, work: work::RENUMBER, ticket: self.serial };
        if self.renumbered.is_empty() {
            return Handoff { work: work::NOTHING, ticket: 0, ..handoff };
        }
        if let Some(ticket) = state.ticket(self.serial) {
            (ticket.outputs, ticket.serial) = (self.renumbered, self.serial.into());
            ticket.inner_at = self.piece.inner_at().into();
        }
        self.serial = self.serial.wrapping_add(1);
        handoff
    }
}
