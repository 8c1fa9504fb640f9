//! Reading a payload as one of the codecs: the choice of the parser, and of how much it needs.

use bytemuck::Zeroable;

use super::codec::{Codec, Codecs};
use super::content::{Flags, PayloadInfo};
use super::reader::PayloadReader;
use super::{marking, nal, vp8, vp9};
use crate::verifier::verified_apart;
use crate::wire::Packet;
use crate::wire::packet::Span;

impl PayloadReader {
    /// Copies as much of `payload` as any of `codecs` will read.
    #[inline(always)]
    pub(crate) fn copy<P: Packet + ?Sized>(&mut self, payload: &Span<'_, P>, codecs: Codecs) {
        self.payload.copy_head(payload);
        self.codec = codecs;
        check_for_more(self);
        if self.needs_all != 0 {
            self.payload.copy_all(payload);
        }
    }

    /// Reads the copied payload's headers as those of [`Self::codec`]. `has_marker` is the marker
    /// bit of the RTP header.
    #[inline(always)]
    pub(crate) fn read(&mut self, has_marker: bool) {
        self.content = PayloadInfo::zeroed();
        match self.codec.only() {
            Some(Codec::H264 | Codec::H265) => nal::read_units(self),
            Some(Codec::Vp8) => vp8::read_vp8(&mut self.content, &self.payload),
            Some(Codec::Vp9) => vp9::read_vp9(&mut self.content, &self.payload),
            Some(Codec::FrameMarking) if self.has_marks != 0 => {
                marking::read(&mut self.content, self.marks, has_marker);
            }
            Some(Codec::FrameMarking) | None => self.content.flags = Flags::INVALID,
        }
    }

    /// Reads a payload of `length` bytes that starts with `head`, if it is from the middle or the end of a
    /// picture's slice in `codec`, and holds nothing that a gate may rewrite. Only H.264 and H.265 say so.
    #[inline(always)]
    pub(crate) fn read_rest_of_slice(
        &mut self,
        head: [u8; 3],
        length: usize,
        codec: Codecs,
    ) -> Option<()> {
        let mut content = PayloadInfo::zeroed();
        match codec.only()? {
            Codec::H264 => nal::read_later_fragment(&mut content, head, false)?,
            Codec::H265 => nal::read_later_fragment(&mut content, head, true)?,
            _ => return None,
        }
        (content.flags.contains(Flags::PICTURE) & (content.splice_mask == 0)).then_some(())?;
        (self.content, self.codec) = (content, codec);
        self.payload.skip(length);
        Some(())
    }

    /// Goes on to read the parameter sets and SEI in a packet whose headers have been read.
    #[inline(always)]
    pub(crate) fn read_bodies(&mut self) {
        if self.content.flags.intersects(Flags::PARAMETERS | Flags::SEI) {
            nal::read_bodies(self);
        }
    }
}

verified_apart! {
    /// Finds out from a payload's first bytes whether any of the reader's codecs will read beyond
    /// them.
    fn check_for_more(reader: &mut PayloadReader) {
        let (first, codecs) = (reader.payload.bytes_from(0), reader.codec);
        let needs_all = |codec: Codec| !codecs.and(codec.into()).is_empty() && nal::needs_all(first, codec == Codec::H265);
        reader.needs_all = (needs_all(Codec::H264) || needs_all(Codec::H265)).into();
    }
}
