//! Supplemental enhancement information (SEI), which H.264 and H.265 build alike.

use super::content::Flags;
use super::rbsp::Rbsp;
use crate::verifier::rounds;

const RECOVERY_POINT: u64 = 6;
const USER_DATA: u64 = 5;
/// The byte that, in a message's type or size, means: add 255, and read on.
const MORE: u64 = 0xff;
/// How many messages are searched. A recovery point follows at most a buffering period, picture
/// timing and a few short messages.
const MAX_MESSAGES: usize = 6;

/// The flags of an SEI unit whose body starts with the eight bytes `start`.
///
/// x264 and x265 open a stream with their settings, in a long message of user data. That is taken
/// as a signature of the codec.
#[inline(always)]
pub(super) fn unit(start: u64) -> Flags {
    Flags::SEI | Flags::SIGNATURE.when(start >> 48 == USER_DATA << 8 | MORE)
}

/// Whether eight bytes of SEI `text` belong to an encoder setting that leaves a stream with one key
/// frame only: x264's `intra_refresh=1` and `keyint=infinite`, and x265's `intra-refresh` without
/// `no-`.
///
/// Nothing else tells such a stream from any other until a second key frame is overdue.
#[inline(always)]
pub(super) fn rules_out_keys(text: u64) -> bool {
    let is = |words: &[u8; 8]| text == u64::from_be_bytes(*words);
    is(b"efresh=1") | is(b"=infinit") | is(b" intra-r")
}

/// The flag for the kind of recovery point that the SEI messages in `body` name, if they name one.
#[inline(always)]
pub(super) fn recovery(body: &mut Rbsp) -> Flags {
    for _ in rounds(MAX_MESSAGES) {
        let mut bits = body.peek();
        // A recovery point starts with the count of frames until recovery. A single 1 bit is the
        // code for zero.
        let (kind, size, is_immediate) = (bits.take(8), bits.take(8), bits.flag());
        body.skip(16 + 8 * size as u32);
        if !body.is_within() || kind == MORE || size == MORE {
            break;
        }
        if kind == RECOVERY_POINT && size != 0 {
            return Flags::RECOVERY_POINT.when(is_immediate)
                | Flags::GRADUAL_REFRESH.when(!is_immediate);
        }
    }
    Flags::empty()
}
