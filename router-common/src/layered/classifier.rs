//! The choice of how a stream's layers are found.

use bytemuck::{Pod, Zeroable};

use super::content::Content;
use super::{h264, h265, marking, vp8, vp9};
use crate::packet::{Packet, Window};
use crate::rtp::Header;

/// A way to find layers in RTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Codec {
    /// RFC 6184.
    H264 = 1,
    /// RFC 7798.
    H265,
    /// RFC 7741.
    Vp8,
    /// RFC 9628.
    Vp9,
    /// The header extension of RFC 9626, for any codec.
    FrameMarking,
}

impl Codec {
    /// Every codec.
    pub const ALL: [Self; 5] = [Self::H264, Self::H265, Self::Vp8, Self::Vp9, Self::FrameMarking];

    /// Its name in the config.
    pub fn name(self) -> &'static str {
        match self {
            Self::H264 => "h264",
            Self::H265 => "h265",
            Self::Vp8 => "vp8",
            Self::Vp9 => "vp9",
            Self::FrameMarking => "frame-marking",
        }
    }
}

/// A codec with its options.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Classifier {
    codec: u8,
    rewrites: u8,
    extension_id: u8,
    padding: u8,
}

impl Classifier {
    /// For traffic that has no layers.
    pub const NONE: Self = Self { codec: 0, rewrites: 0, extension_id: 0, padding: 0 };
    /// The ID of the frame marking extension, unless the sender's SDP says otherwise.
    pub const DEFAULT_EXTENSION_ID: u8 = 1;

    /// Reads `codec`. Without `rewrites`, packets are dropped or sent on as they came.
    pub fn new(codec: Codec, rewrites: bool, extension_id: u8) -> Self {
        Self { codec: codec as u8, rewrites: rewrites.into(), extension_id, padding: 0 }
    }

    /// The codec it reads.
    #[inline(always)]
    pub fn codec(self) -> Option<Codec> {
        Some(match self.codec {
            1 => Codec::H264,
            2 => Codec::H265,
            3 => Codec::Vp8,
            4 => Codec::Vp9,
            5 => Codec::FrameMarking,
            _ => return None,
        })
    }

    /// Whether packets are renumbered and marked.
    #[inline(always)]
    pub fn rewrites(self) -> bool {
        self.rewrites != 0
    }

    /// What an RTP packet holds, and where its PictureID lies if it has one to rewrite.
    #[inline(always)]
    pub(super) fn read<P: Packet + ?Sized>(
        self,
        rtp: &Window<'_, P>,
        header: &Header,
        top_sublayer: &mut u8,
    ) -> (Content, u16) {
        let (Some(payload), Some(codec)) = (header.payload(rtp), self.codec()) else {
            return (Content::NEEDED, 0);
        };
        let mut picture_id = 0;
        let content = match codec {
            Codec::H264 => h264::read(&payload),
            Codec::H265 => h265::read(&payload, top_sublayer),
            Codec::Vp8 => vp8::read(&payload).map(|(content, offset)| {
                picture_id = offset.map_or(0, |at| (payload.start - rtp.start + at) as u16);
                content
            }),
            Codec::Vp9 => vp9::read(&payload),
            Codec::FrameMarking => marking::read(rtp, header, self.extension_id),
        };
        (content.unwrap_or(Content::NEEDED), picture_id)
    }
}
