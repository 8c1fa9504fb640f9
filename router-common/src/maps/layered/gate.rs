//! The state of gates. A gate is one stream at one output, where each of its frames passes or is
//! dropped.

use bytemuck::{Pod, Zeroable};

use super::frame_verdict::FrameVerdict;
use super::layer::Layer;
use super::track::{FrameId, TRACKS};
use crate::maps::{Counter, Slot};
use crate::units::{Rate, Time};

/// The data plane's state of one stream at one output.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Gate {
    /// The packets that have passed the gate.
    pub passed: Counter,
    /// The packets that the gate has dropped, for whatever reason.
    pub thinned: Counter,
    /// The part of `thinned` that was in the tails of GOPs which were cut short.
    pub cut: Counter,
    pub(crate) budget_use: BudgetUse,
    /// What the gate knows of the RTP source in each of the stream's tracks.
    pub(crate) sources: [SourceState; TRACKS],
}

/// What one stream has used of its budget at one output.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct BudgetUse {
    /// When all that has passed would have left, had it been sent at the budget's rate.
    pub(crate) paid_until: Time,
    /// The budget's rate when `paid_until` was last worked out.
    pub(crate) rate: Rate,
    /// How many bytes had passed the gate when `paid_until` was last worked out.
    pub(crate) counted: u64,
    /// The time for which the stream has last reserved room in the link's queue. It tells its own
    /// reservation from another stream's.
    pub(crate) reserved_at: Time,
}

/// What a gate knows of one RTP source. It is forgotten when another source takes that source's
/// track.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct SourceState {
    pub(crate) numbering: Numbering,
    pub(crate) filter: FrameFilter,
    /// The generation that the track had when this state was started.
    pub(crate) generation: u64,
}

/// What a gate's verdicts on the earlier frames of one RTP source mean for its next frame.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct FrameFilter {
    /// The verdicts on the last few frames, by [`FrameId::index`].
    pub(crate) entries: [JudgedFrame; FrameId::KEPT],
    /// The RTP timestamp of the last key frame that has passed.
    pub(crate) key_timestamp: u32,
    /// The [bits](super::Layer::bit) of the upper layers that cannot be decoded, because a frame
    /// that they depend on has been dropped.
    pub(crate) broken: u8,
    /// What [`super::Limit::share`] has accrued towards the next frame of the partly forwarded
    /// layer. That frame passes when this overflows.
    pub(crate) credit: u8,
    /// Non-zero from a cut until the next key frame that passes.
    pub(crate) is_cut: u8,
    /// Non-zero from the key frame that ends a cut, if its GOP is open, until its leading pictures
    /// are over.
    pub(crate) drops_leading: u8,
    /// What the link has probably dropped of the current GOP.
    pub(crate) overflow: Overflow,
    padding: [u8; 7],
}

/// The verdict that one of the last few frames has been given.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct JudgedFrame {
    pub(crate) frame: FrameId,
    pub(crate) verdict: FrameVerdict,
}

/// Which frames of a GOP have had a packet that found the link's queue full: none, only the key
/// frame, or a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Overflow(pub(crate) u8);

/// What a gate has left out of the numbers of one RTP source, so that it can close the gaps.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Numbering {
    pub(crate) sequence: Renumbering,
    pub(crate) picture_id: Renumbering,
    /// The frame of the newest packet, if that frame is being dropped; otherwise zero.
    pub(crate) dropped_frame: FrameId,
    /// Non-zero if more packets of the newest packet's frame are sure to follow.
    pub(crate) is_unfinished: u8,
    /// Non-zero once the source has been protected by forward error correction.
    pub(crate) has_fec: u8,
    /// Non-zero if the last packet of an H.265 CRA picture has been rewritten to that of a BLA
    /// picture.
    pub(crate) has_spliced: u8,
    /// The sequence number that the last packet of a CRA picture came with.
    pub(crate) last_spliced: u16,
    pub(crate) order: PictureOrder,
    pub(crate) padding: [u8; 6],
}

/// A mapping from a wrapping counter to one that leaves out the numbers of dropped packets.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Renumbering {
    /// Bit n is set if the number that lies n before `newest` was skipped.
    pub(crate) skipped: u64,
    /// The highest number that has come.
    pub(crate) newest: u16,
    /// How many numbers up to `newest` were skipped.
    pub(crate) offset: u16,
    /// How far the newest number that was kept lies before `newest`, up to the 64 that `skipped`
    /// covers.
    pub(crate) since_kept: u16,
    /// Non-zero once a number has come.
    pub(crate) started: u16,
}

/// How one gate shifts the H.264 picture order counts of one source. The counts are kept in the top
/// bits of a word, so that they wrap as the field in the slice header does.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct PictureOrder {
    /// What is added to each picture's count.
    pub(crate) shift: u16,
    /// The count that the last referenced picture has left with.
    pub(crate) last: u16,
}

/// What has become of the first IP fragment of a datagram at one output. If another datagram takes
/// this entry, the later fragments pass.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct FragmentVerdict {
    /// A hash of the datagram's addresses and identification.
    pub(crate) name: u64,
    pub(crate) time: Time,
    pub(crate) slot: Slot,
    pub(crate) layer: Layer,
    pub(crate) verdict: FrameVerdict,
    padding: [u8; 5],
}
