//! One video flow at one output, as the controller sees it.

use std::time::Duration;

use router_common::quality::Account;
use router_common::units::{Rate, Time};

use super::curve::Curve;
use super::{Advice, FlowState, Statement};
use crate::meter::{Meter, Peak};

/// Longer than a GOP, so that key frames do not show.
const RATE_WINDOW: Duration = Duration::from_secs(1);
/// A flow that has been silent for this long has left the link to the others.
const SILENCE: Duration = Duration::from_millis(500);
/// A flow has this long to follow a grant, and may exceed it by this factor.
const GRACE: Duration = Duration::from_millis(1500);
const LENIENCE: f64 = 1.3;

/// A flow that crosses one link.
#[derive(Debug)]
pub struct Flow {
    /// What the data plane last said.
    pub account: Account,
    /// What its server last said.
    pub statement: Option<Statement>,
    /// Its state, as this router has it.
    pub state: FlowState,
    /// What it was last told.
    pub advice: Option<Advice>,
    /// Whether it sends far more than it is granted, and so counts as fixed load.
    pub is_unruly: bool,
    pub(super) curve: Option<Curve>,
    /// Offered, and passed.
    meter: Meter<2>,
    grants: Peak<Rate>,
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
        self.meter.record(now, [account.offered, account.offered.saturating_sub(account.policed)]);
        let before =
            std::mem::replace(&mut self.statement, Statement::parse(&account.extension).ok());
        let Some(Statement { gop, last, token, .. }) = self.statement else { return };
        if before.is_some_and(|it| it.token != token) {
            (self.curve, self.since) = (None, now);
        }
        match (&mut self.curve, last) {
            (Some(curve), Some(last)) if before.is_none_or(|it| it.gop != gop) => {
                curve.record(last);
            }
            (None, last) => self.curve = last.map(Curve::new),
            _ => {}
        }
    }

    pub(super) fn is_active(&self, now: Time) -> bool {
        now - self.account.last_seen < SILENCE
    }

    /// What it offers.
    pub fn offered(&self) -> Rate {
        self.meter.rates()[0]
    }

    /// What gets onto the link.
    pub fn passed(&self) -> Rate {
        self.meter.rates()[1]
    }

    /// Its rate-to-quality slope, in decibels for twice the rate.
    pub fn slope(&self) -> Option<f64> {
        self.curve.map(|curve| curve.slope() * std::f64::consts::LN_2)
    }

    /// The most that it may be given of `capacity`: a little less than it is policed at.
    pub(super) fn ceiling(&self, capacity: Rate) -> Rate {
        match self.account.share {
            100.. => capacity,
            share => capacity.scaled(0.95 * f64::from(share) / 100.0),
        }
    }

    pub(super) fn grant(&mut self, now: Time, rate: Rate) {
        let highest = self.grants.record(now, rate);
        self.is_unruly = now - self.since > GRACE && self.offered() > highest.scaled(LENIENCE);
        self.advice = Some(Advice::Grant(rate));
    }
}
