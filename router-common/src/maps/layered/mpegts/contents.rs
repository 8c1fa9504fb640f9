//! What one datagram of MPEG-TS has been found to hold, which is all that a gate needs to know of it.

use bitflags::bitflags;
use bytemuck::{Pod, Zeroable};

use crate::maps::layered::{Class, Forecast, Layer};
use crate::units::Rate;
use crate::wire::mpegts::SLOTS;
use crate::wire::video::OrderField;

/// The TS packets of one datagram, classified.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Contents {
    /// A hash of the datagram, by which a further copy of it is known.
    pub(crate) digest: u64,
    pub(crate) surroundings: Surroundings,
    /// The union of the marks of all packets.
    pub(crate) marks: Marks,
    /// How many times the sender has been started, so that a gate notices a restart.
    pub(crate) epoch: u8,
    padding: [u8; 5],
    pub(crate) roles: [Role; SLOTS],
    /// The picture that each packet starts or revises.
    pub(crate) pictures: [Picture; SLOTS],
}

/// What besides its own size decides whether a picture fits a queue. In RTP video, all of it is zero.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Surroundings {
    /// The rate of what always passes: sound, subtitles, tables and PCRs.
    pub(crate) side_rate: Rate,
    /// The highest rate at which pictures arrive; zero if each comes all at once.
    pub(crate) pace: Rate,
    /// The most bytes that come at once of what always passes.
    pub(crate) side_burst: u32,
    /// The bytes that are still to come of other programs' pictures that the gate has let start.
    pub(crate) pending: u32,
}

/// What is true of a TS packet. A packet without any mark always passes as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Marks(u16);

bitflags! {
    impl Marks: u16 {
        /// The packet is a null packet that may be dropped.
        const NULL = 1;
        /// The packet has the PID of a video that is being followed.
        const VIDEO = 1 << 1;
        /// The packet has a payload, which belongs to the video's current picture.
        const PAYLOAD = 1 << 2;
        /// The packet's continuity counter has advanced, as it does in all but a duplicate.
        const ADVANCES = 1 << 3;
        /// The packet has a PCR or a discontinuity flag, which must reach the receiver.
        const TIMING = 1 << 4;
        /// A picture starts with the packet.
        const STARTS = 1 << 5;
        /// The packet holds the first slice of a picture that has started in an earlier datagram.
        const REVISES = 1 << 6;
        /// The packet is stuffed, so its picture ends with it.
        const ENDS = 1 << 7;
        /// The packet cannot be read, so it passes, and so does what follows it.
        const UNREADABLE = 1 << 8;
        /// The packet holds part of a table that the controller is to read.
        const TABLE = 1 << 9;
        /// The time stamps leave room for a lost picture before the one that starts with the packet.
        const MAY_FOLLOW_LOST = 1 << 10;
    }
}

impl Marks {
    /// These marks if `condition` holds, and otherwise none, without a branch for the verifier to follow.
    #[inline(always)]
    pub(crate) fn when(self, condition: bool) -> Self {
        Self(self.0 & crate::verifier::mask(condition) as u16)
    }
}

/// The part that one TS packet plays in its multiplex.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub(crate) struct Role {
    pub(crate) marks: Marks,
    /// The index of the packet's video.
    pub(crate) video: u8,
    /// The generation of the track of the packet's video.
    pub(crate) generation: u8,
    pub(crate) layer: Layer,
    /// For video, the packet's continuity counter.
    pub(crate) counter: u8,
    /// For video, the packet's PID.
    pub(crate) pid: u16,
}

/// What a gate needs to know to judge a picture.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Picture {
    pub(crate) forecast: Forecast,
    /// The highest rate at which the video's pictures arrive; zero if that is not known.
    pub(crate) pace: Rate,
    pub(crate) class: Class,
    /// The low 32 bits of the time at which the picture is shown.
    pub(crate) timestamp: u32,
    /// Where the picture order count of H.264 lies in `word`.
    pub(crate) order_field: OrderField,
    /// The word of the picture's first slice that tells a decoder of a cut, if it has one.
    pub(crate) word: u16,
    /// The bits of `word` that make a CRA picture of H.265 a BLA picture.
    pub(crate) splice_mask: u16,
    /// The index of the TS packet that holds `word`.
    pub(crate) word_packet: u8,
    /// Where in its TS packet `word` lies.
    pub(crate) word_at: u8,
    padding: [u8; 2],
}
