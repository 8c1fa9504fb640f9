//! Keeping the pictures of H.264 in order across a cut, where GOPs are open.
//!
//! A slice carries only the low bits of its picture order count, and a decoder takes the rest from
//! the last referenced picture (H.264 §8.2.1.1). After a long cut it may guess that time has run
//! backwards. It then withholds good pictures, and shows the last ones before the cut late. Only
//! differences between counts matter for decoding, so a gate can add the same amount to all of them
//! until the next IDR picture.

use super::packet_info::PacketInfo;
use crate::maps::layered::PictureOrder;
use crate::verifier::verified_apart;
use crate::wire::video::Flags;

/// Half the range of a count, which is the longest step that a decoder takes to be forward.
const HALF: u16 = 0x8000;

impl PictureOrder {
    /// Whether pictures leave with the counts that they came with.
    #[inline(always)]
    pub(super) fn is_identity(self) -> bool {
        self.shift == 0
    }

    /// Gives the slice in `info` its new picture order count. If the slice `resumes` the stream
    /// after a cut, that count lies as far ahead of the last one as can be.
    #[inline(always)]
    pub(super) fn renumber(&mut self, info: &mut PacketInfo, resumes: bool) {
        if resumes {
            self.shift = self.last.wrapping_add(HALF).wrapping_sub(count(info));
        }
        shift_count(self, info);
    }
}

#[inline(always)]
fn count(info: &PacketInfo) -> u16 {
    let field = info.reader.content.order_field;
    (info.numbers.inner & field.mask) << (field.lead & 7)
}

verified_apart! {
    fn shift_count(order: &mut PictureOrder, info: &mut PacketInfo) {
        let (field, count) = (info.reader.content.order_field, count(info).wrapping_add(order.shift));
        info.renumbered.inner = info.numbers.inner & !field.mask | count >> (field.lead & 7) & field.mask;
        if info.verdict.passes() && info.class.packet.contains(Flags::REFERENCED) {
            order.last = count;
        }
    }
}
