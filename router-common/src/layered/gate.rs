//! One stream at one output: what passes, and with which numbers.

use bytemuck::{Pod, Zeroable};

use super::admission::{Admission, Verdict};
use super::numbering::Numbering;
use super::payload::Traits;
use super::piece::Piece;
use super::room::{Account, Room};
use super::stream::{StreamKey, TRACKS};
use super::{Limit, bundle};
use crate::counter::{Counter, Reason};
use crate::datagram::Datagram;
use crate::interface::Slot;
use crate::link::Link;
use crate::packet::Packet;
use crate::verifier::{self, verified_apart};

/// A stream and one of its outputs; [`Slot::NONE`] stands for its input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct GateKey {
    /// The stream.
    pub stream: StreamKey,
    /// The output.
    pub slot: Slot,
    padding: [u8; 3],
}

impl GateKey {
    /// The gate of `stream` at `slot`.
    #[inline(always)]
    pub fn new(stream: StreamKey, slot: Slot) -> Self {
        Self { stream, slot, padding: [0; 3] }
    }

    #[inline(always)]
    pub(crate) fn of<P: Packet + ?Sized>(
        packet: &P,
        datagram: &Datagram,
        slot: Slot,
    ) -> Option<Self> {
        let (_, port) = datagram.ports(packet)?;
        Some(Self::new(StreamKey::new(datagram.source, datagram.destination, port), slot))
    }
}

/// The data plane's state of one stream at one output.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Gate {
    /// What has passed.
    pub passed: Counter,
    /// What has not.
    pub thinned: Counter,
    /// The part of `thinned` that was in the tails of GOPs.
    pub cut: Counter,
    account: Account,
    histories: [History; TRACKS],
}

/// What a gate knows of one RTP source. It is forgotten when another source takes the track.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
struct History {
    numbering: Numbering,
    admission: Admission,
    /// The generation of the track that this is about.
    generation: u64,
}

impl Gate {
    /// One that goes on with `numbering` for the source that its stream has been [resumed](super::Stream::resume) with.
    pub(super) fn resumed(numbering: Numbering) -> Self {
        let mut gate = Self::zeroed();
        gate.histories[0] = History { numbering, generation: 1, ..History::zeroed() };
        gate
    }

    /// The verdict on a packet. If it passes, `piece` has its new numbers.
    #[inline(always)]
    pub(super) fn decide(
        &mut self,
        piece: &mut Piece,
        link: &Link,
        limit: impl FnOnce(&GateKey) -> Limit,
    ) -> Result<(), Reason> {
        let history = self.history(piece);
        if history.generation != piece.label.generation.into() {
            *history = History::zeroed();
            history.generation = piece.label.generation.into();
        }
        let is_video = !piece.label.packet.intersects(Traits::FOREIGN | Traits::FEC);
        piece.was_judged = (is_video && !history.admission.is_settled(&piece.label)).into();
        if piece.was_judged != 0 {
            piece.limit = limit(&piece.key);
            judge(self, piece, link);
        }
        pass(self, piece, link);
        piece.verdict.result()
    }

    #[inline(always)]
    fn history(&mut self, piece: &Piece) -> &mut History {
        &mut self.histories[verifier::index::<TRACKS>(piece.label.track)]
    }
}

verified_apart! {
    /// Decides about the frame of a packet, as far as that can be done.
    fn judge(gate: &mut Gate, piece: &mut Piece, link: &Link) {
        gate.account.settle(gate.passed.bytes, piece);
        let overflow = gate.history(piece).admission.overflow;
        let room = Room::new(link, &gate.account, piece, overflow);
        let verdict = gate.history(piece).admission.judge(piece, room);
        gate.account.follow(piece, verdict);
    }

    /// Gives a packet its verdict and its numbers, and counts it.
    fn pass(gate: &mut Gate, piece: &mut Piece, link: &Link) {
        gate.history(piece).pass(piece, link);
        if piece.verdict.passes() {
            gate.passed.add(piece.whole_size());
        } else {
            gate.thinned.add(piece.whole_size());
        }
        if piece.verdict.is_cut() {
            gate.cut.add(piece.whole_size());
        }
    }
}

impl History {
    /// The verdict on a packet, from that on its frame.
    #[inline(always)]
    fn pass(&mut self, piece: &mut Piece, link: &Link) {
        let traits = piece.label.packet;
        let mut verdict = if traits.contains(Traits::FEC) {
            if self.numbering.keeps_protected(piece) {
                Verdict::PASSED
            } else {
                Verdict::dropped(Reason::StaleFec)
            }
        } else if traits.contains(Traits::FOREIGN) {
            Verdict::PASSED
        } else {
            self.admission.verdict_on_packet(&piece.label)
        };
        if verdict.passes() && self.numbering.has_closed(piece) {
            verdict = Verdict::dropped(Reason::Thinned);
        }
        piece.verdict = bundle::overrule(piece, verdict, &mut self.admission);
        if piece.verdict.passes()
            && link.would_overflow(&piece.queue, piece.now, piece.whole_size())
        {
            self.admission.overflow.add(piece.label.frame);
        }
        if piece.classifier.rewrites() {
            self.numbering.renumber(piece, self.admission.is_spliced(&piece.label));
        }
    }
}
