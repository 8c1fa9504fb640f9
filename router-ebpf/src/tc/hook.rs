//! The device that a TC program runs on, and the actions that it can end with.

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::programs::TcContext;
use router_common::maps::{Settings, Slot};

use crate::maps::{self, Maps};

/// Lets the packet go on, through any other program on the device.
pub(super) const NEXT: i32 = TC_ACT_UNSPEC;

/// The slot of the device that the program runs on.
#[inline(always)]
pub(super) fn device(context: &TcContext) -> Option<Slot> {
    // SAFETY: the context is live.
    maps::slot(unsafe { (*context.skb.skb).ifindex })
}

/// Has the packet sent out of `slot`, and returns the action that the program must end with.
#[inline(always)]
pub(super) fn send(slot: Slot) -> i32 {
    // SAFETY: TC programs may call this helper, and it takes no pointers.
    Maps.interface(slot).map_or(TC_ACT_SHOT, |it| unsafe { bpf_redirect(it.ifindex, 0) } as i32)
}
