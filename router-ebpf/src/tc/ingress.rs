//! TC ingress: feedback in every mode, routing in `tc` mode, and metering in `kernel` mode.

use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT};
use aya_ebpf::programs::TcContext;
use router_common::pipeline::ingress::{self, Stage};
use router_common::pipeline::{self, Scratch, Verdict, kernel, local};
use router_common::wire::ETHERNET;

use super::hook::{NEXT, device, send};
use super::replication::replicate;
use crate::clock::{now, soon};
use crate::maps::{self, Maps, holds};
use crate::packet::TcPacket;
use crate::rist;
use crate::stage::{self, stages};

const MERGE: i32 = stage::MERGE as i32;
const CHOOSE: i32 = stage::CHOOSE as i32;
const GENERAL: i32 = stage::GENERAL as i32;
const REPLICATE: i32 = stage::REPLICATE as i32;

#[inline(always)]
fn carry_out(verdict: Verdict) -> i32 {
    match verdict {
        Verdict::Pass => NEXT,
        Verdict::Drop => TC_ACT_SHOT,
        Verdict::Merge => MERGE,
        Verdict::Choose => CHOOSE,
        Verdict::Forward(_) => REPLICATE,
        Verdict::Send(slot) => send(slot),
    }
}

/// The ingress of `forwarding = "kernel"`.
#[inline(always)]
pub(super) fn assist<const MISSING: usize>(buffer: *mut __sk_buff) -> i32 {
    let fast_path = if MISSING == 0 { meter_quickly } else { meter_quickly_bare };
    match arrive::<MISSING>(buffer, fast_path, meter) {
        CHOOSE => classify(buffer, MISSING),
        REPLICATE => NEXT,
        action => action,
    }
}

/// The ingress of `forwarding = "tc"`.
#[inline(always)]
pub(super) fn forward<const MISSING: usize>(buffer: *mut __sk_buff) -> i32 {
    let fast_path = if MISSING == 0 { route_quickly } else { route_quickly_bare };
    let mut action = arrive::<MISSING>(buffer, fast_path, route);
    if action == CHOOSE {
        action = select(buffer, MISSING);
    }
    if action == REPLICATE { replicate::<MISSING>(buffer) } else { action }
}

/// Takes a packet as far as is the same in both modes. One for a group goes to `fast_path`, and to `general` if that
/// has not taken it.
#[inline(always)]
fn arrive<const MISSING: usize>(
    buffer: *mut __sk_buff,
    fast_path: extern "C" fn(*mut __sk_buff) -> i32,
    general: extern "C" fn(*mut __sk_buff, usize) -> i32,
) -> i32 {
    let context = TcContext::new(buffer);
    let stage = ingress::stage(&TcPacket::new(&context, MISSING));
    let mut action = match stage {
        Stage::Group => fast_path(buffer),
        Stage::Feedback if MISSING == 0 => absorb_nak(buffer),
        Stage::Feedback | Stage::Rtcp => GENERAL,
        Stage::None => return NEXT,
    };
    if action != GENERAL {
        return action;
    }
    if pipeline::rist::may_be_feedback(&TcPacket::new(&context, MISSING))
        && take_rist_feedback(buffer, MISSING) == 0
    {
        return TC_ACT_SHOT;
    }
    action = match stage {
        Stage::None | Stage::Rtcp => return NEXT,
        Stage::Feedback => feedback(buffer, MISSING),
        Stage::Group => follow(buffer, MISSING, general),
    };
    if action == MERGE { merge(buffer, MISSING) } else { action }
}

/// Takes a packet for a group through the stage `general`, and through that of PGM or RIST if need be.
#[inline(always)]
fn follow(
    buffer: *mut __sk_buff,
    missing: usize,
    general: extern "C" fn(*mut __sk_buff, usize) -> i32,
) -> i32 {
    let action = general(buffer, missing);
    if action == REPLICATE && holds(Scratch::is_pgm) {
        return follow_pgm(buffer, missing);
    }
    if action == REPLICATE && holds(Scratch::is_rist) {
        follow_rist(buffer, missing);
    }
    action
}

/// Takes what XDP has left to TC. A packet for a group goes to `group`.
#[inline(always)]
pub(super) fn take_rest(context: &TcContext, group: impl FnOnce(*mut __sk_buff) -> i32) -> i32 {
    let (packet, buffer) = (TcPacket::new(context, 0), context.skb.skb);
    let is_tagged = packet.has_hidden_priority_tag();
    let action = match ingress::stage(&packet) {
        Stage::Feedback if is_tagged => feedback(buffer, 0),
        Stage::Group => group(buffer),
        _ => NEXT,
    };
    if action == MERGE { merge(buffer, 0) } else { action }
}

