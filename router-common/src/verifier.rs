//! Ways to keep the kernel's BPF verifier within its limit of a million steps.
//!
//! The verifier follows every path through a program, and merges two paths only where it knows the
//! same about both. Most functions here make it know less, so that it merges sooner.

use core::ops::{BitAnd, Not};

/// Returns `value` unchanged, in such a way that the verifier knows nothing about the result.
///
/// The verifier goes on separately with each constant that a branch has left behind, so a constant
/// that is added to in a loop multiplies its work. It stays ignorant of an opaque value through `+`
/// and `^`, but not through `|`.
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

/// Returns `value` [opaque], unless the compiler knows it to be one constant, which is then kept.
#[inline(always)]
pub(crate) fn blurred(value: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    if core::intrinsics::is_val_statically_known(value) {
        return value;
    }
    opaque(value)
}

/// `value` modulo `N`, which is a power of two, as an index that the verifier knows to be below `N`, and
/// knows nothing else of.
///
/// Written in assembly because the optimiser would move the mask to where Linux 6.1 loses track of it.
#[inline(always)]
pub(crate) fn index<const N: usize>(value: impl Into<usize>) -> usize {
    const { assert!(N.is_power_of_two()) };
    #[cfg(target_arch = "bpf")]
    {
        let mut index = opaque(value.into() as u64) as usize;
        // SAFETY: the instruction touches one register, and leaves a value below `N` in it.
        unsafe {
            core::arch::asm!("{0} &= {mask}", inout(reg) index, mask = const N - 1, options(nostack, nomem, pure));
            core::hint::assert_unchecked(index < N);
        }
        index
    }
    #[cfg(not(target_arch = "bpf"))]
    (value.into() % N)
}

/// Whether `differences`, which are several words or-ed together, are zero. The optimiser would test each word
/// by itself, and the verifier then follow every combination of the results.
#[inline(always)]
pub(crate) fn are_none(differences: u32) -> bool {
    #[cfg(target_arch = "bpf")]
    if !core::intrinsics::is_val_statically_known(differences) {
        let mut differences = u64::from(differences);
        // SAFETY: there is no instruction, only a comment.
        unsafe {
            core::arch::asm!("/* {0} */", inout(reg) differences, options(nostack, nomem, pure));
        }
        return differences == 0;
    }
    differences == 0
}

/// All ones if `condition` holds, and otherwise zero. The verifier does not learn which, and so
/// follows what comes after only once.
#[inline(always)]
pub(crate) fn mask(condition: bool) -> u64 {
    blurred(condition.into()).wrapping_neg()
}

/// A condition that is held as a [`mask`]. The verifier follows every combination of the `bool`s that are
/// in use at one time, but not of these.
#[derive(Clone, Copy)]
pub(crate) struct Condition(pub(crate) u64);

impl From<bool> for Condition {
    #[inline(always)]
    fn from(holds: bool) -> Self {
        Self(mask(holds))
    }
}

impl Not for Condition {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        Self(!self.0)
    }
}

impl BitAnd for Condition {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// One if `left` is below `right`, and otherwise zero. Neither may have its top bit set.
///
/// Unlike [`mask`], this takes no branch. In an unrolled loop, the optimiser may make all comparisons
/// first, and Linux 6.1 then follows every combination of their results.
#[inline(always)]
pub(crate) fn is_below(left: u64, right: u64) -> u64 {
    opaque(left.wrapping_sub(right)) >> 63
}

/// Does `*to = *from`. Between two maps, the compiler would allow for an overlap, and copy byte by byte in a
/// loop whose every round the verifier walks.
#[inline(always)]
pub(crate) fn assign<T: Copy>(to: &mut T, from: &T) {
    // SAFETY: both are valid references, and a mutable one overlaps no other.
    unsafe { core::ptr::copy_nonoverlapping(from, to, 1) }
}

/// The numbers `0..count`, for a loop that the optimiser has to leave as one loop.
///
/// The optimiser may otherwise split a loop into two that nest, whose rounds the verifier then
/// walks in every combination.
#[inline(always)]
pub(crate) fn rounds(count: usize) -> impl Iterator<Item = usize> {
    let mut next = 0;
    core::iter::from_fn(move || {
        let round = core::hint::black_box(next);
        next = round + 1;
        (round < count).then_some(round)
    })
}

/// Calls `round` with 0, 1, 2 and so on until it returns false, at most `most` times. In the kernel
/// this is `bpf_loop`, whose body the verifier walks only once.
///
/// Linux 6.1 takes the stack after the loop to be as one round leaves it. So whatever `round`
/// changes has to lie in a map.
#[inline(always)]
pub(crate) fn repeat<F: FnMut(usize) -> bool>(most: usize, mut round: F) {
    #[cfg(target_arch = "bpf")]
    {
        const BPF_LOOP: usize = 181;
        type Callback<F> = extern "C" fn(u64, &mut F) -> u64;
        extern "C" fn callback<F: FnMut(usize) -> bool>(index: u64, round: &mut F) -> u64 {
            (!round(index as u32 as usize)).into()
        }
        // SAFETY: `BPF_LOOP` is the number of a helper with this signature.
        let bpf_loop: extern "C" fn(u32, Callback<F>, &mut F, u64) -> i64 =
            unsafe { core::mem::transmute(BPF_LOOP) };
        bpf_loop(most as u32, callback::<F>, &mut round, 0);
    }
    #[cfg(not(target_arch = "bpf"))]
    (0..most).find(|&index| !round(index));
}

/// What a global function can return. The kernel insists on a number.
#[cfg(target_arch = "bpf")]
pub(crate) trait Returned {
    fn to_register(self) -> u64;
    fn from_register(register: u64) -> Self;
}

#[cfg(target_arch = "bpf")]
impl Returned for () {
    #[inline(always)]
    fn to_register(self) -> u64 {
        0
    }

    #[inline(always)]
    fn from_register(_: u64) {}
}

#[cfg(target_arch = "bpf")]
impl Returned for u64 {
    #[inline(always)]
    fn to_register(self) -> u64 {
        self
    }

    #[inline(always)]
    fn from_register(register: u64) -> Self {
        register
    }
}

/// Declares functions that the verifier checks once and by themselves, and not anew for each way that
/// leads to them: global functions, in the kernel's words.
///
/// Their arguments are references to plain data, and they return nothing or a `u64`. The kernel learns
/// the arguments' sizes from BTF, which `cargo xtask build-ebpf` writes for each function exported as `apart_*`.
macro_rules! verified_apart {
    ($($(#[$attribute:meta])* $visibility:vis fn $name:ident($($argument:ident: $kind:ty),*) $(-> $result:ty)? $body:block)*) => {$(
        $(#[$attribute])*
        #[inline(always)]
        $visibility fn $name($($argument: $kind),*) $(-> $result)? {
            #[cfg(target_arch = "bpf")]
            {
                /// The verifier takes each pointer to be possibly null until it has been tested.
                #[unsafe(export_name = concat!("apart_", stringify!($name)))]
                #[inline(never)]
                extern "C" fn global($($argument: Option<$kind>),*) -> u64 {
                    #[inline(always)]
                    fn inlined($($argument: $kind),*) $(-> $result)? $body
                    $(let Some($argument) = $argument else { return 0 };)*
                    $crate::verifier::Returned::to_register(inlined($($argument),*))
                }
                $crate::verifier::Returned::from_register(global($(Some($argument)),*))
            }
            #[cfg(not(target_arch = "bpf"))]
            $body
        }
    )*};
}
pub(crate) use verified_apart;
