//! VP8 in RTP (RFC 7741).

use super::content::{Content, Role};
use crate::packet::{Packet, Window};

const EXTENDED: u8 = 0x80;
const NON_REFERENCE: u8 = 0x20;
/// The start bit and the partition index.
const POSITION: u8 = 0x17;
const FRAME_START: u8 = 0x10;
const HAS_PICTURE_ID: u8 = 0x80;
const HAS_TL0_INDEX: u8 = 0x40;
const HAS_SUBLAYER: u8 = 0x20;
const HAS_KEY_INDEX: u8 = 0x10;
const LAYER_SYNC: u8 = 0x20;
/// In the first byte of a PictureID: it has 15 bits, not 7. VP9 has the same bit.
pub(super) const LONG_PICTURE_ID: u8 = 0x80;

/// What the payload holds, and the offset of its PictureID.
#[inline(always)]
pub(super) fn read<P: Packet + ?Sized>(
    payload: &Window<'_, P>,
) -> Option<(Content, Option<usize>)> {
    let [first, second] = payload.load(0)?;
    let (fields, mut at) = if first & EXTENDED != 0 { (second, 2) } else { (0, 1) };
    let picture_id = (fields & HAS_PICTURE_ID != 0).then_some(at);
    if picture_id.is_some() {
        at += picture_id_length(payload, at)?;
    }
    at += usize::from(fields & HAS_TL0_INDEX != 0);
    let [layering] = if fields & HAS_SUBLAYER != 0 { payload.load(at)? } else { [0] };
    at += usize::from(fields & (HAS_SUBLAYER | HAS_KEY_INDEX) != 0);
    let [frame_tag] = payload.load(at)?;
    let is_key = first & POSITION == FRAME_START && frame_tag & 1 == 0;
    let role = Role::KEY.given(is_key.into())
        | Role::DISCARDABLE.given(first & NON_REFERENCE)
        | Role::BASE_SYNC.given(layering & LAYER_SYNC);
    Some((Content::Picture { sublayer: layering >> 6, role }, picture_id))
}

#[inline(always)]
pub(super) fn picture_id_length<P: Packet + ?Sized>(
    payload: &Window<'_, P>,
    at: usize,
) -> Option<usize> {
    payload.load(at).map(|[first]| if first & LONG_PICTURE_ID != 0 { 2 } else { 1 })
}
