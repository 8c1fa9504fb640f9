//! The TC programs: egress in every mode, and an ingress for each mode.
//!
//! Those of `forwarding = "tc"` and `"kernel"` come in a `_bare` form too, for devices without an Ethernet
//! header.

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use router_common::maps::{Outputs, Reason, Settings, Slot, State};
use router_common::pipeline::egress::{self, Departure};
use router_common::pipeline::ingress::{self, Stage};
use router_common::pipeline::{self, Verdict, local};
use router_common::wire::{ETHERNET, Packet, group_mac};

use crate::clock::now;
use crate::maps::{self, Maps};
use crate::packet::TcPacket;
use crate::rist;
use crate::stage::{CHOOSE, MERGE, stages};

/// Lets the packet go on, through any other program on the device.
const NEXT: i32 = TC_ACT_UNSPEC;

/// Where the source address lies in an Ethernet frame.
const SOURCE_MAC: usize = 6;

/// The slot of the device that the program runs on.
#[inline(always)]
fn device(context: &TcContext) -> Option<Slot> {
    // SAFETY: the context is live.
    maps::slot(unsafe { (*context.skb.skb).ifindex })
}

/// Has the packet sent out of `slot`, and returns the action that the program must end with.
#[inline(always)]
fn send(slot: Slot) -> i32 {
    // SAFETY: TC programs may call this helper, and it takes no pointers.
    Maps.interface(slot).map_or(TC_ACT_SHOT, |it| unsafe { bpf_redirect(it.ifindex, 0) } as i32)
}

#[inline(always)]
fn carry_out(verdict: Verdict) -> i32 {
    match verdict {
        Verdict::Drop => TC_ACT_SHOT,
        Verdict::Merge => MERGE as i32,
        Verdict::Send(slot) => send(slot),
        Verdict::Pass | Verdict::Choose | Verdict::Forward(_) => NEXT,
    }
}

macro_rules! programs {
    ($($name:ident $bare:ident = $body:expr;)*) => {$(
        #[classifier]
        fn $name(context: TcContext) -> i32 {
            ($body)(context.skb.skb, 0)
        }

        #[classifier]
        fn $bare(context: TcContext) -> i32 {
            ($body)(context.skb.skb, ETHERNET)
        }
    )*};
}

programs! {
    weir_tc_assist weir_tc_assist_bare = |buffer, missing| arrive(buffer, missing, assist);
    weir_tc_in weir_tc_in_bare = |buffer, missing| arrive(buffer, missing, forward);
    weir_tc_out weir_tc_out_bare = leave;
}

/// The ingress of `forwarding = "xdp"`. It takes the feedback that XDP has left for its priority tag.
#[classifier]
fn weir_tc_tagged(context: TcContext) -> i32 {
    take_rest(&context, |_| NEXT)
}

/// Takes the place of [`weir_tc_tagged`] once the router itself has joined a group, and forwards such groups
/// too. It is not there from the start, because the verifier takes five times as long.
#[classifier]
fn weir_tc_rest(context: TcContext) -> i32 {
    take_rest(&context, |buffer| if is_left(buffer) { forward(buffer, 0) } else { NEXT })
}

#[inline(always)]
fn take_rest(context: &TcContext, group: impl FnOnce(*mut __sk_buff) -> i32) -> i32 {
    let (packet, buffer) = (TcPacket::new(context, 0), context.skb.skb);
    let is_tagged = packet.has_hidden_priority_tag();
    let action = match ingress::stage(&packet) {
        Stage::Feedback if is_tagged => feedback(buffer, 0),
        Stage::Group => group(buffer),
        _ => NEXT,
    };
    if action == MERGE as i32 { merge(buffer, 0) } else { action }
}

#[inline(never)]
fn is_left(buffer: *mut __sk_buff) -> bool {
    local::is_left_to_tc(&TcPacket::new(&TcContext::new(buffer), 0), &Maps)
}

