//! How a node finds congestion from its losses, and how much of its rate each domain then gives up
//! (§4.2.2 of the paper).

use std::cmp::Reverse;
use std::time::Duration;

use router_common::units::Time;

use crate::meter::Peak;

/// After congestion, the group keeps this fraction of the traffic that got through (the paper's α).
const KEPT: f64 = 0.8;
/// One report lowers a domain's rate to no less than this fraction.
const LEAST_RATIO: f64 = 0.25;
/// Any loss is taken for congestion while packets take this much longer than their shortest time.
const QUEUED: Duration = Duration::from_millis(15);
/// The least time between two warnings of one node.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);
/// Without a queue, fewer losses than this are never taken for congestion.
const HEAVY_LOSS_PACKETS: u32 = 4;
/// Without a queue, the loss of a smaller fraction of the packets is never taken for congestion.
const HEAVY_LOSS_FRACTION: f64 = 0.02;
/// Packets are counted in buckets of this size, and loss is judged over the latest two.
const BUCKET: u32 = 128;
/// How long the shortest delay of commits is remembered. The time is short enough that two clocks
/// do not drift apart in it.
const DELAY_MEMORY: Duration = Duration::from_secs(30);

/// How many packets of one domain were sent to a node, and how many of them it lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct LossCount {
    /// How many packets were sent (the paper's F_x).
    pub(super) sent: u32,
    /// How many packets were lost (the paper's F_x·L_x).
    pub(super) lost: u32,
}

/// One node's report that there is congestion on the way to it. A report without losses is a *warning*
/// that a queue has formed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct LossReport {
    /// A random number, by which each node heeds the report only once.
    pub(super) id: u64,
    /// The round-trip time at the reporting node, including the wait in the queue.
    pub(super) round_trip: Duration,
    /// The counts for each domain.
    pub(super) domains: Vec<LossCount>,
}

impl LossReport {
    pub(super) fn is_warning(&self) -> bool {
        self.domains.iter().all(|count| count.lost == 0)
    }

    /// The fraction of its rate that `domain` keeps (the paper's R_x). Each domain gives up rate in
    /// proportion to its losses.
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

    /// For how long after this report further loss is taken to be the same congestion.
    pub(super) fn lifetime(&self) -> Duration {
        (self.round_trip * 3 / 2).min(Duration::from_secs(3)) + Duration::from_millis(50)
    }
}

/// Measures how long one domain's commits wait in queues, from how much later than at best they
/// arrive.
#[derive(Debug)]
struct Delay {
    /// This node's clock less the sequence server's at the first commit, in microseconds.
    offset: Option<u32>,
    /// The shortest recent delay of a commit, in microseconds and relative to the first commit.
    least: Peak<Reverse<i32>>,
    /// How much longer than the shortest the latest commit took.
    queue: Duration,
}

/// Watches one node's losses and delays, and makes a report when they show congestion.
#[derive(Debug)]
pub(super) struct LossDetector {
    /// Each domain's packets in the bucket that is being filled.
    present: Vec<LossCount>,
    /// Each domain's packets in the last bucket that was full.
    previous: Vec<LossCount>,
    /// How many packets of all domains the present bucket holds.
    in_bucket: u32,
    /// For each domain, the moving average of the messages in a packet.
    packing: Vec<f64>,
    delays: Vec<Delay>,
    /// No new report is made before this time.
    quiet_until: Time,
    next_warning: Time,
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
            packing: vec![1.0; domains],
            delays: (0..domains).map(delay).collect(),
            quiet_until: Time::ZERO,
            next_warning: Time::ZERO,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Takes the `clock` in a commit of `domain` that has just arrived.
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

    /// Counts a packet of `domain` with so many `messages`.
    pub(super) fn handle_data(&mut self, domain: usize, messages: usize) {
        self.packing[domain] += (messages as f64 - self.packing[domain]) / 8.0;
        self.count(domain, 1, 0);
    }

    /// A warning, if commits wait in a queue and none has been given lately.
    pub(super) fn warn(&mut self, now: Time) -> Option<LossReport> {
        let is_due = now >= self.next_warning.max(self.quiet_until);
        (is_due && self.delays.iter().any(|delay| delay.queue >= QUEUED)).then_some(())?;
        self.next_warning = now + WARNING_INTERVAL;
        let domains = vec![LossCount::default(); self.delays.len()];
        Some(LossReport { id: self.random.u64(..), round_trip: QUEUED, domains })
    }

    /// Counts `lost` messages of `domain`, and returns a report if the losses show congestion.
    pub(super) fn handle_loss(
        &mut self,
        now: Time,
        domain: usize,
        lost: u32,
        round_trip: Duration,
    ) -> Option<LossReport> {
        // One lost packet of many messages is no heavier a loss than any other.
        let lost = ((f64::from(lost) / self.packing[domain]).round() as u32).max(lost.min(1));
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

/// The time in microseconds, wrapped to the 32 bits that a commit has for it.
pub(super) fn micros(now: Time) -> u32 {
    (now - Time::ZERO).as_micros() as u32
}
