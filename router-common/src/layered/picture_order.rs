//! Keeping the pictures of H.264 in order across a cut, where GOPs are open.
//!
//! A slice carries only the low bits of its picture order count, and a decoder takes the rest from the last
//! referenced picture (§8.2.1.1). After a long cut it may guess that time has run backwards. It then withholds
//! good pictures, and shows the last ones before the cut late. Only differences between counts matter for
//! decoding, so a gate can add the same amount to all of them until the next IDR picture.

use bytemuck::{Pod, Zeroable};

use super::payload::Traits;
use super::piece::Piece;
use crate::verifier::verified_apart;

/// The longest step that a decoder takes to be forward.
const HALF: u16 = 0x8000;

/// The counts of one source at one output. They are kept in the top bits, so that they wrap as the field does.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct PictureOrder {
    /// What is added to each.
    shift: u16,
    /// The one that the last referenced picture has left with.
    last: u16,
}

impl PictureOrder {
    /// Whether pictures leave with the counts that they came with.
    #[inline(always)]
    pub(super) fn is_identity(self) -> bool {
        self.shift == 0
    }

    /// Gives the slice in `piece` its count. If it `resumes` after a cut, that lies as far ahead as can be.
    #[inline(always)]
    pub(super) fn renumber(&mut self, piece: &mut Piece, resumes: bool) {
        if resumes {
            self.shift = self.last.wrapping_add(HALF).wrapping_sub(count(piece));
        }
        shift_count(self, piece);
    }
}

#[inline(always)]
fn count(piece: &Piece) -> u16 {
    let field = piece.reader.content.order_field;
    (piece.numbers.inner & field.mask) << (field.lead & 7)
}

verified_apart! {
    fn shift_count(order: &mut PictureOrder, piece: &mut Piece) {
        let (field, count) = (piece.reader.content.order_field, count(piece).wrapping_add(order.shift));
        piece.renumbered.inner = piece.numbers.inner & !field.mask | count >> (field.lead & 7) & field.mask;
        if piece.verdict.passes() && piece.label.packet.contains(Traits::REFERENCED) {
            order.last = count;
        }
    }
}
