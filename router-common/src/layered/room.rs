//! Whether a link and a stream's budget have room for another frame of the base layer.

use core::time::Duration;

use bytemuck::Zeroable;

use super::packet_info::PacketInfo;
use crate::maps::layered::mpegts::Surroundings;
use crate::maps::layered::{Budget, BudgetUse, FrameVerdict, Layer, Overflow};
use crate::maps::{Link, Reservation};
use crate::units::{Rate, Time};
use crate::verifier::{mask, opaque, verified_apart};
use crate::wire::video::Flags;

/// About the time between two frames, and so how far a key frame may be off its expected time.
const FRAME_TIME: Duration = Duration::from_millis(50);
/// No queue holds more than this much time, so what happens later does not depend on what is queued
/// now.
const HORIZON: Duration = Duration::from_secs(2);
/// A stream can save up its budget for one GOP, and for no longer than this.
const LONGEST_SAVING: Duration = Duration::from_secs(10);
/// After a cut, only pinned streams get upper layers on the link for this long.
const UPPER_LAYERS_PAUSE: Duration = Duration::from_secs(2);

/// Which kinds of frame may start at a gate just now. The struct fits in a register.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(super) struct Room {
    /// The highest layer that the gate's limit lets pass whole.
    pub(super) layer: Layer,
    /// How many in 256 frames of the layer above `layer` the gate's limit lets pass.
    pub(super) share: u8,
    /// The highest layer in which early drop lets a frame start.
    pub(super) early_drop_layer: Layer,
    /// Whether a frame of the base layer that is no key frame may start.
    pub(super) takes_frame: bool,
    /// Whether a key frame may start.
    pub(super) takes_key: bool,
    /// Whether the next frame is likely to be a key frame.
    pub(super) is_key_due: bool,
}

impl Overflow {
    pub(super) const NONE: Self = Self(0);
    const KEY_FRAME_ONLY: Self = Self(1);
    const LATER_FRAME: Self = Self(2);

    /// Notes that a packet of a frame with these flags has found the queue full. That does not
    /// count in an unreferenced frame, which damages no other.
    #[inline(always)]
    pub(super) fn add(&mut self, frame: Flags) {
        if frame.contains(Flags::REFERENCED) {
            *self = Self::max(
                *self,
                if frame.contains(Flags::KEY) { Self::KEY_FRAME_ONLY } else { Self::LATER_FRAME },
            );
        }
    }
}

/// A queue of bytes: the link's own, or the one that a stream would have at its budget's rate.
#[derive(Clone, Copy)]
struct Bucket {
    waiting: u64,
    depth: u64,
    drain: Rate,
}

impl Bucket {
    /// The room that a frame of `bytes` has to find. A frame that can never fit has to find the
    /// queue nearly empty, which is its best chance.
    #[inline(always)]
    fn room_for(self, bytes: u32) -> u64 {
        u64::from(bytes).min(self.depth - self.depth / 8)
    }

    /// How much the queue grows by a frame of `bytes` that arrives at `pace`, since it drains meanwhile. A
    /// part of the frame is always reckoned with, as no sender keeps its pace exactly.
    #[inline(always)]
    fn growth(self, bytes: u32, pace: Rate) -> u32 {
        let drained = u64::from(bytes).wrapping_mul(self.drain.0 >> 10).checked_div(pace.0 >> 10);
        bytes - opaque(drained.unwrap_or(0).min((bytes - bytes / 4).into())) as u32
    }

    /// What is left of this queue for a video, beside the rest of its multiplex.
    #[inline(always)]
    fn beside(self, surroundings: &Surroundings) -> Self {
        let drain = Rate(opaque(self.drain.0.saturating_sub(surroundings.side_rate.0)));
        let pending = Self { drain, ..self }.growth(surroundings.pending, surroundings.pace);
        Self {
            waiting: self.waiting + u64::from(pending),
            depth: opaque(self.depth - u64::from(surroundings.side_burst).min(self.depth / 4)),
            drain,
        }
    }

    #[inline(always)]
    fn takes(self, bytes: u32) -> bool {
        self.waiting + self.room_for(bytes) <= self.depth
    }

    /// Whether a key frame of `key_bytes` will still fit after `nanos` nanoseconds, if `added`
    /// bytes are queued now.
    #[inline(always)]
    fn still_takes(self, added: u32, nanos: u64, key_bytes: u32) -> bool {
        let nanos = nanos.min(HORIZON.as_nanos() as u64);
        let waiting =
            (self.waiting + u64::from(added)).saturating_sub(self.drain.bytes_in_nanos(nanos));
        Self { waiting, ..self }.takes(key_bytes)
    }
}

/// The highest layer in which early drop lets a frame start at the gate that `info` is at.
#[inline(always)]
pub(super) fn early_drop_layer(link: &Link, info: &PacketInfo) -> Layer {
    let makes_way = info.now < info.queue.cutting_until && !info.limit.is_pinned();
    if makes_way { Layer::BASE } else { link.early_drop_layer(&info.queue, info.now) }
}

