//! What TC ingress leaves for TC egress about the packet that is being forwarded.
//!
//! The kernel takes each copy of a packet through egress on the CPU that the packet has arrived on, and before
//! the next one arrives there. A socket buffer has no room for a note that every forwarder leaves alone. So the
//! note stays in the CPU's scratch memory, and egress knows the copies by their [`Fingerprint`]. A copy that has
//! been held up or changed on its way is not known, and egress then works out everything for itself.

use core::mem::offset_of;

use bytemuck::{Pod, Zeroable};
use network_types::ip::{Ipv4Hdr, Ipv6Hdr};

use super::handoff::{Handoff, work};
use crate::hash::scatter;
use crate::maps::{Outputs, Slot};
use crate::verifier::assign;
use crate::wire::{ETHERNET as IP, Packet, preparse};

/// The parts of a packet that forwarding leaves as they are.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Fingerprint {
    size: u32,
    /// A hash of the packet's input, its addresses, and its headers of UDP and RTP.
    hash: u32,
}

impl Fingerprint {
    /// The fingerprint of a packet that has arrived by the device with the index `input`.
    #[inline(always)]
    pub fn of<P: Packet + ?Sized>(packet: &P, input: u32) -> Self {
        const IPV4: usize = IP + offset_of!(Ipv4Hdr, src_addr);
        const IPV6: usize = IP + offset_of!(Ipv6Hdr, src_addr);
        let mut hash = u64::from(input);
        let mut add = |bytes: Option<[u8; 8]>| {
            hash = scatter(hash.rotate_left(32) ^ u64::from_ne_bytes(bytes.unwrap_or_default()));
        };
        if preparse::is_ipv6(packet) {
            add(packet.load(IPV6 + 8));
            add(packet.load(IPV6 + 24));
            add(packet.load(IPV6 + 32));
            add(packet.load(IPV6 + 40));
        } else {
            add(packet.load(IP));
            add(packet.load(IPV4));
            add(packet.load(IPV4 + 8));
            add(packet.load(IPV4 + 16));
        }
        Self { size: packet.size(), hash: (hash >> 32) as u32 }
    }
}

/// A packet whose copies egress is waiting for.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Awaited {
    fingerprint: Fingerprint,
    /// The outputs whose copies have not come yet.
    outputs: Outputs,
}

impl Awaited {
    pub(crate) const NONE: Self =
        Self { fingerprint: Fingerprint { size: 0, hash: 0 }, outputs: Outputs::NONE };

    #[inline(always)]
    pub(crate) fn new(fingerprint: Fingerprint, outputs: Outputs) -> Self {
        Self { fingerprint, outputs }
    }

    #[inline(always)]
    fn may_be(&self, slot: Slot, size: u32) -> bool {
        self.fingerprint.size == size && self.outputs.contains(slot)
    }

    /// Whether a frame that leaves by `slot` is the copy for that output. Only one frame is.
    #[inline(always)]
    fn take(&mut self, slot: Slot, fingerprint: Fingerprint) -> bool {
        let is_awaited =
            self.may_be(slot, fingerprint.size) && self.fingerprint.hash == fingerprint.hash;
        if is_awaited {
            self.outputs = self.outputs.without(slot);
        }
        is_awaited
    }
}

/// What TC egress has been told.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Notes {
    /// The frame that egress itself has shortened, and is sending to its device again.
    resent: Awaited,
    /// The packet that has its verdicts, and has been counted as load.
    judged: Awaited,
    /// What is left to do for the copies of the `judged` packet.
    pub(crate) handoff: Handoff,
    /// The outputs whose copies of the `judged` packet need nothing more, while ingress is still making them. No
    /// other frame of their size can leave there meanwhile, so they are known without a fingerprint.
    ready: Outputs,
    /// The packet that the kernel is forwarding, and that the scratch memory describes.
    pub(crate) classified: Awaited,
    /// The outputs at which the `classified` packet needs no admission, and which its channel and its stream
    /// are known to have.
    pub(crate) familiar: Outputs,
}

/// How far ingress has got with a frame that is leaving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Nothing is known of the frame.
    None,
    /// The frame has been classified.
    Classified,
    /// The frame has been classified and metered, needs no admission, and has to meet its gate.
    Admitted,
    /// The frame has passed its gate, and has to be given the form that it has got there.
    Judged,
    /// The frame is ready to leave.
    Done,
}

impl Notes {
    /// Notes what `handoff` says about the copies of the routed packet with this `fingerprint`.
    #[inline(always)]
    pub(super) fn announce_copies(&mut self, fingerprint: Fingerprint, handoff: &Handoff) {
        let judged = if handoff.work == work::ASSIST { Outputs::NONE } else { handoff.outputs };
        self.judged = Awaited::new(fingerprint, judged);
        self.ready = if handoff.work == work::NOTHING { judged } else { Outputs::NONE };
        assign(&mut self.handoff, handoff);
    }

    /// Notes that the copies have been made, but for one that may yet go to the output in `last`.
    #[inline(always)]
    pub fn end_copies(&mut self, last: Outputs) {
        self.ready = Outputs::NONE;
        self.judged.outputs.0 &= last.0;
    }

    /// Notes that egress sends a frame that it has shortened to `slot` again. The device's qdisc would
    /// otherwise charge it its old length.
    #[inline(always)]
    pub fn resend(&mut self, slot: Slot, fingerprint: Fingerprint) {
        self.resent = Awaited::new(fingerprint, slot.into());
    }

    /// Whether a frame of `size` bytes that leaves by `slot` is a copy that ingress is just making, and that needs
    /// nothing more.
    #[inline(always)]
    pub fn take_ready(&mut self, slot: Slot, size: u32) -> bool {
        let is_ready = self.ready.contains(slot) && self.judged.may_be(slot, size);
        if is_ready {
            self.ready = self.ready.without(slot);
        }
        is_ready
    }

    /// Whether anything may be known of a frame of `size` bytes that leaves by `slot`.
    #[inline(always)]
    pub fn may_cover(&self, slot: Slot, size: u32) -> bool {
        self.classified.may_be(slot, size)
            || self.judged.may_be(slot, size)
            || self.resent.may_be(slot, size)
    }

    /// How far ingress has got with a frame that leaves by `slot`. It can be asked only once.
    #[inline(always)]
    pub fn take_progress(&mut self, slot: Slot, fingerprint: Fingerprint) -> Progress {
        if self.resent.take(slot, fingerprint) {
            Progress::Done
        } else if self.judged.take(slot, fingerprint) {
            if self.handoff.work == work::NOTHING { Progress::Done } else { Progress::Judged }
        } else if self.classified.take(slot, fingerprint) {
            if self.familiar.contains(slot) { Progress::Admitted } else { Progress::Classified }
        } else {
            Progress::None
        }
    }
}