#[inline(always)]
fn arrive(
    buffer: *mut __sk_buff,
    missing: usize,
    other: impl FnOnce(*mut __sk_buff, usize) -> i32,
) -> i32 {
    if take_rist_feedback(buffer, missing) == 0 {
        return TC_ACT_SHOT;
    }
    let action = match ingress::stage(&TcPacket::new(&TcContext::new(buffer), missing)) {
        Stage::None => NEXT,
        Stage::Feedback => feedback(buffer, missing),
        Stage::Group => other(buffer, missing),
    };
    if action == MERGE as i32 { merge(buffer, missing) } else { action }
}

stages! {
    tc:

    fn feedback(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let context = TcContext::new(buffer);
        let (Some(slot), Some(scratch)) = (device(&context), maps::scratch()) else { return NEXT };
        let mut packet = TcPacket::new(&context, missing);
        carry_out(ingress::feedback(&mut packet, &Maps, &mut Maps, slot, now(), &mut scratch.nak))
    }

    fn merge(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let Some(scratch) = maps::scratch() else { return NEXT };
        let context = TcContext::new(buffer);
        carry_out(ingress::merge(
            &mut TcPacket::new(&context, missing),
            &Maps,
            &mut Maps,
            &mut scratch.nak,
        ))
    }

    fn meter(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let context = TcContext::new(buffer);
        let Some(scratch) = maps::scratch() else { return NEXT };
        carry_out(ingress::kernel(
            &TcPacket::new(&context, missing),
            &Maps,
            &mut Maps,
            || device(&context),
            now,
            &mut scratch.nak,
        ))
    }

    fn route(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let context = TcContext::new(buffer);
        let (mut packet, slot) = (TcPacket::new(&context, missing), || device(&context));
        let Some(scratch) = maps::scratch() else { return NEXT };
        ingress::tc(&mut packet, &Maps, &mut Maps, slot, now, scratch)
            .map_or_else(carry_out, |_| CHOOSE as i32)
    }

    /// Returns zero if the packet is to be dropped.
    fn take_rist_feedback(buffer: *mut __sk_buff, missing: usize) -> u32 {
        let context = TcContext::new(buffer);
        rist::take_feedback(&mut TcPacket::new(&context, missing), || device(&context)).into()
    }

    fn follow_rist(buffer: *mut __sk_buff, missing: usize) -> u32 {
        let context = TcContext::new(buffer);
        rist::follow(&TcPacket::new(&context, missing), device(&context));
        0
    }
}

#[inline(always)]
fn assist(buffer: *mut __sk_buff, missing: usize) -> i32 {
    let action = meter(buffer, missing);
    if action == NEXT {
        follow_rist(buffer, missing);
    }
    action
}

#[inline(always)]
fn forward(buffer: *mut __sk_buff, missing: usize) -> i32 {
    let action = route(buffer, missing);
    if action != CHOOSE as i32 {
        return action;
    }
    if rist::is_routed_data() {
        follow_rist(buffer, missing);
    }
    replicate(buffer, missing)
}

