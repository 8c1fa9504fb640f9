//! The video codecs whose RTP payloads weir reads, and sets of them.

use bytemuck::{Pod, Zeroable};

use crate::verifier;

/// Declares [`Codec`] and all that has to list its variants, so that none can be left out of a list.
macro_rules! codecs {
    ($($(#[$doc:meta])* $variant:ident = $number:literal, $name:literal;)*) => {
        /// A way to find the layers of video in RTP packets.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Codec {
            $($(#[$doc])* $variant = $number,)*
        }

        impl Codec {
            /// Every codec.
            pub const ALL: [Self; [$($number),*].len()] = [$(Self::$variant),*];

            /// The codec's name in the config.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The codec that the maps hold as `number`, if there is one.
            pub(crate) fn from_number(number: u8) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }

        $(const _: () = assert!($number < Codecs::CAPACITY, "`Codecs` has no bit for this codec");)*
    };
}

codecs! {
    /// H.264, packed as in RFC 6184.
    H264 = 1, "h264";
    /// H.265, packed as in RFC 7798.
    H265 = 2, "h265";
    /// VP8, packed as in RFC 7741.
    Vp8 = 3, "vp8";
    /// VP9, packed as in RFC 9628.
    Vp9 = 4, "vp9";
    /// Any codec whose packets carry the frame marking header extension of RFC 9626.
    FrameMarking = 5, "frame-marking";
}

/// A set of codecs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Codecs(u8);

impl Codecs {
    /// Every codec has a number below this, which is its bit in the set.
    pub(crate) const CAPACITY: usize = u8::BITS as usize;
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const WITH_NAL_UNITS: Self = Self::numbered(Codec::H264 as u8).with(Codec::H265);
    /// The codecs that can be recognised from the payload alone. Frame marking cannot, as only the
    /// sender's SDP says which extension ID it has.
    pub(crate) const DETECTABLE: Self = Self::WITH_NAL_UNITS.with(Codec::Vp8).with(Codec::Vp9);

    /// The set that holds only the codec with this number.
    #[inline(always)]
    const fn numbered(number: u8) -> Self {
        Self(1 << (number as usize % Self::CAPACITY))
    }

    const fn with(self, codec: Codec) -> Self {
        Self(self.0 | Self::numbered(codec as u8).0)
    }

    #[inline(always)]
    pub(crate) fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    #[inline(always)]
    pub(crate) fn is_empty(self) -> bool {
        self == Self::NONE
    }

    /// The codec in a set of exactly one; none for any other set.
    #[inline(always)]
    pub(crate) fn only(self) -> Option<Codec> {
        Codec::ALL.into_iter().find(|&codec| self == codec.into())
    }

    /// For a set of one codec, the first word of a payload that its receivers ignore: that of a reserved
    /// type of NAL unit, or of a packet that starts no frame.
    #[inline(always)]
    pub(crate) fn void_word(self) -> Option<u16> {
        match self.only()? {
            Codec::H264 => Some(0x1f00),
            Codec::H265 => Some(0x7e01),
            Codec::Vp8 | Codec::Vp9 => Some(0),
            Codec::FrameMarking => None,
        }
    }

    /// Takes the codec with the lowest number out of the set, and returns it as a set of one.
    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Self {
        let first = Self(self.0 & self.0.wrapping_neg());
        self.0 ^= first.0;
        first
    }

    /// The number of the codec in a set of exactly one. The verifier knows it to be below
    /// [`Self::CAPACITY`].
    #[inline(always)]
    pub(crate) fn number(self) -> usize {
        verifier::index::<{ Self::CAPACITY }>(self.0.wrapping_sub(1).count_ones() as usize)
    }
}

impl From<Codec> for Codecs {
    #[inline(always)]
    fn from(codec: Codec) -> Self {
        Self::numbered(codec as u8)
    }
}
