//! Making the copies of a packet in `tc` mode.

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, TC_ACT_SHOT};
use aya_ebpf::programs::TcContext;
use router_common::maps::{Outputs, Settings};
use router_common::pipeline::{ingress, local};
use router_common::wire::{Packet, group_mac};

use super::hook::{NEXT, send};
use crate::maps::{self, Maps};
use crate::packet::TcPacket;

/// Where the source address lies in an Ethernet frame.
const SOURCE_MAC: usize = 6;

/// Sends the packet that has just been routed to its outputs, and returns the action that the program must end
/// with.
///
/// Unless something on the router may want the packet too, it is spared its way through the kernel's stack. The
/// last output then gets the packet itself, which spares a clone too. That is not so for a packet that still has an
/// owner: while it waited in a slow output's queue, it would hold up its sender, and so every other output.
#[inline(never)]
pub(super) fn replicate<const MISSING: usize>(buffer: *mut __sk_buff) -> i32 {
    let context = TcContext::new(buffer);
    let mut packet = TcPacket::new(&context, MISSING);
    let (Some(scratch), Some(group)) = (maps::scratch(), group_mac(&packet)) else { return NEXT };
    if ingress::tc_dispatch(&mut packet).and_then(|()| packet.add_ethernet_header()).is_none() {
        return NEXT;
    }
    // Each copy passes egress before the next is made, and that may use the scratch memory.
    let (outputs, loopbacks) = (scratch.outputs(), local::loopbacks(&packet, &Maps, scratch));
    let is_wanted_here = scratch.is_wanted_here(&Maps) || local::is_control_mac(group);
    scratch.announce_copies(packet.fingerprint());
    let (mut last, is_spare) = (None, !is_wanted_here && !packet.has_owner());
    for slot in outputs.iter() {
        let Some(interface) = Maps.interface(slot) else { continue };
        packet.set_macs_in_place(interface.mac, group);
        if is_spare && outputs.ends_with(slot) {
            last = Some(slot);
            break;
        }
        // A copy that egress or the qdisc drops is counted there.
        let _ = context.clone_redirect(interface.ifindex, 0);
    }
    if let Some(scratch) = maps::scratch() {
        scratch.notes().end_copies(last.map_or(Outputs::NONE, Outputs::from));
    }
    if !is_wanted_here {
        return last.map_or(TC_ACT_SHOT, send);
    }
    loop_back(buffer, Outputs(outputs.0 & loopbacks.0));
    NEXT
}

/// Has a copy of the frame, which has got the addresses for some output, arrive on each of `outputs`.
#[inline(never)]
fn loop_back(buffer: *mut __sk_buff, outputs: Outputs) {
    let context = TcContext::new(buffer);
    for slot in outputs.iter() {
        if let Some(interface) = Maps.interface(slot).filter(|it| local::can_loop_back(it.mac))
            && TcPacket::new(&context, 0).store(SOURCE_MAC, interface.mac).is_some()
        {
            // A copy that finds the backlog full is counted by the kernel.
            let _ = context.clone_redirect(interface.ifindex, BPF_F_INGRESS.into());
        }
    }
}
