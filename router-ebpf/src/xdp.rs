//! `forwarding = "xdp"`: route at ingress, replicate through a devmap, thin each copy.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{BPF_F_BROADCAST, BPF_F_EXCLUDE_INGRESS, xdp_md};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::debug;
use bytemuck::Zeroable;
use router_common::egress;
use router_common::ingress::{self, Stage, Verdict};
use router_common::packet::Packet;
use router_common::repair::Nak;
use router_common::tables::State;

use crate::maps::{self, DEVICES, Maps};
use crate::packet::XdpPacket;
use crate::{MERGE, now};

#[xdp]
fn weir_xdp_in(context: XdpContext) -> u32 {
    let stage = ingress::stage(&XdpPacket::new(&context));
    if stage == Stage::None {
        return XDP_PASS;
    }
    settle_checksum(context.ctx);
    if stage == Stage::Feedback { feedback(context.ctx) } else { forward(context.ctx) }
}

#[inline(never)]
fn settle_checksum(frame: *mut xdp_md) {
    let context = XdpContext::new(frame);
    let slot = || maps::slot(context.ingress_ifindex() as u32);
    ingress::settle_checksum(&mut XdpPacket::new(&context), &mut Maps, slot);
}

#[inline(never)]
fn feedback(frame: *mut xdp_md) -> u32 {
    let mut nak = Nak::zeroed();
    match sort_feedback(frame, &mut nak) {
        MERGE => merge(frame, &nak),
        action => action,
    }
}

#[inline(never)]
fn sort_feedback(frame: *mut xdp_md, nak: &mut Nak) -> u32 {
    let context = XdpContext::new(frame);
    let Some(slot) = maps::slot(context.ingress_ifindex() as u32) else { return XDP_PASS };
    let mut packet = XdpPacket::new(&context);
    carry_out(&context, ingress::feedback(&mut packet, &Maps, &mut Maps, slot, now(), nak))
}

#[inline(never)]
fn merge(frame: *mut xdp_md, nak: &Nak) -> u32 {
    let context = XdpContext::new(frame);
    carry_out(&context, ingress::merge(&mut XdpPacket::new(&context), &Maps, &mut Maps, nak))
}

#[inline(never)]
fn forward(frame: *mut xdp_md) -> u32 {
    let context = XdpContext::new(frame);
    let slot = || maps::slot(context.ingress_ifindex() as u32);
    carry_out(&context, ingress::xdp(&mut XdpPacket::new(&context), &Maps, &mut Maps, slot, now))
}

#[inline(always)]
fn carry_out(context: &XdpContext, verdict: Verdict) -> u32 {
    match verdict {
        Verdict::Pass => XDP_PASS,
        Verdict::Merge => MERGE,
        Verdict::Drop => {
            debug!(context, "dropped on arrival at device {}", context.ingress_ifindex());
            XDP_DROP
        }
        Verdict::Send(slot) => maps::redirect(slot).unwrap_or(XDP_DROP),
        Verdict::Forward(outputs) => {
            let (key, flags) = match outputs.only() {
                Some(slot) => (slot.0.into(), 0),
                None => (0, BPF_F_BROADCAST | BPF_F_EXCLUDE_INGRESS),
            };
            DEVICES.redirect(key, flags.into()).unwrap_or(XDP_DROP)
        }
    }
}

#[xdp(map = "devmap")]
fn weir_xdp_out(context: XdpContext) -> u32 {
    // SAFETY: the context is live, and devmap programs may read this field.
    leave(&context, unsafe { (*context.ctx).egress_ifindex })
}

/// The same as a program that tests can run: the kernel does not test-run devmap programs.
#[xdp]
fn weir_xdp_test(context: XdpContext) -> u32 {
    leave(&context, context.ingress_ifindex() as u32)
}

#[inline(always)]
fn leave(context: &XdpContext, ifindex: u32) -> u32 {
    let Some(slot) = maps::slot(ifindex) else { return XDP_DROP };
    let mut packet = XdpPacket::new(context);
    let Err(reason) = egress::xdp(&mut packet, &Maps, &mut Maps, slot, now()) else {
        return XDP_PASS;
    };
    Maps.count(slot, reason, packet.size());
    debug!(context, "dropped at device {} for reason {}", ifindex, reason as u8);
    XDP_DROP
}
