//! VP9 in RTP (RFC 9628). Temporal layers are thinned; spatial ones stay together.
//!
//! The PictureID is left alone: frames name their references by its differences.

use super::content::{Content, Role};
use super::vp8;
use crate::packet::{Packet, Window};

const HAS_PICTURE_ID: u8 = 0x80;
const PREDICTED: u8 = 0x40;
const HAS_LAYERS: u8 = 0x20;
const SWITCHING_UP_POINT: u8 = 0x10;
const SPATIAL_LAYER: u8 = 0x0e;

#[inline(always)]
pub(super) fn read<P: Packet + ?Sized>(payload: &Window<'_, P>) -> Option<Content> {
    let [first] = payload.load(0)?;
    if first & HAS_LAYERS == 0 {
        return None;
    }
    let id_length =
        if first & HAS_PICTURE_ID != 0 { vp8::picture_id_length(payload, 1)? } else { 0 };
    let [layering] = payload.load(1 + id_length)?;
    let is_key = first & PREDICTED == 0 && layering & SPATIAL_LAYER == 0;
    let role =
        Role::KEY.given(is_key.into()) | Role::SWITCH_UP.given(layering & SWITCHING_UP_POINT);
    Some(Content::Picture { sublayer: layering >> 5, role })
}
