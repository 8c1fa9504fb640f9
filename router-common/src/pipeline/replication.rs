//! Replication: choosing the outputs before the packet is copied, and what each copy is
//! told.
//!
//! Choosing first pays, as a copy that is dropped on its way out has cost about half as much as one
//! that is sent.

use bytemuck::{Pod, Zeroable};

use super::handoff::{Handoff, work};
use super::notes::{Awaited, Notes};
use crate::channel::{self, AdmissionKey, Passage};
use crate::layered::{self, PacketInfo, Transit, continuation};
use crate::maps::layered::Layer;
use crate::maps::{ForwardingDecision, Interface, Outputs, Reason, Settings, Slot, State};
use crate::queue::Output;
use crate::verdict::Verdict;
use crate::verifier::{assign, repeat};
use crate::wire::{Packet, preparse, rewrite};

/// A routed packet whose outputs have yet to be chosen.
///
/// The choosing is a stage of its own, since the verifier would otherwise walk all outputs once for
/// each shape of header.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Replication {
    /// The outputs that are still to get a copy.
    pub(super) outputs: Outputs,
    /// The outputs that the present loop over them has yet to visit. They lie here because a BPF
    /// loop may change nothing on the stack.
    untried: Outputs,
    /// The outputs whose gates the packet has yet to meet.
    undecided: Outputs,
    /// What egress is to be told, once the outputs have been selected.
    pub(super) handoff: Handoff,
    pub(super) notes: Notes,
    /// The outputs whose copies get new numbers, or are edited.
    renumbered: Outputs,
    /// The packet's channel, and the output at which it is being admitted.
    pub(crate) channel: AdmissionKey,
    /// Non-zero under TC if the packet is multicast, so that `channel` is its own.
    pub(crate) has_channel: u32,
    /// What is known about the packet. Its layer is [`Layer::NONE`] unless it is video.
    pub(crate) info: PacketInfo,
    /// The serial number of the next header rewrite.
    serial: u16,
    /// Non-zero under TC if egress has to decide about each copy.
    pub(super) is_left_to_egress: u16,
    /// The serial number of the packet's first edit of MPEG-TS.
    first_edit: u16,
    /// The serial number of the next edit of MPEG-TS.
    next_edit: u16,
    /// The decision on the packet's flow.
    pub(super) decision: ForwardingDecision,
}

/// What decides whether an output that a packet is routed to takes that packet.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    /// The outputs that are left to another router.
    pub(crate) yielded: Outputs,
    /// The size of the packet's frame.
    pub(crate) size: u32,
    /// The length of the IP packet.
    pub(crate) length: u16,
    pub(crate) ttl: u8,
}

impl Candidate {
    #[inline(always)]
    fn refusal(&self, slot: Slot, settings: &impl Settings) -> Option<Reason> {
        if self.yielded.contains(slot) {
            return Some(Reason::Yielded);
        }
        if self.ttl <= settings.routing_settings(slot).ttl_threshold {
            return Some(Reason::TtlThreshold);
        }
        settings.interface(slot).filter(|it| self.length > it.mtu).map(|_| Reason::TooBig)
    }
}

impl Replication {
    #[inline(always)]
    pub(crate) fn begin(&mut self, transit: Transit, decision: ForwardingDecision, size: u32) {
        (self.outputs, self.decision) = (transit.outputs, decision);
        (self.undecided, self.renumbered) = (transit.outputs, Outputs::NONE);
        self.describe(transit, size);
    }

    /// Makes `info` describe another packet.
    #[inline(always)]
    pub(super) fn describe(&mut self, transit: Transit, size: u32) {
        self.notes.classified = Awaited::NONE;
        self.info.clear(transit, size);
    }

