//! The frame marking header extension (RFC 9626), which SRTP leaves readable.

use super::content::{Content, Role};
use crate::packet::{Packet, Window};
use crate::rtp::Header;

const INDEPENDENT: u8 = 0x20;
const DISCARDABLE: u8 = 0x10;
const BASE_SYNC: u8 = 0x08;
const SUBLAYER: u8 = 0x07;

#[inline(always)]
pub(super) fn read<P: Packet + ?Sized>(
    rtp: &Window<'_, P>,
    header: &Header,
    extension_id: u8,
) -> Option<Content> {
    let [marks] = header.extension(rtp, extension_id)?;
    let role = Role::KEY.given(marks & INDEPENDENT)
        | Role::DISCARDABLE.given(marks & DISCARDABLE)
        | Role::BASE_SYNC.given(marks & BASE_SYNC);
    Some(Content::Picture { sublayer: marks & SUBLAYER, role })
}
