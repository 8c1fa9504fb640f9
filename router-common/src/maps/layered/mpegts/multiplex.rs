//! The state of a multiplex as it arrives, whichever outputs it has.

use bytemuck::{Pod, Zeroable};

use super::contents::Contents;
use super::findings::Findings;
use super::video_pids::VIDEOS;
use crate::maps::Outputs;
use crate::maps::layered::{Layer, Track};
use crate::units::{Rate, Time};
use crate::wire::video::Scanner;

/// How many PIDs of tables are told apart. PIDs that share an entry only cost the controller more work.
pub(crate) const TABLE_PIDS: usize = 64;

/// The data plane's state of one stream of MPEG-TS. A NIC hands one stream to one CPU, which alone
/// writes this.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Multiplex {
    pub(crate) findings: Findings,
    /// The outputs that have had a copy of the last datagram.
    pub(crate) served: Outputs,
    /// The RTP source that is being followed; zero in bare UDP.
    pub(crate) ssrc: u32,
    /// The RTP sequence number of the last datagram; zero in bare UDP.
    pub(crate) sequence: u16,
    padding: u16,
    /// The PID of each of `videos`; zero for an entry that is not in use.
    pub(crate) pids: [u16; VIDEOS],
    pub(crate) side: SideTraffic,
    /// What the last datagram held. Under TC each copy of a datagram is classified, and all but the
    /// first are given this.
    pub(crate) last: Contents,
    pub(crate) tables: TableWatch,
    pub(crate) videos: [Video; VIDEOS],
}

/// A meter for what always passes beside the video: sound, subtitles, tables and PCRs.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct SideTraffic {
    /// The rate over the last whole period.
    pub(crate) rate: Rate,
    /// When the present period of measuring the rate began.
    pub(crate) period_start: Time,
    /// When the present burst began.
    pub(crate) burst_start: Time,
    pub(crate) period_bytes: u32,
    pub(crate) burst_bytes: u32,
    /// The size of the largest recent burst.
    pub(crate) largest_burst: u32,
    padding: u32,
}

/// Which tables the controller has been shown.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct TableWatch {
    /// When the present round began. In each round, every table is shown again.
    pub(crate) round_start: Time,
    /// The number of the present round.
    pub(crate) round: u32,
    /// How many TS packets have been shown in the present round.
    pub(crate) shown: u32,
    pub(crate) pids: [TablePid; TABLE_PIDS],
}

/// The last section that has started under one PID.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct TablePid {
    /// A hash of the section's first TS packet and of the round.
    pub(crate) digest: u32,
    pub(crate) pid: u16,
    /// Non-zero if the controller has been shown the section's start, and so needs the rest.
    pub(crate) is_shown: u16,
}

/// How far the current PES packet of a video has been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Phase(u8);

impl Phase {
    /// Nothing more is read until the next PES packet.
    pub(crate) const DONE: Self = Self(0);
    /// The PES packet has started in the datagram in hand, and its first slice is being looked for.
    pub(crate) const STARTED: Self = Self(1);
    /// The picture has had to be classified without its first slice, which is still being looked for.
    pub(crate) const GUESSED: Self = Self(2);
    /// The picture is known, and the rest of the PES packet is checked for further pictures.
    pub(crate) const CHECKING: Self = Self(3);
}

/// The largest sizes in bytes that a video's B pictures are likely to have. A size is zero until such a
/// picture has come.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct BPictures {
    pub(crate) referenced_bytes: u32,
    pub(crate) unreferenced_bytes: u32,
    /// One if the current picture is shown before one that has been sent already, and otherwise zero.
    pub(crate) is_current_reordered: u32,
    padding: u32,
}

/// The state of one PID of video.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Video {
    /// The hash of the last TS packet with a payload, by which a duplicate is known.
    pub(crate) digest: u64,
    /// When the current picture started.
    pub(crate) picture_start: Time,
    /// The highest rate at which recent large pictures have arrived; zero if that is not known.
    pub(crate) pace: Rate,
    /// The bytes of the current PES packet that the track has not been told of yet.
    pub(crate) bytes: u32,
    /// The time stamp of the current picture.
    pub(crate) timestamp: u32,
    /// The latest time stamp of any recent picture.
    pub(crate) latest_timestamp: u32,
    /// How many bytes of the PES header are still to come.
    pub(crate) header_left: u16,
    /// The continuity counter of the last TS packet with a payload.
    pub(crate) counter: u8,
    pub(crate) phase: Phase,
    /// The index of the TS packet with which the current picture has started, or has been revised, in
    /// the datagram in hand.
    pub(crate) start_index: u8,
    /// The layer of the current picture.
    pub(crate) layer: Layer,
    /// Non-zero if the current picture's first TS packet has the random access indicator.
    pub(crate) is_random_access: u8,
    /// Non-zero if the last picture with the random access indicator was an intra picture.
    pub(crate) marks_keys: u8,
    /// Non-zero if the last picture with the random access indicator was a predicted picture.
    pub(crate) marks_others: u8,
    /// Non-zero if the time stamps leave room for a lost picture before the current one.
    pub(crate) may_follow_lost: u8,
    padding: [u8; 2],
    /// The decoding time stamp of the current picture.
    pub(crate) decoding_time: u32,
    /// About the shortest recent step from one decoding time stamp to the next; zero before the first.
    pub(crate) picture_period: u32,
    pub(crate) b_pictures: BPictures,
    pub(crate) track: Track,
    pub(crate) scanner: Scanner,
}
