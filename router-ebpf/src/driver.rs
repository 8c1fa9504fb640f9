//! Counting the XDP frames that a driver refuses.
//!
//! The kernel hands a device its frames in batches. It runs the egress program on each frame of a batch,
//! calls the driver, and then passes a tracepoint, all on one CPU and with nothing in between. The
//! tracepoint is the only place that tells how many frames the driver has taken.

use aya_ebpf::EbpfContext;
use aya_ebpf::macros::{map, raw_tracepoint};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::RawTracePointContext;
use router_common::maps::{Counter, Reason, Slot};

use crate::maps::Maps;

const ENETDOWN: i32 = 100;

/// The frames that weir's egress program has let pass since the tracepoint was last reached. There are
/// none if the batch is another program's.
#[derive(Default)]
#[repr(C)]
struct Batch {
    frames: Counter,
    slot: u64,
}

/// The arguments of the tracepoint `xdp_devmap_xmit`, each widened to 64 bits.
#[repr(C)]
struct Transmission {
    _input: u64,
    _output: u64,
    /// How many frames the driver has taken.
    sent: u64,
    /// How many frames the egress program or the driver has dropped.
    dropped: u64,
    /// The driver's error, if it has refused the whole batch; otherwise zero.
    error: u64,
}

#[map]
static BATCH: PerCpuArray<Batch> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn batch<'a>() -> Option<&'a mut Batch> {
    // SAFETY: an array's values are never freed, and this one is this CPU's own.
    BATCH.get_ptr_mut(0).map(|batch| unsafe { &mut *batch })
}

/// Notes a frame of `bytes` that is about to be handed to the driver of `slot`.
#[inline(always)]
pub(crate) fn hand_over(slot: Slot, bytes: u32) {
    if let Some(batch) = batch() {
        batch.frames.add(bytes);
        batch.slot = slot.0.into();
    }
}

#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
fn weir_xdp_sent(context: RawTracePointContext) -> i32 {
    let Some(Batch { frames, slot }) = batch().map(core::mem::take) else { return 0 };
    // SAFETY: a raw tracepoint's context is the array of its arguments.
    let transmission = unsafe { &*context.as_ptr().cast::<Transmission>() };
    let (sent, dropped) = (u64::from(transmission.sent as u32), transmission.dropped as u32);
    // What is sent to a link that is down is lost under any router.
    if frames.packets > sent && transmission.error as i32 != -ENETDOWN {
        let packets = (frames.packets - sent).min(dropped.into());
        let is_error = transmission.error as u32 != 0;
        let reason = if is_error { Reason::DriverRefused } else { Reason::RingFull };
        let bytes = frames.bytes / frames.packets * packets;
        Maps.count_all(Slot(slot as u8), reason, Counter { packets, bytes });
    }
    0
}
