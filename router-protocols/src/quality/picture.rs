//! What an encoder and its rate control tell each other about pictures.

use std::time::Duration;

use router_common::units::Rate;

use super::Distortion;

/// The rate that suits [`SMALL_VIDEO`] and anything smaller.
pub(super) const SMALL_RATE: Rate = Rate::kbit(300);
/// The pixels per second of 320×180 at 25 frames a second.
const SMALL_VIDEO: f64 = 320.0 * 180.0 * 25.0;
/// The rate grows with this power of the pixels per second, since larger pictures and closer frames
/// have more in common with their neighbours.
const GROWTH: f64 = 0.75;

/// The size and the frame rate of a video.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VideoFormat {
    /// The width of a picture in pixels.
    pub width: usize,
    /// The height of a picture in pixels.
    pub height: usize,
    /// How long each picture is shown.
    pub frame_time: Duration,
}

impl VideoFormat {
    /// Pictures of `width` by `height` pixels, each of which is shown for `frame_time`.
    pub fn new(width: usize, height: usize, frame_time: Duration) -> Self {
        Self { width, height, frame_time: frame_time.max(Duration::from_millis(1)) }
    }

    /// The rate at which usual footage in this format looks good in H.264.
    pub fn suited_rate(&self) -> Rate {
        let pixels = self.width as f64 * self.height as f64 / self.frame_time.as_secs_f64();
        SMALL_RATE.scaled((pixels / SMALL_VIDEO).max(1.0).powf(GROWTH))
    }
}

/// H.264's quantisation parameter (QP). The higher it is, the coarser and smaller a frame becomes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[doc(alias = "QP")]
pub struct Quantiser(u8);

impl Quantiser {
    /// The lowest value in use. It gives about 50 dB, and the eye sees no gain from a lower one.
    pub const FINEST: Self = Self(12);
    /// The highest value that H.264 has.
    pub const COARSEST: Self = Self(51);

    /// The quantiser in use that is nearest to `value`.
    pub(super) fn nearest(value: f64) -> Self {
        Self((value.round() as u8).clamp(Self::FINEST.0, Self::COARSEST.0))
    }

    /// The number to give to the encoder.
    pub const fn get(self) -> u8 {
        self.0
    }
}

impl From<Quantiser> for f64 {
    fn from(quantiser: Quantiser) -> Self {
        quantiser.0.into()
    }
}

/// Whether a frame depends on others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    /// An IDR picture with its parameter sets. It starts a group of pictures (GOP).
    Key,
    /// A frame that is predicted from the one before it.
    Predicted,
}

/// What an encoder has made of one picture.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EncodedFrame {
    /// The frame's NAL units, without start codes.
    pub units: Vec<Vec<u8>>,
    /// How far the decoded picture is from the original.
    pub distortion: Distortion,
}

impl EncodedFrame {
    /// A frame of these NAL `units`, which decode to a picture with this `distortion`.
    pub fn new(units: Vec<Vec<u8>>, distortion: Distortion) -> Self {
        Self { units, distortion }
    }
}
