//! The map entries of `quality`: what each video flow has offered to each output.

use bytemuck::{Pod, Zeroable};

use crate::units::Time;

/// The length of the RTP header extension element in which a sender describes its picture quality
/// (docs/wire.md).
pub const EXTENSION: usize = 16;

/// The data plane's state of one `[[quality]]` flow at one output. A NIC hands one flow to one CPU,
/// which alone writes this.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Account {
    /// When the flow's last packet came.
    pub last_seen: Time,
    /// How many bytes the flow has offered to the link, the link's overhead included.
    pub offered: u64,
    /// The part of `offered` that was beyond the flow's share of the link, and was dropped.
    pub policed: u64,
    /// How many packets have had the bit [`crate::quality::STABLE`]. It is a count, so that no
    /// state hides between two readings.
    pub stable: u64,
    /// How many packets have had the bit [`crate::quality::CONGESTED`].
    pub congested: u64,
    /// When all that has passed would have left, had it been sent at the rate of the flow's share.
    pub(crate) paid_until: Time,
    /// The flow's latest header extension element; all zero if it has had none.
    pub extension: [u8; EXTENSION],
    /// The UDP port that the flow comes from.
    pub source_port: u16,
    /// The most that the flow may have of the link, in percent.
    pub share: u8,
    padding: [u8; 5],
}
