//! The history of a branch whose stream is both thinned and repaired: the form in which each of the latest
//! packets has left there.

use bytemuck::{Pod, Zeroable};

use super::key::BranchKey;
use crate::maps::Numbers;
use crate::maps::layered::mpegts::VIDEOS;

/// The key of a [`HistoryPage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct HistoryKey {
    /// The session and the output.
    pub branch: BranchKey,
    /// The page's place in the branch's ring of pages.
    pub(crate) page: u32,
}

/// A part of a branch's history. Each sequence number has its place in the ring of pages.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct HistoryPage {
    /// The form of each packet, at the place of the number that it has come with.
    pub(crate) forms: [Form; HistoryPage::PLACES],
    /// The number that each packet has come with, at the place of the number that it has left with.
    pub(crate) originals: [u16; HistoryPage::PLACES],
}

impl HistoryPage {
    pub(crate) const PLACES: usize = 16;
}

/// What a gate has made of one packet, or would have, had the packet come in its turn.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Form {
    /// The numbers that the packet leaves with.
    pub(crate) numbers: Numbers,
    /// The sequence number that the packet comes with.
    pub(crate) original: u16,
    /// For [`FormKind::RTP`], where [`Numbers::inner`] lies; for [`FormKind::MPEG_TS`], the count of TS
    /// packets.
    pub(crate) extent: u16,
    pub(crate) kind: FormKind,
    padding: [u8; 7],
    /// What else `kind` says that the form holds.
    pub(crate) details: Details,
}

/// Room for the edits of a datagram's TS packets, for a [`VideosAtGap`] or for a [`FramesAtGap`].
pub(crate) type Details = [u64; 8];

/// What a [`Form`] describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct FormKind(u8);

impl FormKind {
    /// A packet that has been left out, and has no number at the output.
    pub(crate) const DROPPED: Self = Self(0);
    /// A packet of RTP video that has passed.
    pub(crate) const RTP: Self = Self(1);
    /// A datagram of MPEG-TS that has passed. The details are the edits of its TS packets.
    pub(crate) const MPEG_TS: Self = Self(2);
    /// A packet of RTP video that has been lost above the router. The details are a [`FramesAtGap`].
    pub(crate) const RTP_GAP: Self = Self(3);
    /// A datagram of MPEG-TS that has been lost above the router. The details are a [`VideosAtGap`].
    pub(crate) const MPEG_TS_GAP: Self = Self(4);
}

/// What a gate was doing with each video of a multiplex, when it met a gap in the datagrams.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub(crate) struct VideosAtGap {
    pub(crate) pids: [u16; VIDEOS],
    /// Non-zero for a video whose picture was being dropped.
    pub(crate) is_dropped: [u8; VIDEOS],
    /// For such a video, the last continuity counter that has left. For any other, how far its counters
    /// were being set back.
    pub(crate) counters: [u8; VIDEOS],
}

/// What a gate has done with the frames of RTP video on both sides of a gap.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub(crate) struct FramesAtGap {
    pub(crate) before: FrameEdit,
    pub(crate) after: FrameEdit,
    /// What is done to a packet of any other frame.
    pub(crate) between: FrameEdit,
    pub(crate) padding: [u64; 5],
}

/// The word that a packet of one frame is given, if it turns up in a gap.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub(crate) struct FrameEdit {
    /// The frame's RTP timestamp.
    pub(crate) timestamp: u32,
    pub(crate) word: u16,
    /// Where in the payload `word` lies.
    pub(crate) at: u8,
    /// Zero if the packet is left as it is.
    pub(crate) is_written: u8,
}

/// How far a branch's history goes.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct HistoryHead {
    /// The highest sequence number that has met the gate.
    pub(crate) newest: u16,
    /// How much lower the numbers after `newest` leave than they come.
    pub(crate) shift: u16,
    /// How many numbers up to `newest` the history has recorded. It is zero until the gate first changes a
    /// packet, and all packets before that one have left as they came.
    pub(crate) length: u32,
    /// The edit for further packets of the frame of `newest`.
    pub(crate) frame: FrameEdit,
}
