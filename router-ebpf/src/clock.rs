//! The time that verdicts go by: the kernel's monotonic clock, or one that a test sets.

use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use router_common::units::Time;

/// The loader makes this non-zero to have the time read from [`TEST_CLOCK`]. The verifier knows its
/// value, and removes the branch that is not taken, so a router pays nothing for it.
#[unsafe(no_mangle)]
static USES_TEST_CLOCK: u8 = 0;

/// The time, as a test has last set it.
#[map]
static TEST_CLOCK: Array<Time> = Array::with_max_entries(1, 0);

#[inline(always)]
pub(crate) fn now() -> Time {
    // SAFETY: the static is valid. The read is volatile because the compiler takes it to be zero.
    if unsafe { (&raw const USES_TEST_CLOCK).read_volatile() } != 0 {
        return TEST_CLOCK.get(0).copied().unwrap_or(Time::ZERO);
    }
    // SAFETY: the helper takes no arguments, and every program type may call it.
    Time(unsafe { bpf_ktime_get_ns() })
}
