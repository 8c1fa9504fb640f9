//! The kinds of video that weir reads in MPEG-TS.

use bytemuck::{Pod, Zeroable};

/// The standard by which the video in MPEG-TS is coded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Standard(u8);

impl Standard {
    /// Stands for video whose standard is not known.
    pub(crate) const UNKNOWN: Self = Self(0);
    /// MPEG-2 video, or MPEG-1.
    pub const MPEG2: Self = Self(1);
    /// H.264, also called AVC.
    pub const H264: Self = Self(2);
    /// H.265, also called HEVC.
    pub const H265: Self = Self(3);

    /// The standard's name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::MPEG2 => "mpeg2",
            Self::H264 => "h264",
            Self::H265 => "h265",
            _ => "unknown",
        }
    }

    /// The standard in which a picture can begin with the byte `first` after its start code.
    ///
    /// It is known for delimiters and sequence headers, and so at the latest at a key frame. That lets
    /// the data plane follow a video from its first picture, before the controller has read the tables.
    #[inline(always)]
    pub(super) fn of_first_unit(first: u8) -> Self {
        match first {
            // These are a sequence header and a GOP header.
            0xb3 | 0xb8 => Self::MPEG2,
            // These are a delimiter, and a sequence parameter set of each importance.
            0x09 | 0x27 | 0x47 | 0x67 => Self::H264,
            // These are a delimiter and a video parameter set.
            0x46 | 0x40 => Self::H265,
            _ => Self::UNKNOWN,
        }
    }
}
