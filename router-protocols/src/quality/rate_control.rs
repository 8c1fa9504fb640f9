//! The server's side of `quality` (§2.2 of the paper). It finds the rate to send at, for any
//! encoder.

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::units::{Rate, Time};

use super::Steps;
use super::message::{Advice, Demand, FlowState, Notice, Psnr, Statement};

/// How long a router's grant holds, and how long a router or a receiver counts as present after it
/// was last heard.
const LIFETIME: Duration = Duration::from_millis(1500);
/// The most links whose grants are kept. If a multicast tree has more, those with the lowest grants
/// are kept.
const MOST_GRANTS: usize = 64;
/// The fraction of lost packets above which the server backs off, while no router sends notices.
const LOSS_ALONE: f64 = 0.02;
/// The fraction of lost packets above which the server backs off even though routers send notices.
const LOSS_DESPITE_NOTICES: f64 = 0.1;
/// After loss, the rate falls to this fraction of what got through.
const BACK_OFF: f64 = 0.85;
/// After backing off, the rate may rise by this fraction with each GOP.
const RECOVERY: f64 = 0.02;
/// For this long after backing off, further reports of loss are taken to be about the same
/// congestion.
const QUIET: Duration = Duration::from_secs(1);
/// The factor by which the rate grows in a second, while no router advises and nothing has been lost.
const PROBING: f64 = 1.2;
/// Pictures of this PSNR in decibels are too good to risk loss for better ones.
const GOOD_ENOUGH: f64 = 40.0;

/// Where a server's rate starts, and what it stays between. Rates count whole Ethernet frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateLimits {
    /// The rate of the first group of pictures.
    pub start: Rate,
    /// The rate never falls below this.
    pub least: Rate,
    /// The rate never rises above this.
    pub most: Rate,
}

/// A group of pictures that has been encoded.
#[derive(Clone, Copy, Debug)]
pub struct Gop {
    /// The rate that the group's packets really took on the link.
    pub rate: Rate,
    /// The quality of the group's pictures.
    pub psnr: Psnr,
}

/// A rate that the server must not exceed, and when the server learnt of it.
#[derive(Clone, Copy, Debug)]
struct Ceiling {
    at: Time,
    rate: Rate,
}

/// What one link has granted.
#[derive(Clone, Copy, Debug)]
struct Grant {
    at: Time,
    rate: Rate,
    /// What the flow would get if all flows on the link got the same; zero if the router has not said.
    share: Rate,
}

/// What keeps a server from sending faster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Constraint {
    /// The highest rate in the server's own [`RateLimits`].
    Limit,
    /// The advice of a router.
    Router,
    /// The loss that a receiver has reported.
    Loss,
    /// Nothing has shown that the path carries more.
    Unconfirmed,
}

/// The two rates in an [`Advice::Unsaturated`].
#[derive(Clone, Copy, Debug)]
struct Headroom {
    increment: Rate,
    spare: Rate,
}

/// Decides the rate of each group of pictures (GOP) from routers' notices and receivers' loss.
///
/// Put [`Self::statement`] in every packet, pass on what comes back to the packets' source port,
/// and call [`Self::next_gop`] between GOPs. An encoder that can change its rate within a GOP follows
/// [`Self::allowed_rate`], and calls [`Self::restate`] when its scene changes.
#[derive(Debug)]
pub struct RateControl {
    limits: RateLimits,
    steps: Steps,
    rate: Rate,
    statement: Statement,
    /// The advice of the unsaturated link that has had the least to spare during this GOP.
    headroom: Option<Headroom>,
    /// The latest grant of each link, by the link's ID.
    grants: BTreeMap<u16, Grant>,
    /// When a router last sent any notice.
    last_notice: Option<Time>,
    /// When a router last advised a step in rate, as opposed to granting a rate.
    last_step: Option<Time>,
    /// When a receiver last reported its loss.
    last_report: Option<Time>,
    /// The rate to which the server has backed off because of loss.
    loss_ceiling: Option<Ceiling>,
    /// How high the rate may rise before any router or receiver has been heard, if it probes at all.
    unheard_most: Option<Rate>,
    /// When the last GOP ended.
    last_gop: Option<Time>,
}

