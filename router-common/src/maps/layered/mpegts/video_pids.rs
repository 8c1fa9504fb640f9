//! What the controller has read in the tables of a multiplex.

use bytemuck::{Pod, Zeroable};

use crate::verifier::{self, opaque};
use crate::wire::mpegts::Standard;

/// How many videos of one multiplex are thinned. Any further ones go whole.
pub(crate) const VIDEOS: usize = 16;

/// Some PIDs of video, each with its standard. The data plane thins no PID that the controller has not
/// listed so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct VideoPids {
    /// The PIDs. An unused entry is zero, which is the PID of no video.
    pub(crate) pids: [u16; VIDEOS],
    standards: [Standard; VIDEOS],
}

impl VideoPids {
    /// The PIDs and their standards.
    pub fn iter(&self) -> impl Iterator<Item = (u16, Standard)> {
        self.pids.into_iter().zip(self.standards).filter(|&(pid, _)| pid != 0)
    }

    /// The standard of the video under `pid`; unknown if that PID is not listed.
    #[inline(always)]
    pub(crate) fn standard(&self, pid: u16) -> Standard {
        let index = position(&self.pids, pid);
        if index < VIDEOS {
            self.standards[verifier::index::<VIDEOS>(index)]
        } else {
            Standard::UNKNOWN
        }
    }
}

/// The index of `pid` in `pids`, or [`VIDEOS`] if it is not there.
#[inline(always)]
pub(crate) fn position(pids: &[u16; VIDEOS], pid: u16) -> usize {
    opaque(pids.iter().position(|&it| it == pid).unwrap_or(VIDEOS) as u64) as usize
}

impl FromIterator<(u16, Standard)> for VideoPids {
    /// Lists as many of `videos` as there is room for.
    fn from_iter<I: IntoIterator<Item = (u16, Standard)>>(videos: I) -> Self {
        let mut list = Self::zeroed();
        for (index, video) in (0..VIDEOS).zip(videos) {
            (list.pids[index], list.standards[index]) = video;
        }
        list
    }
}
