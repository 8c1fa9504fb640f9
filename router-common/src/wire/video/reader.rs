//! The working memory in which one RTP payload is read.

use bytemuck::{Pod, Zeroable};

use super::codec::{Codec, Codecs};
use super::content::PayloadInfo;
use super::payload_copy::PayloadCopy;
use super::rbsp::Rbsp;
use crate::wire::Packet;
use crate::wire::packet::Span;
use crate::wire::rtp::Header;

/// A copy of one RTP payload, and what has been read from it. It lies in a map, since BPF loops may
/// change nothing on the stack.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct PayloadReader {
    /// What has been found in the payload so far.
    pub(crate) content: PayloadInfo,
    /// Where in the payload the next NAL unit starts.
    pub(super) next_unit: u32,
    /// The codec that the packet is read as. Until reading starts, it is the set of all that it may
    /// be read as.
    pub(crate) codec: Codecs,
    /// Non-zero if the packet has a frame marking header extension.
    pub(super) has_marks: u8,
    /// The first byte of the packet's frame marking.
    pub(super) marks: u8,
    /// Non-zero if more than the first bytes of the payload are read.
    pub(super) needs_all: u8,
    /// The body of the packet's sequence parameter set.
    pub(super) sps: Rbsp,
    /// The body of the SEI or the other parameter set that is being read.
    pub(super) rbsp: Rbsp,
    pub(crate) payload: PayloadCopy,
}

impl PayloadReader {
    /// Copies the frame marking of a packet, which is the header extension element with this `id`.
    #[inline(always)]
    pub(crate) fn copy_marks<P: Packet + ?Sized>(
        &mut self,
        rtp: &Span<'_, P>,
        header: &Header,
        id: u8,
    ) {
        let marks = header.extension(rtp, id);
        (self.has_marks, [self.marks]) = (marks.is_some().into(), marks.unwrap_or_default());
    }

    #[inline(always)]
    pub(super) fn is_h265(&self) -> bool {
        self.codec == Codec::H265.into()
    }
}