impl Room {
    /// The room for a frame whose start has had this `verdict`, which the rest has to follow.
    #[inline(always)]
    fn bound_by(verdict: FrameVerdict) -> Self {
        let passes = opaque(verdict.passes().into()) != 0;
        let layer = if passes { Layer::TOP } else { Layer::BASE };
        Self {
            layer,
            share: 0,
            early_drop_layer: layer,
            takes_frame: passes,
            takes_key: passes,
            is_key_due: false,
        }
    }

    /// The room for the frame of the packet in `info`, whose GOP has had this `overflow` so far.
    #[inline(always)]
    pub(super) fn new(
        link: &Link,
        budget_use: &BudgetUse,
        info: &PacketInfo,
        overflow: Overflow,
    ) -> Self {
        let (now, limit, next_key) = (info.now, info.limit, info.forecast.next_key());
        if info.binding != FrameVerdict::NONE {
            return Self::bound_by(info.binding);
        }
        let mut room = Self {
            layer: limit.layer,
            share: limit.share,
            early_drop_layer: Layer(opaque(early_drop_layer(link, info).0.into()) as u8),
            takes_frame: true,
            takes_key: true,
            is_key_due: !next_key.is_past(now, FRAME_TIME) & !now.is_past(next_key, FRAME_TIME),
        };
        let may_cut = info.classifier.cuts() && !limit.is_pinned() && info.cutting.base_room != 0;
        if !may_cut || !info.forecast.can_resume(now) {
            return room;
        }
        // A cut ahead of an overflow rests on a forecast, and costs the rest of the GOP if that is wrong.
        // So a link that has been carrying everything is left to go on as it would without weir.
        let is_sufficient = info.cutting.is_sufficient != 0
            && link.is_fresh(now)
            && now >= info.forecast.measured_at;
        if is_sufficient && overflow < Overflow::LATER_FRAME {
            return room;
        }
        // Nor is a link cut that is not overloaded and merely short of buffer, if the size of that
        // buffer is a guess. And where key frames overflow even an empty queue, cutting would leave
        // nothing but those.
        let is_overloaded = limit.budget().is_some()
            || !link.is_fresh(now) && link.has_standing_queue(&info.queue, now);
        let is_oversize = overflow == Overflow::KEY_FRAME_ONLY
            && info.forecast.key_bytes > info.cutting.base_room;
        if !is_overloaded && (info.cutting.is_buffer_known == 0 || is_oversize) {
            return room;
        }
        let fits = fitting(budget_use, link, info);
        let needed = if is_overloaded { SPARING_FRAME } else { FRAME };
        (room.takes_frame, room.takes_key) =
            ((fits & needed != 0) & (overflow == Overflow::NONE), fits & KEY != 0);
        room
    }
}

/// In a set of the kinds of frame that fit, the bit for a base-layer frame that is no key frame.
const FRAME: u64 = 1;
/// In a set of the kinds of frame that fit, the bit for a key frame.
const KEY: u64 = 2;
/// In a set of the kinds of frame that fit, the bit for a `FRAME` that leaves room for its stream's next key
/// frame, and some to spare. An overloaded link asks for that: a key frame that is refused by a hair costs a
/// whole GOP.
const SPARING_FRAME: u64 = 4;

verified_apart! {
    /// The set of the kinds of frame that fit both the link and the budget.
    fn fitting(budget_use: &BudgetUse, link: &Link, info: &PacketInfo) -> u64 {
        let (now, forecast, budget) = (info.now, &info.forecast, info.limit.budget());
        let mut queue = Bucket {
            waiting: opaque(link.steady_queue(&info.queue, info.cutting.steady_backlog, now)),
            depth: info.cutting.base_room.into(),
            drain: info.cutting.base_capacity,
        };
        let mut fits = FRAME | SPARING_FRAME | KEY;
        if let Some(budget) = budget {
            let own = budget_use.bucket(link, info, budget);
            // A budget is always taken to be overloaded.
            fits = BudgetUse::fits_in(own, info);
            fits &= !FRAME | mask(fits & SPARING_FRAME != 0);
            queue.depth = opaque(queue.depth.min(budget.burst.into()));
            // Of the streams that share a queue, the one that has used more of its budget makes way first.
            // Otherwise the one with the larger frames would always be cut, and the other have the link.
            let is_shared =
                budget.rate.0 < info.cutting.base_capacity.0 - info.cutting.base_capacity.0 / 4;
            let forgone = (queue.depth / 3 * own.waiting.min(own.depth)).checked_div(own.depth);
            queue.depth = opaque(queue.depth - forgone.filter(|_| is_shared).unwrap_or(0));
        }
        fits = opaque(fits) & BudgetUse::fits_in(queue, info);
        // A stream within its fair share does not make way for one beyond it.
        let Reservation { at, bytes, is_budgeted } = info.queue.reservation;
        if at != budget_use.reserved_at
            && !now.is_past(at, FRAME_TIME)
            && (budget.is_some() || is_budgeted == 0)
        {
            let leaves_room = |own| queue.still_takes(own, at.0.saturating_sub(now.0), bytes);
            fits &= opaque((FRAME | SPARING_FRAME) * u64::from(leaves_room(forecast.frame_bytes)))
                | opaque(KEY * u64::from(leaves_room(forecast.key_bytes)));
        }
        opaque(fits)
    }
}

