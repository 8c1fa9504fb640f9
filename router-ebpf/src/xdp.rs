//! `forwarding = "xdp"`: route and thin at ingress, replicate through a devmap, address each copy.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::debug;
use router_common::maps::{Reason, Slot, State};
use router_common::pipeline::egress::{self, EgressWork};
use router_common::pipeline::ingress::{self, Stage};
use router_common::pipeline::{self, Scratch, Verdict};
use router_common::wire::Packet;

use crate::clock::{now, soon};
use crate::maps::{self, Maps, holds};
use crate::packet::XdpPacket;
use crate::stage::{CHOOSE, GENERAL, MERGE, stages};
use crate::{driver, replication, rist};

#[xdp]
fn weir_xdp_in(context: XdpContext) -> u32 {
    let (stage, frame) = (ingress::stage(&XdpPacket::new(&context)), context.ctx);
    let mut action = match stage {
        Stage::Group => fast_path(frame),
        Stage::Feedback => absorb_nak(frame),
        Stage::Rtcp => GENERAL,
        Stage::None => return XDP_PASS,
    };
    if action == GENERAL {
        if stage == Stage::Group {
            XdpPacket::new(&context).remove_priority_tag();
        }
        if pipeline::rist::may_be_feedback(&XdpPacket::new(&context))
            && take_rist_feedback(frame) == 0
        {
            return XDP_DROP;
        }
        if stage == Stage::Rtcp {
            return XDP_PASS;
        }
        action = if stage == Stage::Feedback {
            settle_checksum(frame);
            feedback(frame)
        } else {
            route(frame)
        };
        if action == CHOOSE {
            settle_checksum(frame);
            if holds(Scratch::is_pgm) {
                action = follow_pgm(frame);
            } else if holds(Scratch::is_rist) {
                follow_rist(frame);
            }
        }
    }
    match action {
        CHOOSE => choose(frame),
        MERGE => merge(frame),
        action => action,
    }
}

/// Takes the place of [`weir_xdp_in`] when TC takes over. To remove the last XDP program would reset
/// many NICs.
#[xdp]
fn weir_xdp_idle(_: XdpContext) -> u32 {
    XDP_PASS
}

#[inline(always)]
fn arrival(context: &XdpContext) -> Option<Slot> {
    maps::slot(context.ingress_ifindex() as u32)
}

stages! {
    xdp:

    fn fast_path(frame: *mut xdp_md) -> u32 {
        let (context, Some(scratch)) = (XdpContext::new(frame), maps::scratch()) else { return GENERAL };
        let (packet, slot) = (&mut XdpPacket::new(&context), || arrival(&context));
        let replication = &mut scratch.replication;
        if ingress::fast_path(packet, &Maps, &mut Maps, slot, now, replication).is_none() {
            return GENERAL;
        }
        if !replication.select_quickly(packet, &Maps, &mut Maps) {
            return CHOOSE;
        }
        carry_out(replication.dispatch(packet))
    }

    fn absorb_nak(frame: *mut xdp_md) -> u32 {
        let context = XdpContext::new(frame);
        let Some(slot) = arrival(&context) else { return GENERAL };
        let is_duplicate = ingress::is_duplicate_nak(&XdpPacket::new(&context), &Maps, &mut Maps, slot, soon);
        if is_duplicate { XDP_DROP } else { GENERAL }
    }

    fn settle_checksum(frame: *mut xdp_md) -> u32 {
        let context = XdpContext::new(frame);
        ingress::settle_checksum(&mut XdpPacket::new(&context), &mut Maps, || arrival(&context));
        0
    }

    fn feedback(frame: *mut xdp_md) -> u32 {
        let context = XdpContext::new(frame);
        let (Some(slot), Some(scratch)) = (arrival(&context), maps::scratch()) else { return XDP_PASS };
        let mut packet = XdpPacket::new(&context);
        carry_out(ingress::feedback(&mut packet, &Maps, &mut Maps, slot, now(), &mut scratch.nak))
    }

    /// Returns zero if the packet is to be dropped.
    fn take_rist_feedback(frame: *mut xdp_md) -> u32 {
        let context = XdpContext::new(frame);
        rist::take_feedback(&mut XdpPacket::new(&context), || arrival(&context)).into()
    }

    fn follow_pgm(frame: *mut xdp_md) -> u32 {
        let (context, Some(scratch)) = (XdpContext::new(frame), maps::scratch()) else { return XDP_PASS };
        ingress::follow_pgm(&XdpPacket::new(&context), &Maps, &mut Maps, scratch).map_or(CHOOSE, carry_out)
    }

    fn follow_rist(frame: *mut xdp_md) -> u32 {
        let (context, Some(scratch)) = (XdpContext::new(frame), maps::scratch()) else { return 0 };
        pipeline::rist::follow(&XdpPacket::new(&context), &Maps, &mut Maps, scratch);
        0
    }

    fn merge(frame: *mut xdp_md) -> u32 {
        let (context, Some(scratch)) = (XdpContext::new(frame), maps::scratch()) else {
            return XDP_PASS;
        };
        carry_out(ingress::merge(&mut XdpPacket::new(&context), &Maps, &mut Maps, &mut scratch.nak))
    }

    fn route(frame: *mut xdp_md) -> u32 {
        let (context, Some(scratch)) = (XdpContext::new(frame), maps::scratch()) else {
            return XDP_PASS;
        };
        let (mut packet, slot) = (XdpPacket::new(&context), || arrival(&context));
        carry_out(ingress::xdp(&mut packet, &Maps, &mut Maps, slot, now, scratch))
    }

    fn choose(frame: *mut xdp_md) -> u32 {
        let (context, Some(scratch)) = (XdpContext::new(frame), maps::scratch()) else {
            return XDP_PASS;
        };
        carry_out(scratch.replication.choose(&mut XdpPacket::new(&context), &Maps, &mut Maps))
    }
}

