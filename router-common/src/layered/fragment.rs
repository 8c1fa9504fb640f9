//! RTP packets that come in IP fragments, as those of ffmpeg do in IPv6.
//!
//! Only the first fragment tells what a packet holds, so the others share its fate. Left to themselves,
//! they would waste the link and fill the receivers' reassembly queues.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::Layer;
use super::admission::Verdict;
use super::piece::Piece;
use crate::counter::Reason;
use crate::datagram::Datagram;
use crate::interface::Slot;
use crate::packet::Packet;
use crate::tables::{FATES, State};
use crate::units::Time;

/// A packet's fragments come within this time, and no sender uses an identification again so soon.
const SPREAD: Duration = Duration::from_millis(100);

/// Which part of its datagram a frame holds.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Fragment {
    /// A hash of the datagram's addresses and identification.
    name: u64,
    /// In a first fragment, about how many bytes the frames of the others have.
    pub(super) later_bytes: u32,
    part: u32,
}

impl Fragment {
    pub(super) const WHOLE: Self = Self { name: 0, later_bytes: 0, part: 0 };
    const FIRST: u32 = 1;
    const LATER: u32 = 2;

    #[inline(always)]
    pub(super) fn of<P: Packet + ?Sized>(packet: &P, datagram: &Datagram) -> Option<Self> {
        let identification = datagram.fragment_identification(packet)?;
        let addresses = u32::from(datagram.source.sum()) << 16 ^ datagram.destination.last_word();
        let name = u64::from(addresses) << 32 | u64::from(identification);
        Some(match datagram.later_fragments_size(packet) {
            Some(later_bytes) => Self { name, later_bytes, part: Self::FIRST },
            None => Self { name, later_bytes: 0, part: Self::LATER },
        })
    }

    #[inline(always)]
    pub(super) fn is_first(&self) -> bool {
        self.part == Self::FIRST
    }

    #[inline(always)]
    pub(super) fn is_later(&self) -> bool {
        self.part == Self::LATER
    }

    /// Where its fate at `slot` is kept. The fates of one datagram at all outputs lie side by side.
    #[inline(always)]
    fn place(&self, slot: Slot) -> u32 {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        ((self.name.wrapping_mul(GOLDEN_RATIO) >> 48) as u32 + u32::from(slot.0)) % FATES
    }
}

/// What has become of a first fragment at one output. If another takes its place, the later fragments pass.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Fate {
    name: u64,
    time: Time,
    slot: Slot,
    layer: Layer,
    verdict: Verdict,
    padding: [u8; 5],
}

/// Keeps the verdict that the gate of `slot` has given a first fragment.
#[inline(always)]
pub(super) fn remember(piece: &Piece, slot: Slot, state: &mut impl State) {
    if let Some(fate) = state.fate(piece.fragment.place(slot)) {
        (fate.name, fate.time, fate.slot) = (piece.fragment.name, piece.now, slot);
        (fate.layer, fate.verdict) = (piece.label.layer, piece.verdict);
    }
}

/// The verdict on a later fragment at `slot`. It gets the layer of the first, if that was video.
#[inline(always)]
pub(crate) fn follow(piece: &mut Piece, slot: Slot, state: &mut impl State) -> Result<(), Reason> {
    piece.label.layer = Layer::NONE;
    let Some(fate) = state.fate(piece.fragment.place(slot)) else { return Ok(()) };
    let is_its_own = (fate.name == piece.fragment.name) & (fate.slot == slot);
    if !is_its_own || piece.now.is_past(fate.time, SPREAD) {
        return Ok(());
    }
    piece.label.layer = fate.layer;
    fate.verdict.result()
}
