//! What a packet or a frame holds, in terms that all codecs share.

use bitflags::bitflags;
use bytemuck::{Pod, Zeroable};

/// What is true of a packet or a frame. An aggregation packet has the traits of all its units.
///
/// A packet with none of them holds only an access unit delimiter or filler.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Traits(u32);

bitflags! {
    impl Traits: u32 {
        /// It holds coded picture data.
        const PICTURE = 1;
        /// Later pictures may depend on its picture.
        const REFERENCED = 1 << 1;
        /// Decoding can start at its picture.
        const KEY = 1 << 2;
        /// It is a key frame whose leading pictures may refer to the GOP before. Leading pictures
        /// follow a key frame in the stream, and are shown before it.
        const OPEN_GOP = 1 << 3;
        /// It is a leading picture, if it comes right after the key frame of an open GOP.
        const LEADING = 1 << 4;
        /// It holds a slice that is predicted from other pictures.
        const PREDICTED = 1 << 5;
        /// It depends on the base layer alone, so its own layer can start here.
        const BASE_SYNC = 1 << 6;
        /// Higher layers can start after it.
        const SWITCH_UP = 1 << 7;

        /// It holds the start of a picture.
        const FIRST = 1 << 8;
        /// It continues what an earlier packet with the same timestamp has begun.
        const NOT_FIRST = 1 << 9;
        /// A later packet with the same timestamp has to continue it.
        const NOT_LAST = 1 << 10;

        /// It holds a parameter set, or something else that later frames need.
        const PARAMETERS = 1 << 11;
        /// It holds the parameter set of a whole sequence, as mostly comes ahead of a key frame.
        const SEQUENCE_PARAMETERS = 1 << 12;
        /// It holds supplemental enhancement information.
        const SEI = 1 << 13;
        /// Its SEI says that decoding can start here, and that the very first picture is right.
        const RECOVERY_POINT = 1 << 14;
        /// Its SEI says that decoding can start here, but that pictures come right only gradually.
        const GRADUAL_REFRESH = 1 << 15;
        /// Its SEI has the encoder's settings, and these make no key frames after the first.
        const ONE_KEY_ONLY = 1 << 16;
        /// [`Content::syntax`] has been read from it.
        const SYNTAX = 1 << 17;

        /// It cannot be a packet of the codec that it was read as.
        const INVALID = 1 << 18;
        /// It has bytes that are most unlikely in anything but that codec.
        const SIGNATURE = 1 << 19;

        /// Its layer is weir's choice, not the encoder's.
        const SPREAD = 1 << 20;
        /// Its parameter sets are the same as in one of the last few packets that had any.
        const REPEATED = 1 << 21;
        /// It is no video, but takes its sequence number from the same count as video does.
        const FOREIGN = 1 << 22;
        /// It is forward error correction for video.
        const FEC = 1 << 23;
        /// It holds the start of a slice that is not its picture's first.
        const LATER_SLICE = 1 << 24;
        /// It is the key frame of an open GOP, and can tell a decoder of a cut before it; see
        /// [`Content::splice_mask`] and [`Content::order_field`].
        const SPLICEABLE = 1 << 25;
    }
}

impl Traits {
    /// A picture that others need. Whatever is not understood in a video stream counts as one.
    pub(crate) const NEEDED: Self = Self::PICTURE.union(Self::REFERENCED).union(Self::PREDICTED);
    /// Any of these, ahead of a picture, suggests that it is a key frame.
    pub(crate) const BEFORE_KEY: Self =
        Self::SEQUENCE_PARAMETERS.union(Self::RECOVERY_POINT).union(Self::GRADUAL_REFRESH);

    /// These traits if `condition` holds, and otherwise none. It leaves the verifier no branch.
    #[inline(always)]
    pub(crate) fn when(self, condition: bool) -> Self {
        Self(self.0 & crate::verifier::mask(condition) as u32)
    }
}

/// What one packet holds.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Content {
    /// In H.264, the first eight bytes of the first slice header of a picture.
    pub(crate) slice_header: u64,
    pub(crate) traits: Traits,
    /// A hash of its parameter sets.
    pub(crate) fingerprint: u32,
    pub(crate) syntax: Syntax,
    /// Where in the payload the word lies that a gate may rewrite: a VP8 PictureID, which is never at zero,
    /// or the word for `splice_mask` or `order_field`.
    pub(crate) word_at: u16,
    /// What to XOR that word with, to make a CRA picture of H.265 a BLA picture; otherwise zero.
    ///
    /// Pictures carry only the low bits of their order count. After a long cut a decoder would guess the rest
    /// wrongly, and show pictures out of order. At a BLA picture it starts counting anew (H.265 §8.3.1).
    pub(crate) splice_mask: u16,
    /// In H.264, where in that word the picture order count lies.
    pub(crate) order_field: OrderField,
    /// Where in the payload `slice_header` starts.
    pub(crate) slice_at: u16,
    /// The temporal sub-layer of its picture, counted from 0.
    pub(crate) sublayer: u8,
    padding: u8,
}

/// The place of H.264's `pic_order_cnt_lsb` in a word.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct OrderField {
    /// Its bits; zero if there is none that can be rewritten.
    pub(crate) mask: u16,
    /// How many bits come before it.
    pub(crate) lead: u16,
}

/// What a sequence parameter set says about the pictures that follow it.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Syntax {
    /// Non-zero if pictures may be single fields.
    pub(crate) has_fields: u8,
    /// In H.264, how many bits of a slice header lie between the PPS's ID and `field_pic_flag`.
    pub(crate) frame_number_bits: u8,
    /// In H.265, the highest temporal sub-layer.
    pub(crate) top_sublayer: u8,
    /// In H.264, how many bits of the picture order count a slice header has; zero for none.
    pub(crate) order_bits: u8,
}
