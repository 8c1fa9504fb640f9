//! Streams and gates as the maps of layout 1 held them, and their conversion to the present layout.
//!
//! An output that has been thinned keeps its numbering, so that its receivers notice no upgrade.

use bytemuck::{Pod, Zeroable};

use crate::maps::layered::{Classifier, Gate, Layer, Numbering, Renumbering, Stream};
use crate::maps::{Counter, Slot};
use crate::units::Time;
use crate::wire::video::Codec;

/// A value of the map `STREAMS` in layout 1.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct OldStream {
    bytes: [u64; Layer::COUNT],
    last_seen: Time,
    outputs_and_frames: [u32; 11],
    ssrc: u32,
    codec: u8,
    rewrites: u8,
    extension_id: u8,
    padding: u8,
    last_sequence: u16,
    arrival: Slot,
    referenced: u8,
    rest: [u8; 8],
}

/// A value of the map `GATES` in layout 1.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct OldGate {
    passed: Counter,
    thinned: Counter,
    sequence: OldRenumbering,
    picture_id: OldRenumbering,
    rest: [u8; 32],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct OldRenumbering {
    skipped: u64,
    newest: u16,
    offset: u16,
    started: u32,
}

impl OldStream {
    /// The stream in the present layout; none if it has had no packet.
    pub fn upgraded(&self) -> Option<Stream> {
        let codec = Codec::from_number(self.codec)?;
        let mut stream = Stream::zeroed();
        (stream.bytes, stream.last_seen) = (self.bytes, self.last_seen);
        (stream.arrival, stream.referenced) = (self.arrival, self.referenced);
        stream.classifier = Classifier::new(codec, self.rewrites != 0, self.extension_id);
        stream.resume(self.ssrc, self.last_sequence, codec);
        Some(stream)
    }
}

impl OldGate {
    /// The gate in the present layout.
    pub fn upgraded(&self) -> Gate {
        let upgraded = |old: OldRenumbering| match old.started {
            0 => Renumbering::zeroed(),
            _ => Renumbering::resumed(old.newest, old.offset, old.skipped),
        };
        let mut gate =
            Gate::resumed(Numbering::new(upgraded(self.sequence), upgraded(self.picture_id)));
        (gate.passed, gate.thinned) = (self.passed, self.thinned);
        gate
    }
}