impl RateControl {
    /// The control of one flow. `token` must be random, because whoever knows it can steer the
    /// rate.
    pub fn new(limits: RateLimits, steps: Steps, token: u32) -> Self {
        let rate = limits.start.max(limits.least).min(limits.most);
        let statement = Statement {
            state: FlowState::Unsaturated,
            gop: 0,
            last: None,
            allowed: rate,
            tightest: 0,
            token,
        };

        Self {
            limits,
            steps,
            rate,
            statement,
            headroom: None,
            grants: BTreeMap::new(),
            last_notice: None,
            last_step: None,
            last_report: None,
            loss_ceiling: None,
            unheard_most: None,
            last_gop: None,
        }
    }

    /// Starts at `start` in place of the rate in the limits. From there the rate rises quickly while
    /// the pictures are poor, until a router advises or a receiver reports loss. While nobody reports
    /// at all, it stops at `unheard_most`.
    pub fn probe(&mut self, start: Rate, unheard_most: Rate) {
        self.rate = start.max(self.limits.least).min(self.limits.most);
        (self.statement.allowed, self.unheard_most) = (self.rate, Some(unheard_most));
    }

    /// The rate to keep to at this moment. Unlike [`Self::rate`], it follows a grant at once.
    pub fn allowed_rate(&self) -> Rate {
        self.statement.allowed
    }

    /// What keeps [`Self::allowed_rate`] from being higher.
    pub fn constraint(&self, now: Time) -> Constraint {
        let rate = self.allowed_rate();
        if rate >= self.limits.most {
            Constraint::Limit
        } else if self.statement.tightest == 0 && self.loss_ceiling.is_some() {
            Constraint::Loss
        } else if self.is_advised(now) {
            Constraint::Router
        } else {
            Constraint::Unconfirmed
        }
    }

    /// Tells the routers what the present scene needs, without waiting for the end of the GOP.
    pub fn restate(&mut self, demand: Demand) {
        self.statement.last = Some((demand.rate, demand.psnr));
    }

    pub(super) fn limits(&self) -> RateLimits {
        self.limits
    }

    /// The highest rate that the server would take if routers granted it.
    fn own_ceiling(&self) -> Rate {
        let loss = self.loss_ceiling.map_or(self.limits.most, |ceiling| ceiling.rate);
        loss.max(self.limits.least).min(self.limits.most)
    }

    /// The flow's equal part of its narrowest link, which is about what it can count on for a hard
    /// scene. It is zero unless routers tell it, and set the rate.
    pub(super) fn share(&self, now: Time) -> Rate {
        let least = self.valid_grants(now).map(|(_, grant)| grant.share).min();
        let is_granted = self.limits.least < self.limits.most && !is_recent(self.last_step, now);
        least.filter(|_| is_granted).unwrap_or_default().min(self.own_ceiling())
    }

    fn valid_grants(&self, now: Time) -> impl Iterator<Item = (&u16, &Grant)> {
        self.grants.iter().filter(move |(_, grant)| now - grant.at <= LIFETIME)
    }

    /// The rate of the present GOP.
    pub fn rate(&self) -> Rate {
        self.rate
    }

    /// What to put in the header extension of the next packet.
    pub fn statement(&self) -> Statement {
        self.statement
    }

    /// Whether a router has sent a notice lately.
    pub fn is_advised(&self, now: Time) -> bool {
        is_recent(self.last_notice, now)
    }

    /// Takes a UDP payload, and returns whether it was a notice with the right token.
    pub fn handle_notice(&mut self, now: Time, bytes: &[u8]) -> bool {
        let Some((Notice { link, advice, .. }, share)) =
            Notice::parse_with_share(bytes).ok().filter(|(it, _)| it.token == self.statement.token)
        else {
            return false;
        };
        self.last_notice = Some(now);
        match advice {
            Advice::Grant(rate) => self.handle_grant(link, Grant { at: now, rate, share }),
            Advice::Unsaturated { increment, spare } => {
                let tighter = self.headroom.filter(|known| known.spare < spare);
                self.headroom = tighter.or(Some(Headroom { increment, spare }));
            }
            Advice::Stable => self.statement.state = self.statement.state.max(FlowState::Stable),
            Advice::Congested => self.statement.state = FlowState::Congested,
        }
        if !matches!(advice, Advice::Grant(_)) {
            self.last_step = Some(now);
        }
        true
    }

