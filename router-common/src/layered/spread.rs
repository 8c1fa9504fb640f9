//! Dealing unreferenced frames over layers, in a stream that has no temporal layers of its own.

use bytemuck::{Pod, Zeroable};

use super::layer::Layer;
use super::limit::Limit;

/// The lowest of the four layers that they are dealt over.
pub(super) const FIRST_LAYER: Layer = Layer(2);
/// And the highest.
pub(super) const LAST_LAYER: Layer = Layer(5);

/// Counts the unreferenced frames of one source.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Spreader(u8);

impl Spreader {
    /// The layer of the next one. Reversing the bits of their count puts the frames of any number of
    /// layers at even distances.
    ///
    /// `upstream` says what a weir further up has done. Either it has put its own choice into `mark`, or
    /// the layers that it holds back are left out here too, so that a layer is as large at every hop.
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