    /// Those of `outputs` that take the `candidate`. It is counted at the others.
    #[inline(always)]
    pub(crate) fn screen(
        &mut self,
        outputs: Outputs,
        candidate: Candidate,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Outputs {
        self.outputs = outputs;
        self.for_each(outputs, |replication, slot| {
            if let Some(reason) = candidate.refusal(slot, settings) {
                replication.outputs = replication.outputs.without(slot);
                state.count(slot, reason, candidate.size);
            }
        });
        self.outputs
    }

    #[inline(always)]
    fn for_each(&mut self, outputs: Outputs, mut visit: impl FnMut(&mut Self, Slot)) {
        self.untried = outputs;
        repeat(Slot::COUNT, |_| {
            if let Some(slot) = self.untried.pop() {
                visit(self, slot);
            }
            !self.untried.is_empty()
        });
    }

    /// Under XDP, [selects](Self::select) the packet's outputs and [dispatches](Self::dispatch) it.
    #[inline(always)]
    pub fn choose<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Verdict {
        self.select(packet, settings, state);
        self.dispatch(packet)
    }

    /// Under XDP, readies the packet for the outputs that have been selected.
    #[inline(always)]
    pub fn dispatch<P: Packet + ?Sized>(&self, packet: &mut P) -> Verdict {
        if self.outputs.is_empty() {
            return Verdict::Drop;
        }
        let is_ready = rewrite::lower_ttl(packet, preparse::is_ipv6(packet))
            .and_then(|()| self.handoff.write(packet));
        is_ready.map_or(Verdict::Drop, |()| Verdict::Forward(self.outputs))
    }

    /// Finds the packet's layer, and takes it through the gate of each output.
    #[inline(always)]
    pub fn select<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
    ) {
        if !self.info.is_classified() {
            if !self.admit(settings, state) {
                return;
            }
            self.classify(packet, settings, state);
        }
        // An IP fragment other than the first has no headers that the other mechanisms could read.
        let is_judged_here = self.info.layer() != Layer::NONE || self.info.is_later_fragment();
        if self.info.is_mpegts() {
            self.first_edit = self.next_edit;
            self.for_each(self.outputs, |it, slot| it.offer_mpegts::<P>(slot, settings, state));
            self.close_edits();
        } else if !self.decision.is_assisted() || is_judged_here {
            self.for_each(self.undecided, |it, slot| it.offer::<P>(slot, settings, state));
            self.close_rewrite(state);
        } else {
            self.for_each(self.outputs, |_, slot| count_copy::<P>(slot, state));
            let work = if self.info.tracking.is_replayed() { work::REPLAY } else { work::ASSIST };
            self.handoff = Handoff::new(self.outputs, work, 0);
        }
        self.count_if_unwanted(state);
    }

    /// Does what [`Self::select`] does, as far as that is quickly done: for a packet from the fast path that no
    /// mechanism has to see, and for a continuation of video. Returns whether that is all. If not,
    /// [`Self::select`] does the rest.
    #[inline(always)]
    pub fn select_quickly<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> bool {
        let is_free = !self.decision.is_assisted() && self.admitting(settings).is_empty();
        if !is_free || !self.classify_quickly(packet, state) {
            return false;
        }
        self.for_each(self.outputs, |it, slot| {
            it.offer_quickly::<P>(slot, settings, state);
        });
        if !self.undecided.is_empty() {
            return false;
        }
        self.close_rewrite(state);
        self.count_if_unwanted(state);
        true
    }

