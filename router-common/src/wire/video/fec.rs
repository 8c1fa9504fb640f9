//! Forward error correction (ULPFEC, RFC 5109), which names the packets it protects by their numbers.
//!
//! ```text
//! | E | L | P | X | CC (4) | M | PT recovery (7) | SN base (16)         |
//! | TS recovery (32)                                                    |
//! | length recovery (16)                         | protection length (16) |
//! | mask (16, or 48 if L)                        | the protected bytes, XORed
//! ```

use super::payload_copy::PayloadCopy;

/// Where the sequence number of the first protected packet (SN base) lies in the payload.
pub(crate) const BASE: u16 = 2;
const HEADERS: usize = 14;
const EXTENSION: u8 = 0x80;
const LONG_MASK: u8 = 0x40;

/// The sequence number of the first packet that `payload` protects, if it is FEC for packets of
/// `protected_type`.
#[inline(always)]
pub(crate) fn base(payload: &PayloadCopy, protected_type: u8) -> Option<u16> {
    let [flags, kind, b0, b1, ..] = payload.bytes_from(0).to_be_bytes();
    let [_, _, l0, l1, m0, m1, ..] = payload.bytes_from(8).to_be_bytes();
    // FEC holds the XOR of the protected packets' payload types. For equal types, that is the type
    // or zero.
    let is_fec = flags & EXTENSION == 0
        && (kind & 0x7f == 0 || kind & 0x7f == protected_type)
        && flags & LONG_MASK | m0 | m1 != 0
        && HEADERS + usize::from(u16::from_be_bytes([l0, l1])) <= payload.len();
    is_fec.then_some(u16::from_be_bytes([b0, b1]))
}