#[inline(never)]
fn replicate(buffer: *mut __sk_buff, missing: usize) -> i32 {
    let context = TcContext::new(buffer);
    let mut packet = TcPacket::new(&context, missing);
    let (Some(scratch), Some(group)) = (maps::scratch(), group_mac(&packet)) else { return NEXT };
    let (outputs, loopbacks) = (scratch.outputs(), local::loopbacks(&packet, &Maps, scratch));
    for slot in outputs.iter() {
        if let Some(interface) = Maps.interface(slot)
            && packet.set_macs(interface.mac, group).is_some()
        {
            // A copy that egress or the qdisc drops is counted there.
            let _ = context.clone_redirect(interface.ifindex, 0);
        }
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

#[inline(always)]
fn leave(buffer: *mut __sk_buff, missing: usize) -> i32 {
    let context = TcContext::new(buffer);
    let Some(slot) = device(&context) else { return NEXT };
    if maps::scratch().is_none_or(|scratch| scratch.is_resent(context.len())) {
        return NEXT;
    }
    let verdict = leave_assisted(buffer, missing, slot)
        .and_then(|()| leave_admitted(slot))
        .and_then(|()| leave_replayed(buffer, missing, slot))
        .and_then(|()| leave_mpegts(buffer, missing, slot))
        .and_then(|()| leave_thinned(buffer, missing, slot));
    record(slot);
    conclude(buffer, slot, verdict.and_then(|()| leave_counted(buffer, missing, slot)))
}

/// Carries out the verdict on a frame that leaves by `slot`. This is a function of its own, so that its
/// stack does not add to that of the stages.
#[inline(never)]
fn conclude(buffer: *mut __sk_buff, slot: Slot, verdict: Result<(), Reason>) -> i32 {
    let context = TcContext::new(buffer);
    let Err(reason) = verdict else {
        let resends = maps::scratch().is_some_and(|scratch| scratch.resends(context.len()));
        return if resends { carry_out(Verdict::Send(slot)) } else { NEXT };
    };
    Maps.count(slot, reason, context.len());
    // SAFETY: the context is live.
    let ifindex = unsafe { (*buffer).ifindex };
    debug!(&context, "dropped at device {} for reason {}", ifindex, reason as u8);
    TC_ACT_SHOT
}

#[inline(always)]
fn departure(context: &TcContext, slot: Slot) -> Departure {
    // SAFETY: the context is live.
    let buffer = unsafe { &*context.skb.skb };
    Departure {
        slot,
        arrival: Slot::NONE,
        segments: buffer.gso_segs.max(1),
        wire_bytes: buffer.wire_len.max(buffer.len),
    }
}

#[inline(never)]
fn leave_assisted(buffer: *mut __sk_buff, missing: usize, slot: Slot) -> Result<(), Reason> {
    let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return Ok(()) };
    // SAFETY: the context is live.
    let arrival = maps::slot(unsafe { (*buffer).ingress_ifindex }).unwrap_or(Slot::NONE);
    let (mut packet, departure) =
        (TcPacket::new(&context, missing), Departure { arrival, ..departure(&context, slot) });
    egress::tc_assist(&mut packet, &Maps, &mut Maps, departure, now(), scratch)
}

#[inline(never)]
fn leave_admitted(slot: Slot) -> Result<(), Reason> {
    let Some(scratch) = maps::scratch() else { return Ok(()) };
    egress::tc_admit(&Maps, &mut Maps, slot, scratch)
}

#[inline(never)]
fn leave_replayed(buffer: *mut __sk_buff, missing: usize, slot: Slot) -> Result<(), Reason> {
    rist::replay(&mut TcPacket::new(&TcContext::new(buffer), missing), slot)
}

#[inline(never)]
fn record(slot: Slot) {
    if let Some(scratch) = maps::scratch() {
        pipeline::rist::record(&mut Maps, slot, scratch);
    }
}

#[inline(never)]
fn leave_mpegts(buffer: *mut __sk_buff, missing: usize, slot: Slot) -> Result<(), Reason> {
    let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return Ok(()) };
    egress::tc_thin_mpegts(&mut TcPacket::new(&context, missing), &Maps, &mut Maps, slot, scratch)
}

#[inline(never)]
fn leave_thinned(buffer: *mut __sk_buff, missing: usize, slot: Slot) -> Result<(), Reason> {
    let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return Ok(()) };
    egress::tc_thin(&mut TcPacket::new(&context, missing), &Maps, &mut Maps, slot, scratch)
}

#[inline(never)]
fn leave_counted(buffer: *mut __sk_buff, missing: usize, slot: Slot) -> Result<(), Reason> {
    let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return Ok(()) };
    egress::tc_account(
        &TcPacket::new(&context, missing),
        &Maps,
        &mut Maps,
        departure(&context, slot),
        scratch,
    )
}
