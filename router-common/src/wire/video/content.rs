//! What a packet or a frame holds, in terms that all codecs share.

use bitflags::bitflags;
use bytemuck::{Pod, Zeroable};

use super::field::Field;
use crate::verifier::Condition;

/// What is true of a packet of video, or of a frame.
///
/// An aggregation packet has the flags of all its units, and a frame those of its first packets. A
/// packet with no flag holds only an access unit delimiter or filler.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Flags(u32);

bitflags! {
    impl Flags: u32 {
        /// The packet holds coded picture data.
        const PICTURE = 1;
        /// Later pictures may depend on the picture.
        const REFERENCED = 1 << 1;
        /// The picture is a key frame: decoding can start at it.
        const KEY = 1 << 2;
        /// The picture is a key frame whose leading pictures may refer to the group of pictures
        /// (GOP) before it. Leading pictures follow a key frame in the stream, and are shown before
        /// it.
        const OPEN_GOP = 1 << 3;
        /// The picture is a leading picture, if it comes right after the key frame of an open GOP.
        const LEADING = 1 << 4;
        /// The packet holds a slice that is predicted from other pictures.
        const PREDICTED = 1 << 5;
        /// The picture depends on the base layer alone, so forwarding of its own layer can start
        /// with it.
        const BASE_SYNC = 1 << 6;
        /// Forwarding of the layers above the picture's own can start after it.
        const SWITCH_UP = 1 << 7;

        /// The packet holds the start of a picture.
        const FIRST = 1 << 8;
        /// The packet continues what an earlier packet with the same timestamp has begun.
        const NOT_FIRST = 1 << 9;
        /// A later packet with the same timestamp has to continue this one.
        const NOT_LAST = 1 << 10;

        /// The packet holds a parameter set, or something else that is no picture and that later
        /// frames need.
        const PARAMETERS = 1 << 11;
        /// The packet holds the parameter set of a whole sequence, which mostly comes ahead of a
        /// key frame.
        const SEQUENCE_PARAMETERS = 1 << 12;
        /// The packet holds supplemental enhancement information (SEI).
        const SEI = 1 << 13;
        /// The packet's SEI says that decoding can start here, and that the very first picture is
        /// right.
        const RECOVERY_POINT = 1 << 14;
        /// The packet's SEI says that decoding can start here, but that pictures come right only
        /// gradually.
        const GRADUAL_REFRESH = 1 << 15;
        /// The packet's SEI lists the encoder's settings, and with those it makes no key frames
        /// after the first.
        const ONE_KEY_ONLY = 1 << 16;
        /// The packet holds a sequence parameter set, from which [`PayloadInfo::syntax`] has been read.
        const SYNTAX = 1 << 17;

        /// The packet cannot belong to the codec that it was read as.
        const INVALID = 1 << 18;
        /// The packet has bytes that are most unlikely in anything but the codec that it was read
        /// as.
        const SIGNATURE = 1 << 19;

        /// The frame is unreferenced, and weir has dealt it to a layer because the encoder has
        /// given it none.
        const SPREAD = 1 << 20;
        /// The packet's parameter sets are the same as in one of the last few packets that had any.
        const REPEATED = 1 << 21;
        /// The packet is no video, but takes its sequence number from the same count as video does.
        const FOREIGN = 1 << 22;
        /// The packet is forward error correction (FEC) for video.
        const FEC = 1 << 23;
        /// The packet holds the start of a slice that is not its picture's first.
        const LATER_SLICE = 1 << 24;
        /// The picture is the key frame of an open GOP, and can be rewritten to tell a decoder of a
        /// cut before it; see [`PayloadInfo::splice_mask`] and [`PayloadInfo::order_field`].
        const SPLICEABLE = 1 << 25;
        /// The frame is unreferenced, and such frames of its video are small beside the referenced ones.
        const SMALL = 1 << 26;
    }
}

