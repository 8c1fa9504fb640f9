//! Loss by domain (§4.2.2): how a node finds congestion, and what each domain gives up for it.

use std::cmp::Reverse;
use std::time::Duration;

use router_common::units::Time;

use crate::meter::Peak;

/// What the group keeps of the traffic that got through (α).
const KEPT: f64 = 0.8;
/// No domain falls further at once.
const LEAST_RATIO: f64 = 0.25;
/// Any loss is congestion if packets wait this much longer than they can.
const QUEUED: Duration = Duration::from_millis(15);
/// Without a queue, fewer losses than this are never taken for congestion.
const HEAVY_LOSS_PACKETS: u32 = 4;
/// Without a queue, the loss of a smaller fraction of the packets is never taken for congestion.
const HEAVY_LOSS_FRACTION: f64 = 0.02;
/// Loss is counted over one to two times this many packets.
const BUCKET: u32 = 128;
/// Short enough that two clocks do not drift apart meanwhile.
const DELAY_MEMORY: Duration = Duration::from_secs(30);

/// The packets of one domain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct LossCount {
    /// F_x.
    pub(super) sent: u32,
    /// F_x·L_x.
    pub(super) lost: u32,
}

/// One node's word that there is congestion.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct LossReport {
    /// Random, so that each node heeds it once.
    pub(super) id: u64,
    /// The round trip there, with the queue.
    pub(super) round_trip: Duration,
    pub(super) domains: Vec<LossCount>,
}

impl LossReport {
    /// The part of its rate that `domain` keeps (R_x). Each gives up in proportion to its losses.
    pub(super) fn ratio(&self, domain: usize) -> f64 {
        let sent: f64 = self.domains.iter().map(|it| f64::from(it.sent)).sum();
        let lost: f64 = self.domains.iter().map(|it| f64::from(it.lost)).sum();
        let own = self.domains[domain];
        if own.lost == 0 {
            return 1.0;
        }
        let given_up = (sent - KEPT * (sent - lost)) * f64::from(own.lost) / lost;
        (1.0 - given_up / f64::from(own.sent)).max(LEAST_RATIO)
    }

    /// For this long, further loss is the same congestion.
    pub(super) fn lifetime(&self) -> Duration {
        (self.round_trip * 3 / 2).min(Duration::from_secs(3)) + Duration::from_millis(50)
    }
}

/// How much longer one domain's commits take than they can.
#[derive(Debug)]
struct Delay {
    /// The difference between the clocks at the first one, in microseconds.
    offset: Option<u32>,
    least: Peak<Reverse<i32>>,
    queue: Duration,
}

#[derive(Debug)]
pub(super) struct LossDetector {
    /// Each domain's packets in the bucket that is being filled.
    present: Vec<LossCount>,
    /// Each domain's packets in the last bucket that was full.
    previous: Vec<LossCount>,
    in_bucket: u32,
    delays: Vec<Delay>,
    quiet_until: Time,
    random: fastrand::Rng,
}

impl LossDetector {
    pub(super) fn new(domains: usize, seed: u64) -> Self {
        let delay =
            |_| Delay { offset: None, least: Peak::new(DELAY_MEMORY), queue: Duration::ZERO };
        Self {
            present: vec![LossCount::default(); domains],
            previous: vec![LossCount::default(); domains],
            in_bucket: 0,
            delays: (0..domains).map(delay).collect(),
            quiet_until: Time::ZERO,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub(super) fn handle_clock(&mut self, now: Time, domain: usize, clock: u32) {
        let (delay, apart) = (&mut self.delays[domain], micros(now).wrapping_sub(clock));
        let taken = apart.wrapping_sub(*delay.offset.get_or_insert(apart)) as i32;
        let least = delay.least.record(now, Reverse(taken)).0;
        delay.queue = Duration::from_micros(taken.abs_diff(least).into());
    }

    fn count(&mut self, domain: usize, sent: u32, lost: u32) {
        if self.in_bucket >= BUCKET {
            std::mem::swap(&mut self.present, &mut self.previous);
            self.present.fill(LossCount::default());
            self.in_bucket = 0;
        }
        let count = &mut self.present[domain];
        (count.sent, count.lost) = (count.sent + sent, count.lost + lost);
        self.in_bucket += sent;
    }

    pub(super) fn handle_data(&mut self, domain: usize) {
        self.count(domain, 1, 0);
    }

    /// Takes so many lost packets, and returns a report if they show congestion.
    pub(super) fn handle_loss(
        &mut self,
        now: Time,
        domain: usize,
        lost: u32,
        round_trip: Duration,
    ) -> Option<LossReport> {
        self.count(domain, lost, lost);
        if lost == 0 || now < self.quiet_until {
            return None;
        }
        let both = |(a, b): (&LossCount, &LossCount)| LossCount {
            sent: a.sent + b.sent,
            lost: a.lost + b.lost,
        };
        let domains: Vec<LossCount> = self.present.iter().zip(&self.previous).map(both).collect();
        let LossCount { sent, lost } =
            domains.iter().fold(LossCount::default(), |sum, it| both((&sum, it)));
        let queue = self.delays[domain].queue.min(Duration::from_secs(2));
        let is_heavy =
            lost >= HEAVY_LOSS_PACKETS && f64::from(lost) >= HEAVY_LOSS_FRACTION * f64::from(sent);
        if queue < QUEUED && !is_heavy {
            return None;
        }
        let report =
            LossReport { id: self.random.u64(..), round_trip: round_trip.max(queue), domains };
        self.present.iter_mut().chain(&mut self.previous).for_each(|count| count.lost = 0);
        self.quiet_until = now + report.lifetime();
        Some(report)
    }
}

/// A clock for the wire.
pub(super) fn micros(now: Time) -> u32 {
    (now - Time::ZERO).as_micros() as u32
}