#[inline(always)]
fn carry_out(verdict: Verdict) -> u32 {
    match verdict {
        Verdict::Pass => XDP_PASS,
        Verdict::Drop => XDP_DROP,
        Verdict::Merge => MERGE,
        Verdict::Choose => CHOOSE,
        Verdict::Send(slot) => replication::send(slot),
        Verdict::Forward(outputs) => replication::redirect(outputs),
    }
}

#[xdp(map = "devmap")]
fn weir_xdp_out(context: XdpContext) -> u32 {
    // SAFETY: the context is live, and devmap programs may read this field.
    leave(&context, unsafe { (*context.ctx).egress_ifindex })
}

/// The egress program in a form that tests can run, since the kernel does not test-run devmap
/// programs.
#[xdp]
fn weir_xdp_test(context: XdpContext) -> u32 {
    leave(&context, context.ingress_ifindex() as u32)
}

#[inline(always)]
fn leave(context: &XdpContext, ifindex: u32) -> u32 {
    let Some(slot) = maps::slot(ifindex) else { return XDP_DROP };
    let mut packet = XdpPacket::new(context);
    if egress::address_quickly(&mut packet, &Maps, slot).is_some() {
        Maps.count_xdp_copy_made(slot);
        driver::hand_over(slot, packet.size());
        return XDP_PASS;
    }
    if egress::is_addressed(&packet) {
        driver::hand_over(slot, packet.size());
        return XDP_PASS;
    }
    let edited = if pipeline::rist::is_pending(&packet, slot) {
        steer(context.ctx, slot).and_then(|()| replay(context.ctx, slot))
    } else {
        egress::pending_edit(&packet, slot).map_or(Ok(()), |it| edit(context.ctx, it))
    };
    let verdict = edited.and_then(|()| {
        egress::address(&mut packet, &Maps, slot, |_, rest| match rest {
            EgressWork::Renumber(serial) => renumber(context.ctx, slot, serial),
            EgressWork::Assist => assist(context.ctx, slot),
        })
    });
    if verdict != Err(Reason::SpareCopy) {
        Maps.count_xdp_copy_made(slot);
    }
    let Err(reason) = verdict else {
        driver::hand_over(slot, packet.size());
        return XDP_PASS;
    };
    Maps.count(slot, reason, packet.size());
    debug!(context, "dropped at device {} for reason {}", ifindex, reason as u8);
    XDP_DROP
}

#[inline(never)]
fn edit(frame: *mut xdp_md, serial: u16) -> Result<(), Reason> {
    let scratch = maps::scratch().ok_or(Reason::LateCopy)?;
    egress::edit(&mut XdpPacket::new(&XdpContext::new(frame)), &mut Maps, serial, scratch)
}

#[inline(never)]
fn renumber(frame: *mut xdp_md, slot: Slot, serial: u16) -> Result<(), Reason> {
    egress::renumber(&mut XdpPacket::new(&XdpContext::new(frame)), &mut Maps, slot, serial)
}

#[inline(never)]
fn assist(frame: *mut xdp_md, slot: Slot) -> Result<(), Reason> {
    egress::assist(&mut XdpPacket::new(&XdpContext::new(frame)), &Maps, &mut Maps, slot, now())
}

#[inline(never)]
fn steer(frame: *mut xdp_md, slot: Slot) -> Result<(), Reason> {
    let (context, scratch) = (XdpContext::new(frame), maps::scratch().ok_or(Reason::LateCopy)?);
    pipeline::rist::steer(&XdpPacket::new(&context), &Maps, &mut Maps, slot, now(), scratch)
}

#[inline(never)]
fn replay(frame: *mut xdp_md, slot: Slot) -> Result<(), Reason> {
    let (context, scratch) = (XdpContext::new(frame), maps::scratch().ok_or(Reason::LateCopy)?);
    pipeline::rist::replay(&mut XdpPacket::new(&context), &mut Maps, slot, scratch)
}
