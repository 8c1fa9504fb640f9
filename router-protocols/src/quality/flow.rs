//! One video flow at one output, as the controller sees it.

use std::time::Duration;

use router_common::quality::Account;
use router_common::units::{Rate, Time};

use super::curve::Curve;
use super::message::LEAST;
use super::{Advice, FlowState, Statement};
use crate::meter::{Meter, Peak};

/// The window over which a flow's rate is measured. It is longer than a GOP (group of pictures), so
/// that key frames do not show.
const RATE_WINDOW: Duration = Duration::from_secs(1);
/// A flow that has been silent for this long no longer counts when the link is shared out.
const SILENCE: Duration = Duration::from_millis(500);
/// A flow has this long to follow a lower grant.
const GRACE: Duration = Duration::from_millis(1500);
/// A new flow takes this long to find its rate.
const SETTLING: Duration = Duration::from_millis(500);
/// A flow may exceed its grant by this factor before it counts as unruly.
const LENIENCE: f64 = 1.3;
/// A grant that differs from the last by more than this factor is sent out of turn.
const NEWS: f64 = 1.1;

/// The running totals of one flow at one output.
#[derive(Debug)]
struct FlowBytes {
    /// The bytes that have come for the output.
    offered: u64,
    /// The bytes that the policer has let onto the link.
    passed: u64,
}

/// A video flow that crosses one link.
#[derive(Debug)]
pub struct Flow {
    /// The data plane's latest counters for the flow.
    pub account: Account,
    /// The server's latest statement of the flow's rate and quality.
    pub statement: Option<Statement>,
    /// Whether the flow is congested, stable or unsaturated, as far as this router knows.
    pub state: FlowState,
    /// The advice that this router last gave the server.
    pub advice: Option<Advice>,
    /// Whether the flow sends far more than it is granted, and so counts as fixed load.
    pub is_unruly: bool,
    /// How the flow's quality grows with its rate, once the server has stated a quality.
    pub(super) curve: Option<Curve>,
    /// What the flow would get if all flows on the link got the same; zero before its first grant.
    pub(super) share: Rate,
    /// The decibels by which the flow is held above the link's level, to make up for its past.
    pub(super) offset: f64,
    /// Whether the server has been seen to change its statement within a GOP.
    restates: bool,
    meter: Meter<FlowBytes>,
    /// The highest recent grant.
    grants: Peak<Rate>,
    /// When the flow's present server was first seen.
    since: Time,
}

impl Flow {
    pub(super) fn new(now: Time, account: &Account) -> Self {
        Self {
            account: *account,
            statement: None,
            state: FlowState::Unsaturated,
            advice: None,
            is_unruly: false,
            curve: None,
            offset: 0.0,
            restates: false,
            share: Rate::ZERO,
            meter: Meter::new(RATE_WINDOW),
            grants: Peak::new(GRACE),
            since: now,
        }
    }

    pub(super) fn handle_reading(&mut self, now: Time, account: &Account) {
        if account.congested != self.account.congested {
            self.state = FlowState::Congested;
        } else if account.stable != self.account.stable {
            self.state = self.state.max(FlowState::Stable);
        }
        self.account = *account;
        let passed = account.offered.saturating_sub(account.policed);
        self.meter.record(now, FlowBytes { offered: account.offered, passed });
        let before =
            std::mem::replace(&mut self.statement, Statement::parse(&account.extension).ok());
        let Some(Statement { gop, last, token, .. }) = self.statement else { return };
        if before.is_some_and(|it| it.token != token) {
            (self.curve, self.offset, self.restates, self.since) = (None, 0.0, false, now);
        } else {
            self.restates |= before.is_some_and(|it| it.gop == gop && it.last != last);
        }
        let Some(point) = last else { return };
        let curve = self.curve.get_or_insert(Curve::new(point));
        curve.move_to(point);
        if before.is_none_or(|it| it.gop != gop) {
            curve.end_gop();
        }
    }

    /// The rate below which the server would have to leave out frames, if it has said so.
    pub(super) fn least_rate(&self) -> Option<Rate> {
        let (rate, _) = self.statement?.last?;
        (self.account.extension[0] & LEAST != 0).then_some(rate)
    }

    pub(super) fn is_active(&self, now: Time) -> bool {
        now - self.account.last_seen < SILENCE
    }

    /// Whether the flow's lead or lag is made up for. That takes a flow which has had time to find its
    /// rate, keeps to it, and states its present quality: one that is a GOP old would make it overshoot.
    pub(super) fn is_balanced(&self, now: Time) -> bool {
        self.restates && now - self.since >= SETTLING && !self.is_unruly
    }

    /// The rate at which the flow comes for this output.
    pub fn offered(&self) -> Rate {
        self.meter.rate(|it| it.offered)
    }

    /// The rate at which the flow gets onto the link, after policing.
    pub fn passed(&self) -> Rate {
        self.meter.rate(|it| it.passed)
    }

    /// How many decibels of quality the flow would gain at twice its rate.
    pub fn slope(&self) -> Option<f64> {
        self.curve.map(|curve| curve.slope() * std::f64::consts::LN_2)
    }

    /// The most that the flow may be granted of `capacity`, which is a little less than the rate at
    /// which it is policed.
    pub(super) fn ceiling(&self, capacity: Rate) -> Rate {
        match self.account.share {
            100.. => capacity,
            share => capacity.scaled(0.95 * f64::from(share) / 100.0),
        }
    }

    /// Whether `rate` is too far from the last grant to wait for the next round of notices.
    pub(super) fn is_news(&self, rate: Rate) -> bool {
        let Some(Advice::Grant(last)) = self.advice else { return true };
        rate.max(last) > rate.min(last).scaled(NEWS)
    }

    pub(super) fn grant(&mut self, now: Time, rate: Rate) {
        let highest = self.grants.record(now, rate);
        self.is_unruly = now - self.since > GRACE && self.offered() > highest.scaled(LENIENCE);
        self.advice = Some(Advice::Grant(rate));
    }
}
