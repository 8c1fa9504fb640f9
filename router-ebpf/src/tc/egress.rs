//! TC egress, which sees every frame that the kernel sends.

use core::num::NonZeroU32;

use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT};
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use router_common::maps::{Reason, Slot, State};
use router_common::pipeline::egress::{self, Departure};
use router_common::pipeline::{Progress, Scratch, rist};
use router_common::wire::Packet;

use super::hook::{NEXT, device, send};
use crate::clock::now;
use crate::maps::{self, Maps, holds};
use crate::packet::TcPacket;
use crate::stage::stages;

/// The [`Reason`] for dropping a frame, as the number that a stage returns. Zero lets the frame go on.
struct Dropped(NonZeroU32);

impl From<Reason> for Dropped {
    #[inline(always)]
    fn from(reason: Reason) -> Self {
        Self(NonZeroU32::MIN.saturating_add(reason as u32))
    }
}

#[inline(always)]
pub(super) fn leave<const MISSING: usize>(buffer: *mut __sk_buff) -> i32 {
    let context = TcContext::new(buffer);
    let (Some(slot), Some(scratch)) = (device(&context), maps::scratch()) else { return NEXT };
    let size = TcPacket::new(&context, MISSING).size();
    if scratch.notes().take_ready(slot, size) {
        return NEXT;
    }
    let progress = if scratch.notes().may_cover(slot, size) {
        resume::<MISSING>(buffer, slot)
    } else {
        Ok(Progress::None)
    };
    let verdict = progress.and_then(|progress| match progress {
        Progress::Done => Ok(()),
        Progress::Judged => finish(buffer, MISSING, slot),
        _ => admit(buffer, MISSING, slot, progress).and_then(|()| judge(buffer, MISSING, slot)),
    });
    match verdict {
        Ok(()) if TcPacket::new(&context, MISSING).size() == size => NEXT,
        Ok(()) => resend(buffer, MISSING, slot),
        Err(dropped) => drop_frame(buffer, slot, dropped),
    }
}

/// Finds out how far ingress has got with the frame, and goes on from there if the fast path can.
#[inline(never)]
fn resume<const MISSING: usize>(buffer: *mut __sk_buff, slot: Slot) -> Result<Progress, Dropped> {
    let (context, Some(scratch)) = (TcContext::new(buffer), maps::scratch()) else {
        return Ok(Progress::None);
    };
    let packet = &mut TcPacket::new(&context, MISSING);
    let progress = scratch.notes().take_progress(slot, packet.fingerprint());
    if progress == Progress::Admitted
        && let Some(verdict) = egress::tc_fast_path(packet, &Maps, &mut Maps, slot, scratch)
    {
        return Ok(verdict.map(|()| Progress::Done)?);
    }
    Ok(progress)
}

/// The stages up to admission control, as far as ingress has not made them needless.
#[inline(always)]
fn admit(
    buffer: *mut __sk_buff,
    missing: usize,
    slot: Slot,
    progress: Progress,
) -> Result<(), Dropped> {
    if progress == Progress::None {
        assist(buffer, missing, slot)?;
    }
    if progress != Progress::Admitted && holds(Scratch::is_multicast) {
        meter(slot)
    } else {
        Ok(())
    }
}

/// The stages for a frame that admission control has let pass.
#[inline(always)]
fn judge(buffer: *mut __sk_buff, missing: usize, slot: Slot) -> Result<(), Dropped> {
    if holds(Scratch::may_meet_gate) {
        if holds(rist::is_replayed) {
            replay(buffer, missing, slot)?;
        }
        let verdict =
            if holds(Scratch::may_be_mpegts) { thin_mpegts(buffer, missing, slot) } else { Ok(()) };
        let verdict = verdict.and_then(|()| thin(buffer, missing, slot));
        if holds(rist::is_recorded) {
            record(slot);
        }
        verdict?;
    }
    account(buffer, missing, slot)
}

/// Sends a frame that has been shortened to its device again.
#[inline(never)]
fn resend(buffer: *mut __sk_buff, missing: usize, slot: Slot) -> i32 {
    let Some(scratch) = maps::scratch() else { return NEXT };
    scratch.notes().resend(slot, TcPacket::new(&TcContext::new(buffer), missing).fingerprint());
    send(slot)
}

#[inline(never)]
fn drop_frame(buffer: *mut __sk_buff, slot: Slot, Dropped(number): Dropped) -> i32 {
    let Some(reason) = Reason::from_number((number.get() - 1) as u8) else { return TC_ACT_SHOT };
    let context = TcContext::new(buffer);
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

/// Declares stages that give a verdict on the frame in `packet`, which is leaving by `slot`.
macro_rules! verdicts {
    ($($name:ident = |$packet:pat_param, $departure:pat_param, $scratch:ident| $verdict:expr;)*) => {$(
        #[inline(always)]
        fn $name(buffer: *mut __sk_buff, missing: usize, slot: Slot) -> Result<(), Dropped> {
            stages! {
                tc:
                fn $name(buffer: *mut __sk_buff, missing: usize, slot: u32) -> u32 {
                    let (context, Some($scratch)) = (TcContext::new(buffer), maps::scratch()) else { return 0 };
                    let ($packet, $departure) = (&mut TcPacket::new(&context, missing), departure(&context, Slot(slot as u8)));
                    $verdict.map_or_else(|reason| Dropped::from(reason).0.get(), |()| 0)
                }
            }
            NonZeroU32::new($name(buffer, missing, slot.0.into())).map_or(Ok(()), |it| Err(Dropped(it)))
        }
    )*};
}

verdicts! {
    finish = |packet, Departure { slot, .. }, scratch| egress::tc_finish(packet, &mut Maps, slot, scratch);
    assist = |packet, departure, scratch| {
        let arrival = maps::slot(packet.input()).unwrap_or(Slot::NONE);
        egress::tc_assist(packet, &Maps, &mut Maps, Departure { arrival, ..departure }, now(), scratch)
    };
    replay = |packet, Departure { slot, .. }, scratch| rist::replay(packet, &mut Maps, slot, scratch);
    thin_mpegts = |packet, Departure { slot, .. }, scratch| {
        egress::tc_thin_mpegts(packet, &Maps, &mut Maps, slot, scratch)
    };
    thin = |packet, Departure { slot, .. }, scratch| egress::tc_thin(packet, &Maps, &mut Maps, slot, scratch);
    account = |packet, departure, scratch| egress::tc_account(packet, &Maps, &mut Maps, departure, scratch);
}

#[inline(never)]
fn record(slot: Slot) {
    if let Some(scratch) = maps::scratch() {
        rist::record(&mut Maps, slot, scratch);
    }
}

#[inline(never)]
fn meter(slot: Slot) -> Result<(), Dropped> {
    let Some(scratch) = maps::scratch() else { return Ok(()) };
    Ok(egress::tc_admit(&Maps, &mut Maps, slot, scratch)?)
}
