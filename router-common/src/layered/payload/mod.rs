//! Reading RTP payloads: what one packet holds, in terms that all codecs share.
//!
//! Nothing here keeps state between packets.

mod bits;
mod buffer;
mod content;
pub(super) mod fec;
mod h264;
mod h265;
mod marking;
mod nal;
mod rbsp;
mod sei;
mod vp8;
mod vp9;

use bytemuck::{Pod, Zeroable};

use self::buffer::Buffer;
pub(super) use self::content::{Content, Syntax, Traits};
pub(super) use self::h264::{Field, find_order_field};
use self::rbsp::Rbsp;
pub(super) use self::vp8::LONG_PICTURE_ID;
use super::classifier::{Codec, Codecs};
use crate::packet::{Packet, Window};
use crate::rtp::Header;
use crate::verifier::verified_apart;

/// Reads one packet. It lies in a map, since BPF loops may change nothing on the stack.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Reader {
    /// What has been found so far.
    pub(super) content: Content,
    /// Where in the payload the next NAL unit starts.
    next_unit: u32,
    /// The codec that the packet is read as; before that, all that it may be read as.
    pub(super) codec: Codecs,
    /// Non-zero if it has a frame marking.
    has_marks: u8,
    /// The first byte of that.
    marks: u8,
    /// Non-zero if more than the first bytes of its payload are read.
    needs_all: u8,
    /// The body of its sequence parameter set.
    sps: Rbsp,
    /// That of any other unit.
    rbsp: Rbsp,
    pub(super) payload: Buffer,
}

impl Reader {
    /// Takes the frame marking of a packet, which has this extension ID.
    #[inline(always)]
    pub(super) fn copy_marks<P: Packet + ?Sized>(
        &mut self,
        rtp: &Window<'_, P>,
        header: &Header,
        id: u8,
    ) {
        let marks = header.extension(rtp, id);
        (self.has_marks, [self.marks]) = (marks.is_some().into(), marks.unwrap_or_default());
    }

    /// Copies what is read of a `payload` that may be of these codecs.
    #[inline(always)]
    pub(super) fn copy<P: Packet + ?Sized>(&mut self, payload: &Window<'_, P>, codecs: Codecs) {
        self.payload.copy_head(payload);
        self.codec = codecs;
        check_for_more(self);
        if self.needs_all != 0 {
            self.payload.copy_all(payload);
        }
    }

    /// Reads the packet's headers as those of [`Self::codec`].
    #[inline(always)]
    pub(super) fn read(&mut self, has_marker: bool) {
        self.content = Content::zeroed();
        match self.codec.only() {
            Some(Codec::H264 | Codec::H265) => nal::read_units(self),
            Some(Codec::Vp8) => vp8::read_vp8(&mut self.content, &self.payload),
            Some(Codec::Vp9) => vp9::read_vp9(&mut self.content, &self.payload),
            Some(Codec::FrameMarking) if self.has_marks != 0 => {
                marking::read(&mut self.content, self.marks, has_marker);
            }
            Some(Codec::FrameMarking) | None => self.content.traits = Traits::INVALID,
        }
    }

    /// Goes on to read the parameter sets and SEI in a packet whose headers have been read.
    #[inline(always)]
    pub(super) fn read_bodies(&mut self) {
        if self.content.traits.intersects(Traits::PARAMETERS | Traits::SEI) {
            nal::read_bodies(self);
        }
    }

    #[inline(always)]
    fn is_h265(&self) -> bool {
        self.codec == Codec::H265.into()
    }
}

verified_apart! {
    /// Finds out from a payload's first bytes whether any of the reader's codecs reads on.
    fn check_for_more(reader: &mut Reader) {
        let (first, codecs) = (reader.payload.bytes_from(0), reader.codec);
        let needs_all = |codec: Codec| !codecs.and(codec.into()).is_empty() && nal::needs_all(first, codec == Codec::H265);
        reader.needs_all = (needs_all(Codec::H264) || needs_all(Codec::H265)).into();
    }
}
