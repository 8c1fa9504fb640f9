//! The router's side of `quality`: it reads the flows on each link, and sends advice to their
//! servers.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use router_common::layered::{GateKey, StreamKey};
use router_common::maps::Slot;
use router_common::quality::Account;
use router_common::units::Time;

use super::balance::Balance;
use super::direct::{self, Allocation};
use super::stepwise::{PERIOD, Steps, Stepwise};
use super::{Flow, FlowState, Notice};
use crate::Policy;
use crate::action::Action;
use crate::layered::SAMPLE_INTERVAL;
use crate::link::Monitor;

/// A flow that has been silent for this long is forgotten.
const FLOW_TIMEOUT: Duration = Duration::from_secs(10);

/// The flows that leave by one interface.
#[derive(Debug, Default)]
struct Output {
    flows: BTreeMap<StreamKey, Flow>,
    stepwise: Stepwise,
    balance: Balance,
    /// Under `direct`, the picture quality (PSNR, in decibels) that the link has room for, if the
    /// link is full.
    level: Option<f64>,
    last_check: Time,
}

/// Advises the video servers whose flows leave one router.
#[derive(Debug)]
pub struct Advisor {
    /// The steps by which servers change their rates under `stepwise`.
    pub steps: Steps,
    policy: Policy,
    id: u32,
    outputs: BTreeMap<Slot, Output>,
    actions: VecDeque<Action>,
}

impl Advisor {
    pub(crate) fn new(policy: Policy, id: u32) -> Self {
        Self {
            steps: Steps::default(),
            policy,
            id,
            outputs: BTreeMap::new(),
            actions: VecDeque::new(),
        }
    }

    /// Every flow at every output.
    pub fn flows(&self) -> impl Iterator<Item = (GateKey, &Flow)> {
        self.outputs.iter().flat_map(|(&slot, it)| {
            it.flows.iter().map(move |(&key, flow)| (GateKey::new(key, slot), flow))
        })
    }

    /// Under `stepwise`, the state of the link of `slot`.
    pub fn link_state(&self, slot: Slot) -> Option<FlowState> {
        self.outputs
            .get(&slot)
            .filter(|_| self.policy == Policy::Stepwise)
            .map(|it| it.stepwise.state)
    }

    /// Under `direct`, the PSNR in decibels that the link of `slot` has room for, if it is full.
    pub fn level(&self, slot: Slot) -> Option<f64> {
        self.outputs.get(&slot)?.level
    }

    /// Takes a reading of every flow, and checks the links that are due.
    pub(crate) fn handle_accounts(
        &mut self,
        now: Time,
        accounts: impl IntoIterator<Item = (GateKey, Account)>,
        links: &[Monitor],
    ) {
        for (key, account) in accounts {
            let flows = &mut self.outputs.entry(key.slot).or_default().flows;
            flows
                .entry(key.stream)
                .or_insert_with(|| Flow::new(now, &account))
                .handle_reading(now, &account);
        }
        for (&slot, output) in &mut self.outputs {
            let gone =
                output.flows.extract_if(.., |_, flow| now - flow.account.last_seen > FLOW_TIMEOUT);
            self.actions
                .extend(gone.map(|(key, _)| Action::RemoveAccount(GateKey::new(key, slot))));
            // The tag names this link to the servers. Sixteen random bits tell the few links of one
            // path apart.
            let tag =
                (fastrand::Rng::with_seed(u64::from(self.id) << 8 | u64::from(slot.0))).u16(1..);
            if links
                .get(slot.index())
                .is_some_and(|link| output.check(now, self.policy, self.steps, tag, link))
            {
                self.actions.extend(output.notices(now, tag));
            }
        }
        self.outputs.retain(|_, output| !output.flows.is_empty());
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }
}

impl Output {
    /// Works out new advice for the flows, and returns whether it is to be sent. `tag` is the name by
    /// which servers know the link.
    fn check(&mut self, now: Time, policy: Policy, steps: Steps, tag: u16, link: &Monitor) -> bool {
        let mut flows: Vec<&mut Flow> =
            self.flows.values_mut().filter(|flow| flow.is_active(now)).collect();
        let Some(capacity) = link.capacity().filter(|_| !flows.is_empty()) else { return false };
        let period = if policy == Policy::Stepwise { self.stepwise.period } else { PERIOD };
        let is_due = now - self.last_check + SAMPLE_INTERVAL / 2 >= period;
        match policy {
            Policy::Stepwise if !is_due => return false,
            Policy::Stepwise => {
                self.stepwise.check(steps, capacity, link.mix().load_over(period), &mut flows);
            }
            Policy::Direct => {
                let Allocation { level, grants } =
                    direct::allocate(tag, link, capacity, &mut flows);
                self.balance.step(now, tag, level, &mut flows);
                // A new flow or a new scene does not wait for the period to end.
                if !is_due && !flows.iter().zip(&grants).any(|(flow, &rate)| flow.is_news(rate)) {
                    return false;
                }
                flows.iter_mut().zip(grants).for_each(|(flow, rate)| flow.grant(now, rate));
                self.level = level;
            }
        }
        self.last_check = now;
        true
    }

    fn notices(&self, now: Time, link: u16) -> impl Iterator<Item = Action> {
        self.flows.iter().filter(move |(_, flow)| flow.is_active(now)).filter_map(
            move |(key, flow)| {
                let notice = Notice { token: flow.statement?.token, link, advice: flow.advice? };
                Some(Action::Unicast(
                    SocketAddr::new(key.source.into(), flow.account.source_port),
                    notice.encode_with_share(flow.share),
                ))
            },
        )
    }
}
