//! Reads and writes of packet bytes, four at a time.
//!
//! The compiler would take bytes of unknown alignment one by one, though x86-64 and arm64 need no
//! alignment.

use core::arch::asm;

/// Calls the macro `$step` for each 32-bit word of an array of `$size` bytes, and then for a 16-bit
/// word if one is left.
macro_rules! each_word {
    ($size:ident, $step:ident) => {
        each_word!($size, $step, 0 4 8 12 16 20 24 28);
        if $size % 4 >= 2 {
            $step!(u16, "u16", $size / 4 * 4);
        }
    };
    ($size:ident, $step:ident, $($at:literal)*) => {
        const { assert!($size <= 32) };
        $(if $at + 3 < $size {
            $step!(u32, "u32", $at);
        })*
    };
}

#[inline(always)]
pub(crate) fn read<const N: usize>(from: &[u8; N]) -> [u8; N] {
    let mut bytes = [0; N];
    macro_rules! step {
        ($word:ty, $name:literal, $at:expr) => {
            let word: u64;
            // SAFETY: the word lies within both arrays.
            unsafe {
                asm!(concat!("{} = *(", $name, " *)({} + {})"), lateout(reg) word, in(reg) from, const $at, options(nostack, readonly, pure));
                bytes.as_mut_ptr().add($at).cast::<$word>().write_unaligned(word as $word);
            }
        };
    }
    each_word!(N, step);
    if N % 2 == 1 {
        bytes[N - 1] = from[N - 1];
    }
    bytes
}

#[inline(always)]
pub(crate) fn write<const N: usize>(to: &mut [u8; N], bytes: [u8; N]) {
    macro_rules! step {
        ($word:ty, $name:literal, $at:expr) => {
            // SAFETY: the word lies within both arrays.
            unsafe {
                let word = u64::from(bytes.as_ptr().add($at).cast::<$word>().read_unaligned());
                asm!(concat!("*(", $name, " *)({} + {}) = {}"), in(reg) &raw mut *to, const $at, in(reg) word, options(nostack));
            }
        };
    }
    each_word!(N, step);
    if N % 2 == 1 {
        to[N - 1] = bytes[N - 1];
    }
}