impl Flags {
    /// The flags of a picture that others need. Whatever is not understood in a video stream gets
    /// these, so that it is never thinned.
    pub(crate) const NEEDED: Self = Self::PICTURE.union(Self::REFERENCED).union(Self::PREDICTED);
    /// The flags of which any one, in a packet ahead of a picture, suggests that the picture is a
    /// key frame.
    pub(crate) const BEFORE_KEY: Self =
        Self::SEQUENCE_PARAMETERS.union(Self::RECOVERY_POINT).union(Self::GRADUAL_REFRESH);

    /// These flags if `condition` holds, and otherwise none. Unlike an `if`, this leaves the
    /// verifier no branch to follow.
    #[inline(always)]
    pub(crate) fn when(self, condition: impl Into<Condition>) -> Self {
        Self(self.0 & condition.into().0 as u32)
    }
}

/// What the payload of one RTP packet holds, or a PES packet of MPEG-TS up to its first slice.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct PayloadInfo {
    /// In H.264, the first eight bytes of the header of a picture's first slice; zero in a packet
    /// without one.
    pub(crate) slice_header: u64,
    pub(crate) flags: Flags,
    /// A hash of the parameter sets in the packet.
    pub(crate) fingerprint: u32,
    pub(crate) syntax: Syntax,
    /// Where in the payload the one word lies that a gate may rewrite. That word is a VP8
    /// PictureID, which is never at offset zero, or the word that `splice_mask` or `order_field`
    /// applies to.
    pub(crate) word_at: u16,
    /// For a CRA picture of H.265, what to XOR the word at `word_at` with to make it a BLA picture;
    /// otherwise zero.
    ///
    /// Pictures carry only the low bits of their order count. After a long cut a decoder would
    /// guess the rest wrongly, and show pictures out of order. At a BLA (broken link access)
    /// picture it starts counting anew, which it does not at a CRA (clean random access) picture
    /// (H.265 §8.3.1).
    pub(crate) splice_mask: u16,
    /// In H.264, where the picture order count lies in the word at `word_at`.
    pub(crate) order_field: OrderField,
    /// Where in the payload `slice_header` starts; zero if it cannot be rewritten.
    pub(crate) slice_at: u16,
    /// The temporal sub-layer of the packet's picture, counted from 0.
    pub(crate) sublayer: u8,
    padding: u8,
    /// In MPEG-2, the field that the picture is.
    pub(super) field: Field,
    /// In MPEG-2, the picture's place in the order in which its GOP is shown.
    pub(super) temporal_reference: u32,
}

impl PayloadInfo {
    /// What this says of the units ahead of a picture, with these `flags`.
    #[inline(always)]
    pub(crate) fn preamble(&self, flags: Flags) -> Self {
        Self { flags, fingerprint: self.fingerprint, syntax: self.syntax, ..Self::zeroed() }
    }

    /// Notes that the picture's first slice cannot be rewritten.
    #[inline(always)]
    pub(crate) fn forgo_splicing(&mut self) {
        (self.splice_mask, self.slice_at) = (0, 0);
    }
}

/// The place of H.264's `pic_order_cnt_lsb` in a 16-bit word.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct OrderField {
    /// The bits of the word that hold the count; zero if the packet has no count that can be
    /// rewritten.
    pub(crate) mask: u16,
    /// How many bits of the word come before the count.
    pub(crate) lead: u16,
}

/// What a sequence parameter set says about the pictures that follow it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Syntax {
    /// Non-zero if pictures may be single fields of interlaced frames.
    pub(crate) has_fields: u8,
    /// In H.264, how many bits of a slice header lie between the ID of the picture parameter set
    /// and `field_pic_flag`.
    pub(crate) frame_number_bits: u8,
    /// In H.265, the highest temporal sub-layer.
    pub(crate) top_sublayer: u8,
    /// In H.264, how many bits of the picture order count a slice header has; zero if it has none.
    pub(crate) order_bits: u8,
}
