//! Atomic changes to words in maps that every CPU shares. On a host a `&mut` is shared with nobody,
//! so plain operations do there.

#[cfg(target_arch = "bpf")]
use core::intrinsics::{self, AtomicOrdering::*};

/// Adds `amount` to `total`.
#[inline(always)]
pub(crate) fn add(total: &mut u64, amount: u64) {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the pointer comes from a reference, so it is valid and aligned.
    unsafe {
        intrinsics::atomic_xadd::<u64, u64, { Relaxed }>(total, amount);
    }
    #[cfg(not(target_arch = "bpf"))]
    {
        *total = total.wrapping_add(amount);
    }
}

/// Adds one to `total` if the `condition` holds.
#[inline(always)]
pub(crate) fn count_if(total: &mut u64, condition: bool) {
    add(total, condition.into());
}

/// Sets `bits` in `word`, and returns whether all of them were clear before.
#[inline(always)]
pub(crate) fn set(word: &mut u64, bits: u64) -> bool {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the pointer comes from a reference, so it is valid and aligned.
    let before = unsafe { intrinsics::atomic_or::<u64, u64, { SeqCst }>(word, bits) };
    #[cfg(not(target_arch = "bpf"))]
    let before = core::mem::replace(word, *word | bits);
    before & bits == 0
}

/// Clears `bits` in `word`, and returns whether any of them was set before.
#[inline(always)]
pub(crate) fn clear(word: &mut u64, bits: u64) -> bool {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the pointer comes from a reference, so it is valid and aligned.
    let before = unsafe { intrinsics::atomic_and::<u64, u64, { SeqCst }>(word, !bits) };
    #[cfg(not(target_arch = "bpf"))]
    let before = core::mem::replace(word, *word & !bits);
    before & bits != 0
}

/// Changes `word` from `old` to `new`, and returns whether it held `old`. Of several CPUs that try
/// the same change, exactly one succeeds.
#[inline(always)]
pub(crate) fn change(word: &mut u64, old: u64, new: u64) -> bool {
    #[cfg(target_arch = "bpf")]
    // SAFETY: the pointer comes from a reference, so it is valid and aligned.
    let (before, _) =
        unsafe { intrinsics::atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(word, old, new) };
    #[cfg(not(target_arch = "bpf"))]
    let before = core::mem::replace(word, if *word == old { new } else { *word });
    before == old
}
