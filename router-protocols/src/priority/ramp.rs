//! The slow start of a sender that has been given no rate.

use std::time::Duration;

use router_common::units::{Rate, Time};

const FIRST_RATE: Rate = Rate::kbit(2000);
/// The rate that the sender achieves is measured over at least this long.
const PERIOD: Duration = Duration::from_millis(20);
/// The rate that the sender achieves is measured over at least this many packets.
const LEAST_PACKETS: u32 = 4;
/// In each period the ceiling changes by at most this factor. It thus doubles in 100 ms, which is
/// about as long as a receiver takes to report congestion.
const STEP: f64 = 1.15;
/// The ceiling stays within this factor of what the sender achieves.
const HEADROOM: f64 = 1.25;
/// The ceiling rises only while some response is at most this old. Receivers and routers repeat theirs
/// more often than this.
const FRESH: Duration = Duration::from_millis(500);
/// After this long without any response, nobody would report congestion, and the sender has to stop.
const DESERTED: Duration = Duration::from_millis(1500);

/// A ceiling on the sender's rate that stays just above the rate really sent. It rises until
/// receivers or routers ask for less, or until the sender's own CPU, disk or link can do no more.
/// The rate that the packets state then stays near the true one, which routers rely on to thin them.
#[derive(Debug)]
pub(super) struct Ramp {
    ceiling: Rate,
    period: Option<Period>,
    last_response: Time,
}

/// What has been sent after some moment.
#[derive(Debug)]
struct Period {
    since: Time,
    packets: u32,
    bytes: u64,
}

impl Ramp {
    pub(super) fn new() -> Self {
        Self { ceiling: FIRST_RATE, period: None, last_response: Time::ZERO }
    }

    pub(super) fn ceiling(&self) -> Rate {
        self.ceiling
    }

    pub(super) fn handle_response(&mut self, now: Time) {
        self.last_response = now;
    }

    /// Returns whether the sender has to stop for lack of responses. It will then start slowly again.
    pub(super) fn handle_timeout(&mut self, now: Time) -> bool {
        let is_deserted = now - self.last_response >= DESERTED;
        if is_deserted {
            self.ceiling = FIRST_RATE;
        }
        is_deserted
    }

    /// Notes that the sender has had nothing to send, which says nothing of what it can achieve.
    pub(super) fn handle_idle(&mut self) {
        self.period = None;
    }

    /// Takes a frame of `bytes` that leaves while the sender is allowed `rate`.
    pub(super) fn handle_sent(&mut self, now: Time, rate: Rate, bytes: usize) {
        if let Some(period) = &mut self.period {
            (period.packets, period.bytes) = (period.packets + 1, period.bytes + bytes as u64);
            if now - period.since < PERIOD || period.packets < LEAST_PACKETS {
                return;
            }
            let within_reach = Rate::of(period.bytes, now - period.since).scaled(HEADROOM);
            let most = if now - self.last_response <= FRESH { rate.scaled(STEP) } else { rate };
            self.ceiling = within_reach.clamp(rate.scaled(1.0 / STEP), most).max(FIRST_RATE);
        }
        self.period = Some(Period { since: now, packets: 0, bytes: 0 });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ceiling_doubles_in_a_tenth_of_a_second_and_stops_just_above_what_the_host_can_send() {
        let (mut ramp, mut now, host) = (Ramp::new(), Time::ZERO, Rate::kbit(200_000));
        let mut ceiling_at = |millis| {
            while now < Time::ZERO + Duration::from_millis(millis) {
                ramp.handle_response(now);
                ramp.handle_sent(now, ramp.ceiling(), 1400);
                now += ramp.ceiling().min(host).time_for(1400);
            }
            ramp.ceiling().0 / 1_000_000
        };
        assert!((20..=32).contains(&ceiling_at(400)));
        assert!((240..=260).contains(&ceiling_at(2000)));
    }
}