/// Forwards a packet that XDP has left because the router has joined its group. Egress decides about its copies.
#[inline(always)]
pub(super) fn forward_local_group(buffer: *mut __sk_buff) -> i32 {
    match if is_left(buffer) { follow(buffer, 0, route) } else { NEXT } {
        CHOOSE | REPLICATE => replicate::<0>(buffer),
        action => action,
    }
}

#[inline(never)]
fn is_left(buffer: *mut __sk_buff) -> bool {
    local::is_left_to_tc(&TcPacket::new(&TcContext::new(buffer), 0), &Maps)
}

#[inline(always)]
fn kernel_fast_path(buffer: *mut __sk_buff, missing: usize) -> i32 {
    let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return NEXT };
    let packet = &mut TcPacket::new(&context, missing);
    let input = (packet.input(), || device(&context));
    kernel::fast_path(packet, &Maps, &mut Maps, input, now, &mut scratch.replication)
        .map_or(GENERAL, carry_out)
}

#[inline(always)]
fn tc_fast_path(buffer: *mut __sk_buff, missing: usize) -> i32 {
    let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return NEXT };
    let (packet, slot) = (&mut TcPacket::new(&context, missing), || device(&context));
    let replication = &mut scratch.replication;
    if ingress::fast_path(packet, &Maps, &mut Maps, slot, now, replication).is_none() {
        return GENERAL;
    }
    if replication.select_quickly(packet, &Maps, &mut Maps) { REPLICATE } else { CHOOSE }
}

stages! {
    tc:

    fn meter_quickly(buffer: *mut __sk_buff) -> i32 {
        kernel_fast_path(buffer, 0)
    }

    fn meter_quickly_bare(buffer: *mut __sk_buff) -> i32 {
        kernel_fast_path(buffer, ETHERNET)
    }

    fn route_quickly(buffer: *mut __sk_buff) -> i32 {
        tc_fast_path(buffer, 0)
    }

    fn route_quickly_bare(buffer: *mut __sk_buff) -> i32 {
        tc_fast_path(buffer, ETHERNET)
    }

    fn absorb_nak(buffer: *mut __sk_buff) -> i32 {
        let context = TcContext::new(buffer);
        let Some(slot) = device(&context) else { return GENERAL };
        let is_duplicate = ingress::is_duplicate_nak(&TcPacket::new(&context, 0), &Maps, &mut Maps, slot, soon);
        if is_duplicate { TC_ACT_SHOT } else { GENERAL }
    }

    fn feedback(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let context = TcContext::new(buffer);
        let (Some(slot), Some(scratch)) = (device(&context), maps::scratch()) else { return NEXT };
        let mut packet = TcPacket::new(&context, missing);
        carry_out(ingress::feedback(&mut packet, &Maps, &mut Maps, slot, now(), &mut scratch.nak))
    }

    fn merge(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return NEXT };
        let packet = &mut TcPacket::new(&context, missing);
        carry_out(ingress::merge(packet, &Maps, &mut Maps, &mut scratch.nak))
    }

    fn meter(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return NEXT };
        let (packet, slot) = (&TcPacket::new(&context, missing), || device(&context));
        kernel::arrive(packet, &Maps, &mut Maps, slot, now, &mut scratch.replication).map_or(NEXT, carry_out)
    }

    fn classify(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return NEXT };
        let packet = &mut TcPacket::new(&context, missing);
        kernel::classify(packet, &Maps, &mut Maps, packet.input(), &mut scratch.replication);
        NEXT
    }

    fn route(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return NEXT };
        let (packet, slot) = (&TcPacket::new(&context, missing), || device(&context));
        carry_out(ingress::tc(packet, &Maps, &mut Maps, slot, now, scratch))
    }

    fn select(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return NEXT };
        scratch.replication.select(&mut TcPacket::new(&context, missing), &Maps, &mut Maps);
        REPLICATE
    }

    /// Returns zero if the packet is to be dropped.
    fn take_rist_feedback(buffer: *mut __sk_buff, missing: usize) -> u32 {
        let context = TcContext::new(buffer);
        rist::take_feedback(&mut TcPacket::new(&context, missing), || device(&context)).into()
    }

    fn follow_pgm(buffer: *mut __sk_buff, missing: usize) -> i32 {
        let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return NEXT };
        let packet = &TcPacket::new(&context, missing);
        ingress::follow_pgm(packet, &Maps, &mut Maps, scratch).map_or(REPLICATE, carry_out)
    }

    fn follow_rist(buffer: *mut __sk_buff, missing: usize) -> u32 {
        let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else { return 0 };
        pipeline::rist::follow(&TcPacket::new(&context, missing), &Maps, &mut Maps, scratch);
        0
    }
}