impl BudgetUse {
    /// Charges to the budget what has passed the gate since the last call. `passed` is the gate's
    /// running total of bytes.
    #[inline(always)]
    pub(super) fn settle(&mut self, passed: u64, &PacketInfo { limit, now, .. }: &PacketInfo) {
        let bytes = passed.wrapping_sub(core::mem::replace(&mut self.counted, passed)) as u32;
        let Some(Budget { rate, .. }) = limit.budget() else {
            self.paid_until = Time::ZERO;
            return;
        };
        let (mut owed, earlier) =
            (self.paid_until.0.saturating_sub(now.0), core::mem::replace(&mut self.rate, rate));
        // What has passed while other traffic left next to nothing would otherwise take hours to pay for.
        if rate.0 / 2 > earlier.0 {
            owed = rate.nanos_for(earlier.bytes_in_nanos(owed) as u32);
        }
        self.paid_until = Time(now.0.saturating_add(owed).saturating_add(rate.nanos_for(bytes)));
    }

    /// Whether the frame in `info`, which is no key frame, fits an overloaded link and the budget.
    #[inline(always)]
    pub(super) fn takes_frame(&self, link: &Link, info: &PacketInfo) -> bool {
        fitting(self, link, info) & SPARING_FRAME != 0
    }

    /// The queue that the stream would have, if it had a link of its own at the rate of its `budget`.
    #[inline(always)]
    fn bucket(&self, link: &Link, info: &PacketInfo, budget: Budget) -> Bucket {
        // Where the link's queue cannot be seen, this bucket has to stand in for it, and so allows
        // no saving.
        let saving = if link.has_queue(info.now) {
            info.forecast.period.min(LONGEST_SAVING.as_nanos() as u64)
        } else {
            0
        };
        Bucket {
            waiting: budget.rate.bytes_in_nanos(self.paid_until.0.saturating_sub(info.now.0)),
            depth: u64::from(budget.burst) + budget.rate.bytes_in_nanos(opaque(saving)),
            drain: budget.rate,
        }
    }

    /// The set of the kinds of frame that fit in `bucket`.
    #[inline(always)]
    fn fits_in(bucket: Bucket, info: &PacketInfo) -> u64 {
        let (forecast, bucket) = (&info.forecast, bucket.beside(&info.surroundings));
        let growth = |bytes| bucket.growth(bytes, info.surroundings.pace);
        let until_key = forecast.next_key().0.saturating_sub(info.now.0);
        // In a deep queue, a wide margin costs few frames.
        let key_bytes = growth(forecast.key_bytes)
            .max(growth(forecast.widest_key_bytes()).min((bucket.depth * 2 / 5) as u32));
        let with_spare = key_bytes.saturating_add((bucket.depth / 8) as u32);
        let spares_key =
            mask(until_key == 0 || bucket.still_takes(forecast.frame_bytes, until_key, with_spare));
        (FRAME | SPARING_FRAME & spares_key) & mask(bucket.takes(growth(forecast.frame_bytes)))
            | opaque(KEY * u64::from(bucket.takes(key_bytes)))
    }

    /// Tells the other streams on the link of a `verdict`, through the copy of the link's queue in
    /// `info`.
    ///
    /// A stream whose key frame is refused reserves room for its next. Otherwise one whose key
    /// frames always come just after another's would never get through.
    #[inline(always)]
    pub(super) fn follow(&mut self, info: &mut PacketInfo, verdict: FrameVerdict) {
        let (now, forecast, queue) = (info.now, &info.forecast, &mut info.queue);
        if verdict.is_cut() {
            queue.cutting_until = now.after(UPPER_LAYERS_PAUSE);
        }
        if !info.class.frame.intersects(Flags::KEY | Flags::BEFORE_KEY) {
            return;
        }
        let is_own = queue.reservation.at == self.reserved_at;
        if !verdict.is_cut() {
            if is_own {
                queue.reservation = Reservation::zeroed();
            }
        } else if is_own || now.is_past(queue.reservation.at, FRAME_TIME) {
            self.reserved_at =
                Time(now.0 + forecast.period.max(now.0.saturating_sub(forecast.last_key.0)));
            let is_budgeted = info.limit.budget().is_some().into();
            queue.reservation =
                Reservation { at: self.reserved_at, bytes: forecast.key_bytes, is_budgeted };
        }
    }
}
