//! Spreading: dealing unreferenced frames over layers, in a stream that has no temporal layers of
//! its own.

use crate::maps::layered::{Layer, Limit, Spreader};

/// The lowest of the four layers that unreferenced frames are dealt over.
pub(super) const FIRST_LAYER: Layer = Layer(2);
/// The highest of the four layers that unreferenced frames are dealt over.
pub(super) const LAST_LAYER: Layer = Layer(5);

impl Spreader {
    /// The layer of the next unreferenced frame. Reversing the bits of the frames' count puts the
    /// frames of any number of layers at even distances.
    ///
    /// `upstream` says what a weir further up has done. Either that weir has put its own choice
    /// into the spread `mark`, or the layers that it holds back are skipped here too, so that a
    /// layer is as large at every hop.
    #[inline(always)]
    pub(super) fn next(&mut self, upstream: Limit, mark: u8) -> Layer {
        if upstream.is_marked() {
            return Layer(FIRST_LAYER.0 + mark % 4);
        }
        for _ in 0..4 {
            let layer = Layer(FIRST_LAYER.0 + ((self.0 & 1) << 1 | self.0 >> 1 & 1));
            self.0 = self.0.wrapping_add(1);
            if layer <= upstream.layer {
                return layer;
            }
        }
        FIRST_LAYER
    }
}
