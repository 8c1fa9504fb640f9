//! What the controller needs to know of a multiplex.

use bytemuck::{Pod, Zeroable};

use crate::units::Time;

/// What the data plane has lately found in a multiplex. Each finding holds until a time.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Findings {
    /// When the last datagram of MPEG-TS came; zero if none has.
    pub(crate) last_seen: Time,
    /// Until when the multiplex goes whole, because its datagrams have had `flaw`.
    pub(crate) flawed_until: Time,
    /// Until when a video counts as being read.
    pub(crate) readable_until: Time,
    /// Until when a video counts as having key frames to resume at.
    pub(crate) cuttable_until: Time,
    /// Until when a video counts as using intra refresh.
    pub(crate) refreshing_until: Time,
    /// Until when a video counts as scrambled.
    pub(crate) scrambled_until: Time,
    /// Until when a video counts as having pictures that do not each start a PES packet.
    pub(crate) unaligned_until: Time,
    /// The length in nanoseconds of the GOPs of the video with the largest key frames.
    pub(crate) gop: u64,
    /// The size in bytes of the last key frame of the video with the largest key frames.
    pub(crate) key_bytes: u32,
    /// The room in bytes that the largest key frames need in a queue.
    pub(crate) burst: u32,
    /// The index of the video with the largest key frames.
    pub(crate) largest: u8,
    /// The number of the last [`crate::wire::mpegts::Flaw`] in a datagram.
    pub(crate) flaw: u8,
    /// Non-zero once the controller has read the tables.
    pub(crate) has_tables: u8,
    padding: [u8; 5],
}
