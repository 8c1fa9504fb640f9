//! Aggregation packets, which H.264 and H.265 build alike.

use super::content::Content;
use crate::packet::{Packet, Window};
use crate::verifier::{opaque, rounds};

/// A packet with more NAL units than this is not understood, so it is kept.
const MAX_UNITS: usize = 12;
/// Bits for what has been found. Any mixture of them is needed.
const PARAMETERS: u64 = 1;
const DISCARDABLE: u64 = 2;
const NEEDED: u64 = 4;

/// What the units from `start` on hold together; `read` gets the offset of each.
///
/// The packet's own header is no guide: ffmpeg writes the same one whatever is inside.
#[inline(always)]
pub(super) fn aggregate<P: Packet + ?Sized>(
    payload: &Window<'_, P>,
    start: usize,
    mut read: impl FnMut(usize) -> Option<Content>,
) -> Option<Content> {
    let (mut at, mut seen) = (opaque(start as u64) as usize, opaque(0));
    for _ in rounds(MAX_UNITS) {
        let size = payload.word(at).filter(|&size| size > 0)?;
        let kind = match read(at + 2)? {
            Content::Accessory => 0,
            Content::Parameters => PARAMETERS,
            Content::DISCARDABLE => DISCARDABLE,
            Content::Picture { .. } => NEEDED,
        };
        (at, seen) = (opaque((at + 2 + size) as u64) as usize, opaque(seen | kind));
        if at >= payload.len() {
            break;
        }
    }
    (opaque(at as u64) as usize == payload.len()).then(|| match opaque(seen) {
        0 => Content::Accessory,
        PARAMETERS => Content::Parameters,
        DISCARDABLE => Content::DISCARDABLE,
        _ => Content::NEEDED,
    })
}
