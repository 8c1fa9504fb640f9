//! Replication under XDP: choosing the outputs before the packet is copied, and what each copy is
//! told.
//!
//! Choosing first pays, as a copy that is dropped on its way out has cost about half as much as one
//! that is sent.

use bytemuck::{Pod, Zeroable};

use super::handoff::{Handoff, work};
use crate::channel::{self, AdmissionKey, Passage};
use crate::layered::{self, PacketInfo, Transit};
use crate::maps::layered::Layer;
use crate::maps::{Outputs, Reason, Settings, Slot, State};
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
    /// The outputs whose copies get new numbers, or are edited.
    renumbered: Outputs,
    /// The packet's channel, and the output at which it is being admitted.
    pub(crate) channel: AdmissionKey,
    /// Non-zero under TC if the packet is multicast, so that `channel` is its own.
    pub(crate) has_channel: u16,
    /// The size of the frame that TC egress has shortened and is sending again; otherwise zero.
    pub(super) resent: u16,
    /// What is known about the packet. Its layer is [`Layer::NONE`] unless it is video.
    pub(crate) info: PacketInfo,
    /// The serial number of the next header rewrite.
    serial: u16,
    /// Non-zero if `repair`, `priority` or `quality` has to see each copy as it leaves.
    is_assisted: u8,
    /// Non-zero under TC if a socket on the router has joined the packet's group.
    pub(super) has_local_members: u8,
    /// The serial number of the packet's first edit of MPEG-TS.
    first_edit: u16,
    /// The serial number of the next edit of MPEG-TS.
    next_edit: u16,
    /// Non-zero if the packet has been routed as data of RIST.
    pub(super) is_rist: u64,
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
    pub(crate) fn begin(&mut self, transit: Transit, is_assisted: bool, size: u32) {
        (self.outputs, self.is_assisted) = (transit.outputs, is_assisted.into());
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

    /// Finds the packet's layer, takes it through the gate of each output, and readies it for the
    /// outputs that let it pass.
    #[inline(always)]
    pub fn choose<P: Packet + ?Sized>(
        &mut self,
        packet: &mut P,
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Verdict {
        if !self.admit(settings, state) {
            return Verdict::Drop;
        }
        if self.info.may_be_mpegts() {
            layered::mpegts::classify(packet, settings, state, &mut self.info);
        }
        if self.info.is_located() && !self.info.is_mpegts() {
            layered::classify(packet, settings, state, &mut self.info);
            self.info.write_mark(packet);
        }
        let mut handoff = Handoff { outputs: self.outputs, work: work::ASSIST, serial: 0 };
        // An IP fragment other than the first has no headers that the other mechanisms could read.
        let is_judged_here = self.info.layer() != Layer::NONE || self.info.is_later_fragment();
        self.renumbered = Outputs::NONE;
        if self.info.is_mpegts() {
            self.first_edit = self.next_edit;
            self.for_each(self.outputs, |it, slot| it.offer_mpegts(slot, settings, state));
            handoff = self.close_edits();
        } else if self.is_assisted == 0 || is_judged_here {
            self.for_each(self.outputs, |it, slot| it.offer(slot, settings, state));
            handoff = self.close_rewrite(state);
        } else {
            self.for_each(self.outputs, |_, slot| state.count_xdp_copy(slot));
            if self.info.tracking.is_replayed() {
                handoff.work = work::REPLAY;
            }
        }
        if handoff.outputs.is_empty() {
            state.count(self.info.arrival, Reason::Unwanted, self.info.size);
            return Verdict::Drop;
        }
        let is_ready = rewrite::lower_ttl(packet, preparse::is_ipv6(packet))
            .and_then(|()| handoff.write(packet));
        is_ready.map_or(Verdict::Drop, |()| Verdict::Forward(handoff.outputs))
    }

    /// Leaves out the outputs at which admission control holds the packet's channel back. Returns whether
    /// any output is left.
    #[inline(always)]
    fn admit(&mut self, settings: &impl Settings, state: &mut impl State) -> bool {
        let admitting = settings.channel_settings(self.info.arrival).admitting;
        if self.outputs.0 & admitting.0 != 0 {
            self.for_each(Outputs(self.outputs.0 & admitting.0), |replication, slot| {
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
        !self.outputs.is_empty()
    }

    #[inline(always)]
    pub(crate) fn passage(&self) -> Passage {
        Passage { now: self.info.now, arrival: self.info.arrival, size: self.info.size }
    }

    /// Takes a datagram of MPEG-TS through the gate of `slot`. What is left of it then counts as load
    /// there, or that output gets no copy.
    #[inline(always)]
    fn offer_mpegts(&mut self, slot: Slot, settings: &impl Settings, state: &mut impl State) {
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
        state.count_xdp_copy(slot);
        layered::mpegts::count_load(
            &self.info,
            &Output { slot, interface, now: self.info.now },
            settings,
            state,
        );
    }

    /// What egress is to be told of a datagram of MPEG-TS.
    #[inline(always)]
    fn close_edits(&mut self) -> Handoff {
        if self.renumbered.is_empty() {
            self.next_edit = self.first_edit;
            return Handoff { outputs: self.outputs, work: work::NOTHING, serial: 0 };
        }
        Handoff { outputs: self.outputs, work: work::EDIT, serial: self.first_edit }
    }

    /// Takes the packet through the gate of `slot`, if it is video. It then counts as load there,
    /// or that output gets no copy.
    #[inline(always)]
    fn offer(&mut self, slot: Slot, settings: &impl Settings, state: &mut impl State) {
        let Some(interface) = settings.interface(slot) else { return };
        let mut verdict = Ok(());
        if self.info.is_later_fragment() {
            verdict = layered::follow_first_fragment(&mut self.info, slot, state);
        } else if self.info.layer() != Layer::NONE {
            verdict = layered::thin(&mut self.info, slot, &interface.link, settings, state);
            layered::history::record(&mut self.info, slot, state);
            if verdict.is_ok()
                && self.info.renumbered != self.info.numbers
                && let Some(rewrite) = state.header_rewrite(self.serial)
            {
                rewrite.numbers[slot.bounded_index()] = self.info.renumbered;
                self.renumbered |= slot.into();
            }
        }
        if let Err(reason) = verdict {
            self.outputs = self.outputs.without(slot);
            return state.count(slot, reason, self.info.size);
        }
        state.count_xdp_copy(slot);
        Output { slot, interface, now: self.info.now }.send(
            settings,
            state,
            1,
            self.info.size,
            self.info.layer(),
        );
    }

    /// Completes the packet's header rewrite, if any copy gets new numbers, and returns what egress
    /// is to be told.
    #[inline(always)]
    fn close_rewrite(&mut self, state: &mut impl State) -> Handoff {
        let handoff = Handoff { outputs: self.outputs, work: work::RENUMBER, serial: self.serial };
        if self.renumbered.is_empty() {
            return Handoff { work: work::NOTHING, serial: 0, ..handoff };
        }
        if let Some(rewrite) = state.header_rewrite(self.serial) {
            (rewrite.outputs, rewrite.serial) = (self.renumbered, self.serial.into());
            rewrite.inner_at = self.info.inner_at().into();
        }
        self.serial = self.serial.wrapping_add(1);
        handoff
    }
}
