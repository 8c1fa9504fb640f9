//! The state of a multiplex at one output.

use bytemuck::{Pod, Zeroable};

use super::video_pids::VIDEOS;
use crate::maps::layered::{BudgetUse, FrameFilter, FrameVerdict, PictureOrder, Renumbering};
use crate::units::Time;
use crate::wire::mpegts::{PacketEdit, SLOTS};
use crate::wire::video::Flags;

/// The data plane's state of one stream of MPEG-TS at one output. Its counts are in the
/// [`Gate`](crate::maps::layered::Gate) with the same key.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct MultiplexGate {
    /// How many bytes have passed.
    pub(crate) passed: u64,
    pub(crate) budget_use: BudgetUse,
    pub(crate) sequence: Renumbering,
    /// The hash of the last datagram.
    pub(crate) digest: u64,
    /// The edits that the last datagram was given. A duplicate of it gets the same.
    pub(crate) edits: [PacketEdit; SLOTS],
    /// The [epoch](super::Contents::epoch) of the multiplex that this state belongs to.
    pub(crate) epoch: u64,
    pub(crate) videos: [VideoGate; VIDEOS],
}

/// What a gate knows of one video. It is forgotten when another video takes that video's entry.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct VideoGate {
    pub(crate) filter: FrameFilter,
    /// The time for which the video has last reserved room in the link's queue.
    pub(crate) reserved_at: Time,
    /// How many more bytes are expected of the current picture, if that passes.
    pub(crate) expected: u32,
    /// The flags of the current picture.
    pub(crate) flags: Flags,
    pub(crate) order: PictureOrder,
    /// The verdict on the current picture; none if that has started before the gate was there.
    pub(crate) verdict: FrameVerdict,
    /// How many TS packets the video has lost here, modulo 16.
    pub(crate) setback: u8,
    /// The generation that the video's track had when this state was started.
    pub(crate) generation: u8,
    /// The continuity counter that the video's last TS packet has come with.
    pub(crate) counter: u8,
    pub(crate) pid: u16,
    /// Non-zero if datagrams that will be repaired were missing while a picture was being dropped, and no TS
    /// packet of the video has come since.
    pub(crate) owes_setback: u8,
    /// Non-zero if such datagrams were missing, and no picture has started since.
    pub(crate) may_have_dropped_start: u8,
    padding: u32,
}
