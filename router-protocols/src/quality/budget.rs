//! What a video may spend, and what its frames take of that.

use std::time::Duration;

use router_common::units::Rate;

use super::picture::{EncodedFrame, FrameKind, VideoFormat};
use super::rtp;

/// While the queued packets would take longer than this to send, frames should be left out.
pub(super) const LONGEST_BACKLOG: Duration = Duration::from_secs(1);
/// About the size of a parameter set, or of the header of a slice.
const UNIT_HEADER: usize = 10;
/// The bytes that a key frame takes for each pixel of a blank picture: 0.8 for a macroblock of 16×16.
const BLANK_PIXEL: f64 = 0.8 / 256.0;

/// What a video may spend at this moment, for [`QuantiserControl`](super::QuantiserControl).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Budget {
    /// The rate to keep to.
    pub rate: Rate,
    /// How many bytes the queued packets will take on the link.
    pub backlog: u64,
    /// The flow's equal part of its narrowest link; zero unless routers tell it, and set the rate.
    pub(super) share: Rate,
    /// The rate that the server keeps, however little routers grant.
    pub(super) least: Rate,
    /// How many bytes each packet takes on the link besides its payload.
    pub(super) overhead: usize,
}

impl Budget {
    /// The bytes that `frame` takes on the link.
    pub(super) fn link_bytes(self, frame: &EncodedFrame) -> f64 {
        frame.units.iter().map(|unit| self.unit_bytes(unit.len())).sum::<usize>() as f64
    }

    /// The bytes that a frame of a blank picture takes on the link. No quantiser saves any of them.
    pub(super) fn blank_bytes(self, kind: FrameKind, format: VideoFormat) -> f64 {
        let pixels = format.width as f64 * format.height as f64;
        match kind {
            // Two parameter sets come before the slice.
            FrameKind::Key => 3.0 * self.unit_bytes(UNIT_HEADER) as f64 + BLANK_PIXEL * pixels,
            FrameKind::Predicted => self.unit_bytes(UNIT_HEADER) as f64,
        }
    }

    /// The bytes that a NAL unit of this `length` takes on the link.
    fn unit_bytes(self, length: usize) -> usize {
        length + length.div_ceil(rtp::MAX_PAYLOAD) * self.overhead
    }
}
