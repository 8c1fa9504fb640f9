//! Help for the kernel's verifier, which gives up after a million steps.

/// `value`, of which the verifier then knows nothing.
///
/// It walks on separately with each constant that a branch has left behind, so one that is added
/// to in a loop multiplies its work. It stays ignorant through `+` and `^`, but not through `|`.
#[inline(always)]
pub(crate) fn opaque(value: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    {
        static ZERO: core::sync::atomic::AtomicU64 = core::sync::atomic::AtomicU64::new(0);
        // SAFETY: the static is valid and aligned, and never written.
        value ^ unsafe { ZERO.as_ptr().read_volatile() }
    }
    #[cfg(not(target_arch = "bpf"))]
    value
}

/// `0..count`, in a loop that stays one.
///
/// The optimiser may split a loop into two that nest, whose rounds the verifier then walks in every
/// combination.
#[inline(always)]
pub(crate) fn rounds(count: usize) -> impl Iterator<Item = usize> {
    let mut next = 0;
    core::iter::from_fn(move || {
        let round = core::hint::black_box(next);
        next = round + 1;
        (round < count).then_some(round)
    })
}
