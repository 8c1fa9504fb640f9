//! The verdict on each frame of one stream at one output.

use core::fmt;

use bytemuck::{Pod, Zeroable};

use super::content::Role;
use super::layer::{Label, Layer};
use super::piece::{Numbers, Piece};
use super::recent::Recent;
use super::renumbering::Renumbering;
use super::stream::StreamKey;
use super::vp8::LONG_PICTURE_ID;
use crate::counter::{Counter, Reason};
use crate::datagram::Datagram;
use crate::interface::Slot;
use crate::packet::Packet;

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

/// How much of a stream may pass a gate. Limits compare by how much that is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct Limit {
    /// The highest layer that passes whole (L_cur).
    pub layer: Layer,
    /// How many in 256 of the next layer's frames pass too, if no frame depends on them.
    pub share: u8,
    marked: u8,
    padding: u8,
}

impl Limit {
    /// Everything passes: the limit of a gate that the controller has not set.
    pub const OPEN: Self = Self::whole(Layer::TOP);

    /// Up to `layer`, and nothing of the next.
    pub const fn whole(layer: Layer) -> Self {
        Self::partial(layer, 0)
    }

    /// Up to `layer`, and `share` in 256 of the next.
    pub const fn partial(layer: Layer, share: u8) -> Self {
        Self { layer, share, marked: 0, padding: 0 }
    }

    /// For a stream's input: whether a weir further up has marked the frames that it spread.
    #[must_use]
    pub fn marked(self, marked: bool) -> Self {
        Self { marked: marked.into(), ..self }
    }

    /// See [`Limit::marked`].
    #[inline(always)]
    pub fn is_marked(&self) -> bool {
        self.marked != 0
    }

    /// The highest layer of which anything passes.
    pub fn reach(self) -> Layer {
        if self.share == 0 { self.layer } else { self.layer.above() }
    }

    /// The part of `layer` that passes, from 0 to 1.
    pub fn part_of(self, layer: Layer) -> f64 {
        (self.layers() - f64::from(layer.0) + 1.0).clamp(0.0, 1.0)
    }

    /// The layers that pass, with the share as a fraction.
    pub fn layers(self) -> f64 {
        f64::from(self.layer.0) + f64::from(self.share) / 256.0
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.share == 0 { self.layer.fmt(f) } else { write!(f, "{:.2}", self.layers()) }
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
    history: History,
}

/// All that a gate forgets when the sender starts anew.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
struct History {
    sequence: Renumbering,
    picture_id: Renumbering,
    verdicts: Recent,
    ssrc: u32,
    last_timestamp: u32,
    /// The [bits](Layer::bit) of the layers that lack a frame they depend on.
    broken: u8,
    /// What [`Limit::share`] has accrued towards the next frame.
    credit: u8,
    padding: u16,
}

impl Gate {
    /// The verdict on a packet: that on its frame, which the first packet to arrive decides.
    #[inline(always)]
    pub(super) fn decide(
        &mut self,
        piece: &Piece,
        limit: impl FnOnce() -> Limit,
        guarded: Layer,
    ) -> Result<(), Reason> {
        const PASSED: u8 = u8::MAX;
        const THINNED: u8 = Reason::Thinned as u8 + 1;
        const SHED: u8 = Reason::Shed as u8 + 1;
        let (history, &Piece { label, size, .. }) = (&mut self.history, piece);
        if history.ssrc != piece.ssrc {
            *history = History::zeroed();
            history.ssrc = piece.ssrc;
        }
        // Parameter sets pass in a frame that does not, so each layer of it has its own verdict.
        let frame = piece.timestamp ^ u32::from(label.layer.0) << 28;
        let verdict = match history.verdicts.find(frame) {
            Some(PASSED) => Ok(()),
            Some(THINNED) => Err(Reason::Thinned),
            Some(SHED) => Err(Reason::Shed),
            Some(_) => Err(Reason::Undecodable),
            None => {
                let verdict = history.admit(label, limit, guarded);
                history.verdicts.push(frame, verdict.map_or_else(|why| why as u8 + 1, |()| PASSED));
                verdict
            }
        };
        if verdict.is_ok() {
            self.passed.add(size);
        } else {
            self.thinned.add(size);
            if !label.role.has(Role::DISCARDABLE) {
                history.broken |= !(label.layer.bit() - 1);
            }
        }
        verdict
    }

    /// Counts a packet out of the numbering, or returns the new numbers of one that passed.
    #[inline(always)]
    pub(super) fn renumber(&mut self, piece: &Piece, passed: bool) -> Numbers {
        let (history, mut numbers) = (&mut self.history, piece.numbers);
        if !piece.label.is_rewritten() {
            return numbers;
        }
        let same_frame = history.last_timestamp == piece.timestamp;
        if history.sequence.is_ahead(numbers.sequence) {
            history.last_timestamp = piece.timestamp;
        }
        if passed {
            numbers.sequence = history.sequence.keep(numbers.sequence, 16);
        } else {
            history.sequence.skip(numbers.sequence, 16, same_frame);
        }
        if piece.label.picture_id == 0 {
            return numbers;
        }
        // Seven bits or fifteen, worked out without a branch for the verifier to follow.
        let word = numbers.picture_id;
        let shift = u32::from(!(word >> 8) as u8 / LONG_PICTURE_ID) * 8;
        let (bits, field) = (15 - shift, 0x7fff >> shift << shift);
        let id = (word & field) >> shift;
        if passed {
            numbers.picture_id = word & !field | history.picture_id.keep(id, bits) << shift & field;
        } else {
            history.picture_id.skip(id, bits, false);
        }
        numbers
    }
}

impl History {
    /// The verdict on a new frame.
    #[inline(always)]
    fn admit(
        &mut self,
        label: Label,
        limit: impl FnOnce() -> Limit,
        guarded: Layer,
    ) -> Result<(), Reason> {
        let Label { layer, role, .. } = label;
        if role.has(Role::KEY) {
            self.broken = 0;
        }
        if layer > Layer::BASE {
            let limit = limit();
            if layer > limit.layer && !self.is_within_share(label, limit) {
                return Err(Reason::Thinned);
            }
            if layer > guarded {
                if layer > limit.layer {
                    // The next frame of this layer gets the turn, so that the share is kept.
                    self.credit = u8::MAX;
                }
                return Err(Reason::Shed);
            }
        }
        let below = layer.bit() - 1;
        if self.broken & layer.bit() != 0 {
            // The frames after this one may depend on any layer below it.
            if !role.has(Role::BASE_SYNC) || self.broken & below != 0 {
                return Err(Reason::Undecodable);
            }
            // A frame that nothing refers to gives its successors no fresh start.
            if !role.has(Role::DISCARDABLE) {
                self.broken &= !layer.bit();
            }
        }
        if role.has(Role::SWITCH_UP) {
            self.broken &= below;
        }
        Ok(())
    }

    #[inline(always)]
    fn is_within_share(&mut self, label: Label, limit: Limit) -> bool {
        if label.layer.0 - 1 != limit.layer.0 || !label.role.has(Role::DISCARDABLE) {
            return false;
        }
        let (credit, earned) = self.credit.overflowing_add(limit.share);
        self.credit = credit;
        earned
    }
}
