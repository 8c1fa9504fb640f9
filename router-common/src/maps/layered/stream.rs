//! The state of a stream as it arrives, whichever outputs it has.

use bytemuck::{Pod, Zeroable};

use super::classifier::Classifier;
use super::layer::Layer;
use super::mpegts::Findings;
use super::track::{TRACKS, Track};
use crate::maps::{RecentOutputs, Slot};
use crate::units::Time;
use crate::wire::video::Codecs;

/// How many pairs of an RTP source and a payload type that have no track are examined for video at
/// a time.
pub(crate) const CANDIDATES: usize = 4;

/// The data plane's state of one stream. A NIC hands one stream to one CPU, so only the counts
/// are changed atomically.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Stream {
    /// The bytes that have arrived in each layer.
    pub bytes: [u64; Layer::COUNT],
    /// When the stream's last packet came.
    pub last_seen: Time,
    /// When `routed` and `cut` last forgot their older outputs.
    pub(crate) aged: Time,
    /// The interfaces that the stream has lately been routed to.
    pub(crate) routed: RecentOutputs,
    /// The outputs at which the stream has lately been cut.
    pub(crate) cut: RecentOutputs,
    /// What the data plane has found in the stream, if that is MPEG-TS.
    pub(crate) mpegts: Findings,
    pub(crate) tracks: [Track; TRACKS],
    /// What the packets have shown of their codec: first for the payload type of each track, and
    /// then for each candidate.
    pub(crate) evidence: [Evidence; TRACKS + CANDIDATES],
    /// How the stream's layers are found.
    pub classifier: Classifier,
    /// How many candidates there have been. Each new one takes the place of the oldest.
    pub(crate) candidates: u8,
    /// The interface that the stream comes by.
    pub arrival: Slot,
    /// The [bits](Layer::bit) of the layers that have had frames which others depend on.
    pub referenced: u8,
    padding: u8,
}

/// What the packets of one RTP source and payload type have shown of their codec.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Evidence {
    pub(crate) ssrc: u32,
    /// The RTP timestamp of the last packet that was weighed.
    pub(crate) timestamp: u32,
    /// The sequence number of the last packet that was weighed.
    pub(crate) sequence: u16,
    pub(crate) payload_type: u8,
    /// The codec that has been recognised; empty while there is none.
    pub(crate) recognised: Codecs,
    /// How well the packets have matched each codec, by the codec's number.
    pub(crate) scores: [i8; Codecs::CAPACITY],
    pub(crate) padding: u32,
}
