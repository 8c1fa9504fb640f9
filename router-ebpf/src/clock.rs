//! The time that verdicts go by: the kernel's monotonic clock, or one that a test sets.

use aya_ebpf::helpers::generated::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns};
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

/// The longest tick that a kernel can have, in nanoseconds. The coarse clock lags by up to one tick.
const LONGEST_TICK: u64 = 10_000_000;

#[inline(always)]
pub(crate) fn now() -> Time {
    // SAFETY: the helper takes no arguments, and every program type may call it.
    test_time().unwrap_or_else(|| Time(unsafe { bpf_ktime_get_ns() }))
}

/// A time that has not passed yet, and is at most a tick away. It is cheaper to read than [`now`].
#[inline(always)]
pub(crate) fn soon() -> Time {
    // SAFETY: the helper takes no arguments, and XDP and TC programs may call it.
    test_time().unwrap_or_else(|| Time(unsafe { bpf_ktime_get_coarse_ns() } + LONGEST_TICK))
}

#[inline(always)]
fn test_time() -> Option<Time> {
    // SAFETY: the static is valid. The read is volatile because the compiler takes it to be zero.
    let is_test = unsafe { (&raw const USES_TEST_CLOCK).read_volatile() } != 0;
    is_test.then(|| TEST_CLOCK.get(0).copied().unwrap_or(Time::ZERO))
}