    /// Classifies the packet, once for all its outputs.
    #[inline(always)]
    pub(super) fn classify<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
    ) {
        if self.info.may_be_mpegts() {
            layered::mpegts::classify(packet, settings, state, &mut self.info);
        }
        if self.info.is_located() && !self.info.is_mpegts() {
            layered::classify(packet, settings, state, &mut self.info);
            self.info.write_mark(packet);
        }
        self.info.is_classified = 1;
    }

    /// Classifies a packet that is a continuation or belongs to no layered stream. Returns whether it is either.
    #[inline(always)]
    pub(super) fn classify_quickly<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        state: &mut impl State,
    ) -> bool {
        if self.info.is_located() {
            if continuation::classify(packet, state, &mut self.info).is_none() {
                return false;
            }
            self.info.write_mark(packet);
        }
        self.info.is_classified = 1;
        true
    }

    #[inline(always)]
    fn count_if_unwanted(&self, state: &mut impl State) {
        if self.outputs.is_empty() {
            state.count(self.info.arrival, Reason::Unwanted, self.info.size);
        }
    }

    /// The packet's outputs that have admission control.
    #[inline(always)]
    fn admitting(&self, settings: &impl Settings) -> Outputs {
        Outputs(self.outputs.0 & settings.channel_settings(self.info.arrival).admitting.0)
    }

    /// Leaves out the outputs at which admission control holds the packet's channel back. Returns whether
    /// any output is left.
    #[inline(always)]
    fn admit(&mut self, settings: &impl Settings, state: &mut impl State) -> bool {
        let admitting = self.admitting(settings);
        if !admitting.is_empty() {
            self.for_each(admitting, |replication, slot| {
                replication.channel.slot = slot;
                let passage = replication.passage();
                if let Err(reason) = channel::admit(&replication.channel, passage, settings, state)
                {
                    replication.outputs = replication.outputs.without(slot);
                    replication.info.leave_out(slot);
                    state.count(slot, reason, passage.size);
                }
            });
        }
        self.undecided = self.outputs;
        !self.outputs.is_empty()
    }

    #[inline(always)]
    pub(crate) fn passage(&self) -> Passage {
        Passage { now: self.info.now, arrival: self.info.arrival, size: self.info.size }
    }

    /// Takes a datagram of MPEG-TS through the gate of `slot`. What is left of it then counts as load
    /// there, or that output gets no copy.
    #[inline(always)]
    fn offer_mpegts<P: Packet + ?Sized>(
        &mut self,
        slot: Slot,
        settings: &impl Settings,
        state: &mut impl State,
    ) {
        let Some(interface) = settings.interface(slot) else {
            self.outputs = self.outputs.without(slot);
            return;
        };
        let verdict = layered::mpegts::thin(&mut self.info, slot, &interface.link, settings, state);
        layered::history::record(&mut self.info, slot, state);
        if let Err(reason) = verdict {
            self.outputs = self.outputs.without(slot);
            return state.count(slot, reason, self.info.size);
        }
        if let Some(edit) = state.datagram_edit(self.next_edit) {
            edit.count = 0;
            if self.info.mpegts.is_edited() {
                assign(edit, &self.info.mpegts.editor.edit);
                self.renumbered |= slot.into();
            }
            edit.serial = self.next_edit;
        }
        self.next_edit = self.next_edit.wrapping_add(1);
        count_copy::<P>(slot, state);
        layered::mpegts::count_load(
            &self.info,
            &Output { slot, interface, now: self.info.now },
            settings,
            state,
        );
    }

    /// Works out what egress is to be told of a datagram of MPEG-TS.
    #[inline(always)]
    fn close_edits(&mut self) {
        self.handoff = Handoff::new(self.outputs, work::EDIT, self.first_edit);
        if self.renumbered.is_empty() {
            self.next_edit = self.first_edit;
            self.handoff = Handoff::new(self.outputs, work::NOTHING, 0);
        }
    }

    /// Takes the packet through the gate of `slot`, if it is video. It then counts as load there,
    /// or that output gets no copy.
    #[inline(always)]
    fn offer<P: Packet + ?Sized>(
        &mut self,
        slot: Slot,
        settings: &impl Settings,
        state: &mut impl State,
    ) {
        let Some(interface) = settings.interface(slot) else { return };
        let mut verdict = Ok(());
        if self.info.is_later_fragment() {
            verdict = layered::follow_first_fragment(&mut self.info, slot, state);
        } else if self.info.layer() != Layer::NONE {
            verdict = layered::thin(&mut self.info, slot, &interface.link, settings, state);
            layered::history::record(&mut self.info, slot, state);
            self.note_numbers(slot, verdict, state);
        }
        self.carry_out::<P>(verdict, slot, interface, settings, state);
    }

    /// Does what [`Self::offer`] does, unless the gate has more to do than to follow an earlier verdict.
    #[inline(always)]
    fn offer_quickly<P: Packet + ?Sized>(
        &mut self,
        slot: Slot,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Option<()> {
        let interface = settings.interface(slot)?;
        let mut verdict = Ok(());
        if self.info.is_continuation() {
            verdict = continuation::thin(&mut self.info, slot, &interface.link, settings, state)?;
            self.note_numbers(slot, verdict, state);
        }
        self.undecided = self.undecided.without(slot);
        self.carry_out::<P>(verdict, slot, interface, settings, state);
        Some(())
    }

    /// Notes the new numbers that the gate of `slot` has given the packet with this `verdict`, if it has any.
    #[inline(always)]
    fn note_numbers(&mut self, slot: Slot, verdict: Result<(), Reason>, state: &mut impl State) {
        if verdict.is_ok()
            && self.info.renumbered != self.info.numbers
            && let Some(rewrite) = state.header_rewrite(self.serial)
        {
            rewrite.numbers[slot.bounded_index()] = self.info.renumbered;
            self.renumbered |= slot.into();
        }
    }

    /// Counts the packet as load on the `interface` in `slot`, or leaves that output out.
    #[inline(always)]
    fn carry_out<P: Packet + ?Sized>(
        &mut self,
        verdict: Result<(), Reason>,
        slot: Slot,
        interface: &Interface,
        settings: &impl Settings,
        state: &mut impl State,
    ) {
        if let Err(reason) = verdict {
            self.outputs = self.outputs.without(slot);
            return state.count(slot, reason, self.info.size);
        }
        count_copy::<P>(slot, state);
        let output = Output { slot, interface, now: self.info.now };
        output.send(settings, state, 1, self.info.size, self.info.layer());
    }

    /// Completes the packet's header rewrite, if any copy gets new numbers, and works out what egress
    /// is to be told.
    #[inline(always)]
    fn close_rewrite(&mut self, state: &mut impl State) {
        if self.renumbered.is_empty() {
            self.handoff = Handoff::new(self.outputs, work::NOTHING, 0);
            return;
        }
        self.handoff = Handoff::new(self.outputs, work::RENUMBER, self.serial);
        if let Some(rewrite) = state.header_rewrite(self.serial) {
            (rewrite.outputs, rewrite.serial) = (self.renumbered, self.serial.into());
            rewrite.inner_at = self.info.inner_at().into();
        }
        self.serial = self.serial.wrapping_add(1);
    }
}

/// Counts a copy for `slot`, if XDP is to make it.
#[inline(always)]
fn count_copy<P: Packet + ?Sized>(slot: Slot, state: &mut impl State) {
    if !P::IS_SOCKET_BUFFER {
        state.count_xdp_copy(slot);
    }
}
