//! Forecasting the sizes of a video's B pictures, which are mostly far smaller than its other pictures.
//!
//! With the one forecast that a track has, a GOP would be cut at a B picture that fits.

use crate::maps::layered::Layer;
use crate::maps::layered::mpegts::{BPictures, Picture};
use crate::wire::video::Flags;

impl BPictures {
    /// Takes the size in `bytes` of the picture that has just ended, which was in `layer`. Like the
    /// track's, each forecast is the largest recent size plus a margin.
    #[inline(always)]
    pub(super) fn handle_end(&mut self, bytes: u32, layer: Layer) {
        let follow = |peak: u32| bytes.saturating_add(bytes / 4).max(peak - peak / 64);
        if layer > Layer::BASE {
            self.unreferenced_bytes = follow(self.unreferenced_bytes);
        } else if self.is_current_reordered != 0 {
            self.referenced_bytes = follow(self.referenced_bytes);
        }
    }

    /// Gives a B `picture` the forecast for its kind. It `is_reordered` if it is shown before a picture that
    /// has been sent already.
    #[inline(always)]
    pub(super) fn describe(&mut self, picture: &mut Picture, is_reordered: bool) {
        let (class, general) = (&mut picture.class, picture.forecast.frame_bytes);
        self.is_current_reordered = (is_reordered & !class.frame.contains(Flags::KEY)).into();
        let own = if class.layer > Layer::BASE {
            self.unreferenced_bytes
        } else {
            self.referenced_bytes * self.is_current_reordered
        };
        if own != 0 {
            picture.forecast.frame_bytes = own.min(general);
            class.frame |= Flags::SMALL.when((class.layer > Layer::BASE) & (own < general / 2));
        }
    }
}
