//! The result of classifying a packet of video.

use bytemuck::{Pod, Zeroable};

use super::layer::Layer;
use super::track::FrameId;
use crate::wire::video::Flags;

/// What classification has found out about a packet.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Class {
    /// The flags of the packet itself.
    pub(crate) packet: Flags,
    /// The flags of the packet's frame, as far as they are known.
    pub(crate) frame: Flags,
    /// Where in the RTP packet [`crate::maps::Numbers::inner`] lies; zero if the packet has no such word.
    pub(crate) inner_at: u16,
    /// The layer of the packet's frame, or the base layer while that is unknown. It is
    /// [`Layer::NONE`] if no gate is to see the packet.
    pub(crate) layer: Layer,
    /// The highest layer that a frame of the packet's source can be in.
    pub(crate) top: Layer,
    pub(crate) frame_id: FrameId,
    /// The index of the track that follows the packet's source.
    pub(crate) track: u8,
    /// The generation of the track that follows the packet's source.
    pub(crate) generation: u8,
    /// For a packet that is surely the first of its frame, the fewest packets that a frame of its
    /// source has had; otherwise zero.
    pub(crate) fewest_packets: u8,
}
