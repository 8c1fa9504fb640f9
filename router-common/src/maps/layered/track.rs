//! The state of one RTP source that sends video: its latest frames, its GOPs and its parameter
//! sets.
//!
//! A GOP, or group of pictures, is a key frame and all frames up to the next one.

use bytemuck::{Pod, Zeroable};

use super::layer::Layer;
use super::recent::Recent;
use crate::units::Time;
use crate::verifier;
use crate::wire::video::{Field, Flags, Syntax};

/// How many RTP sources (SSRCs) of one stream are thinned at a time. Each has a track; any further
/// ones go whole.
pub(crate) const TRACKS: usize = 2;

/// The data plane's state of one RTP source (SSRC) that is known to send video, or of one video in
/// MPEG-TS.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Track {
    /// When the source's last packet came; zero if the track is not in use.
    pub(crate) last_seen: Time,
    /// Until when all of the source's frames count as base layer and are not cut, because they cannot be
    /// dropped one by one. In RTP, that is when offload bundles several of them in one packet.
    pub(crate) whole_until: Time,
    pub(crate) frames: Frames,
    pub(crate) gops: Gops,
    pub(crate) parameters: Parameters,
    pub(crate) ssrc: u32,
    /// How many sources have had this track, so that a gate notices a new one.
    pub(crate) generation: u8,
    pub(crate) spreader: Spreader,
    /// The highest layer that a frame of the source has been in, or could have been dealt to.
    pub(crate) top: Layer,
    /// Non-zero once a picture has had several slices. One packet may hold more slices than can be
    /// rewritten, so such a source is not spliced after a cut.
    pub(crate) has_slices: u8,
}

/// The last few frames of one RTP source.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Frames {
    /// When the current frame began.
    pub(crate) began: Time,
    pub(crate) frames: [Frame; FrameId::KEPT],
    /// The ID of the frame that each recent RTP timestamp belongs to.
    pub(crate) ids: Recent,
    /// The RTP timestamp of the newest packet of video.
    pub(crate) timestamp: u32,
    /// The second field of the current interlaced frame, while that field is still to come.
    pub(crate) awaited: Field,
    /// What the last sequence parameter set has said.
    pub(crate) syntax: Syntax,
    /// The highest sequence number so far.
    pub(crate) newest: u16,
    /// The sequence number of the last packet that had the marker bit.
    pub(crate) last_marked: u16,
    /// The fewest packets that any frame has had, up to 255; zero until two marker bits have come.
    pub(crate) fewest_packets: u8,
    /// Non-zero once a packet has had the marker bit.
    pub(crate) has_markers: u8,
    /// Non-zero if the newest packet of video had the marker bit.
    pub(crate) is_after_marker: u8,
    /// Non-zero once a frame other than a key frame has had packets ahead of its picture.
    pub(crate) has_preambles: u8,
    /// The frame of the newest packet of video.
    pub(crate) current: FrameId,
    /// The ID that the most recently begun frame was given.
    pub(crate) last_id: FrameId,
    padding: [u8; 6],
}

/// What is known of one frame.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Frame {
    /// The flags of the frame's first packet with picture data, and of the packets before that one.
    pub(crate) flags: Flags,
    /// The frame's layer; [`Layer::NONE`] until picture data has come.
    pub(crate) layer: Layer,
    padding: [u8; 3],
}

/// A number that tells a frame from the 127 before it. A frame's ID is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct FrameId(pub(crate) u8);

impl FrameId {
    /// How many frames are remembered, for the sake of packets that come late.
    pub(crate) const KEPT: usize = 8;

    /// The frame's index in an array of [`Self::KEPT`].
    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        verifier::index::<{ Self::KEPT }>(self.0)
    }
}

/// What has been seen of the GOPs of one RTP source, and the forecast that follows from it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Gops {
    pub(crate) forecast: Forecast,
    /// The length of the last GOP in nanoseconds.
    pub(crate) last_length: u64,
    /// How many bytes of the current frame have come.
    pub(crate) current_bytes: u32,
    /// The size of the last key frame in bytes.
    pub(crate) last_key_bytes: u32,
    /// The size of the largest recent base-layer frame that was no key frame, with a margin.
    pub(crate) peak_bytes: u32,
    /// How many base-layer frames other than key frames there have been, up to 255.
    pub(crate) frames_seen: u8,
    /// How many more key frames it takes to trust that the source will go on sending them.
    pub(crate) keys_to_trust: u8,
    padding: [u8; 2],
}

/// What to expect of the next frames of one RTP source. Sizes are in bytes, and include a margin.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Forecast {
    /// When the last key frame came; zero before the first key frame.
    pub(crate) last_key: Time,
    /// The longer of the last two GOPs in nanoseconds; zero before the second key frame.
    pub(crate) period: u64,
    /// Until when another key frame can be counted on.
    pub(crate) trusted_until: Time,
    /// When the source's rate will have shown in what the controller measures.
    pub(crate) measured_at: Time,
    /// The largest size that a key frame is likely to have.
    pub(crate) key_bytes: u32,
    /// The largest size that a base-layer frame other than a key frame is likely to have.
    pub(crate) frame_bytes: u32,
}

/// The parameter sets that one RTP source has sent lately, each known by a hash: its fingerprint.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Parameters {
    pub(crate) fingerprints: Recent,
    /// The fingerprint of the last packet that had parameter sets.
    pub(crate) last: u32,
    /// The flags that were found for the last packet with parameter sets. Further copies of that
    /// packet get the same.
    pub(crate) last_flags: Flags,
    /// The sequence number of the last packet with parameter sets.
    pub(crate) last_sequence: u16,
    /// How many frames in a row have had parameter sets.
    pub(crate) frames_in_a_row: u8,
    padding: u8,
}

/// A count of the unreferenced frames of one RTP source, by which they are dealt over layers.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Spreader(pub(crate) u8);
