//! Aggregation packets, which H.264 and H.265 build alike.

use super::content::Content;
use crate::packet::{Packet, Window};

/// A packet with more NAL units than this is not understood, so it is kept.
const MAX_UNITS: usize = 12;

/// What the units from `start` on hold together; `read` gets the offset of each.
///
/// The packet's own header is no guide: ffmpeg writes the same one whatever is inside.
#[inline(always)]
pub(super) fn aggregate<P: Packet + ?Sized>(
    payload: &Window<'_, P>,
    start: usize,
    mut read: impl FnMut(usize) -> Option<Content>,
) -> Option<Content> {
    let mut content = Content::Accessory;
    let mut at = start;
    for _ in 0..MAX_UNITS {
        let size = payload.word(at).filter(|&size| size > 0)?;
        content = content.with(read(at + 2)?);
        at += 2 + size;
        if at >= payload.len() {
            return (at == payload.len()).then_some(content);
        }
    }
    None
}