    fn handle_grant(&mut self, link: u16, grant: Grant) {
        self.grants.insert(link, grant);
        if self.grants.len() > MOST_GRANTS
            && let Some((&widest, _)) = self.grants.iter().max_by_key(|(_, grant)| grant.rate)
        {
            self.grants.remove(&widest);
        }
        // The statement changes at once, so that other routers can share out what this grant takes
        // away without waiting for the next GOP.
        (self.statement.allowed, self.statement.tightest) = self.allowed(grant.at, self.rate);
    }

    /// Takes the fraction of packets, from 0 to 1, that a receiver reports as lost.
    pub fn handle_loss(&mut self, now: Time, loss: f64) {
        self.last_report = Some(now);
        let threshold = if self.is_advised(now) { LOSS_DESPITE_NOTICES } else { LOSS_ALONE };
        if loss > threshold && self.loss_ceiling.is_none_or(|ceiling| now - ceiling.at >= QUIET) {
            let rate = self.rate.scaled((1.0 - loss).max(0.25) * BACK_OFF);
            self.loss_ceiling = Some(Ceiling { at: now, rate });
        }
    }

    /// The rate to keep to, and the ID of the link that demands it (zero for none). `stepped` is
    /// the rate that the advised steps alone would give.
    fn allowed(&self, now: Time, stepped: Rate) -> (Rate, u16) {
        let granted = self.valid_grants(now).map(|(&link, grant)| (grant.rate, link)).min();
        let is_stepping = granted.is_none() || is_recent(self.last_step, now);
        let own = [Some(self.own_ceiling()), is_stepping.then_some(stepped)];
        let (rate, link) = own
            .into_iter()
            .flatten()
            .map(|rate| (rate, 0))
            .chain(granted)
            .min()
            .unwrap_or_default();
        (rate.max(self.limits.least), link)
    }

    /// Takes the GOP that has ended, and returns the rate of the next.
    pub fn next_gop(&mut self, now: Time, ended: Gop) -> Rate {
        let length = self.last_gop.replace(now).map_or(Duration::ZERO, |last| now - last);
        let stepped = match (std::mem::take(&mut self.statement.state), self.headroom.take()) {
            (FlowState::Congested, _) => self.rate - self.steps.down,
            (FlowState::Unsaturated, Some(headroom)) => self.rate + headroom.increment,
            _ if self.is_advised(now) => self.rate + self.steps.up,
            _ => self.unadvised(now, length, ended.psnr),
        };
        (self.rate, self.statement.tightest) = self.allowed(now, stepped);
        self.statement.allowed = self.rate;
        self.statement.last = Some((ended.rate, ended.psnr));
        self.statement.gop = self.statement.gop.wrapping_add(1);
        if let Some(Ceiling { at, rate: ceiling }) = &mut self.loss_ceiling
            && now - *at >= QUIET
        {
            *ceiling = *ceiling + ceiling.scaled(RECOVERY).max(self.steps.up);
        }
        self.rate
    }

    /// The next rate while no router advises, after a GOP of this `length` and quality.
    fn unadvised(&mut self, now: Time, length: Duration, psnr: Psnr) -> Rate {
        // The last grant suited one scene only. Equal parts fit the link whatever the videos show.
        let shares = std::mem::take(&mut self.grants).into_values().map(|grant| grant.share);
        if let Some(share) = shares.min().filter(|&share| share > Rate::ZERO) {
            return share;
        }
        let is_poor = psnr.decibels() < GOOD_ENOUGH;
        let is_clear = self.last_notice.is_none() && self.loss_ceiling.is_none();
        let probed = self.rate.scaled(PROBING.powf(length.min(LIFETIME).as_secs_f64()));
        let is_reported = is_recent(self.last_report, now);
        match self.unheard_most.filter(|_| is_poor && is_clear) {
            Some(_) if is_reported => probed.max(self.rate + self.steps.up),
            Some(most) if self.last_report.is_none() => probed.min(most).max(self.rate),
            _ if is_reported => self.rate + self.steps.up,
            _ => self.rate,
        }
    }
}

fn is_recent(time: Option<Time>, now: Time) -> bool {
    time.is_some_and(|time| now - time <= LIFETIME)
}
