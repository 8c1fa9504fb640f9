//! The router's side of `priority`: it sets a limit for each transfer at each output, and asks
//! upstream for the highest of them.
//!
//! Each packet of a file has a priority, and a limit is the number of priorities that may pass.
//!
//! A link's limit is the lower of what the link carries and what the nodes beyond it want. A router
//! asks upstream for the highest limit of its links. This is how Qi and Tokuda (§3.2) choose the
//! control router: a limit climbs the tree until it meets a router with a faster branch, or the
//! sender.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use bytemuck::Zeroable;
use router_common::maps::Slot;
use router_common::priority::{Allowance, CHUNK, Need, NeedKey};
use router_common::repair::{BranchKey, Session, Tsi};
use router_common::units::{Rate, Time};
use router_common::wire::pgm::PriorityOption;

use super::governor::{Governor, Requesters, least_limit};
use super::response::{CongestionReport, Content, Needs, Progress, REFRESH, Response};
use super::share::{self, Spare};
use crate::action::Action;
use crate::decision::Cause;
use crate::link::Monitor;
use crate::{ParseError, Policy};

/// A new transfer is forwarded in full for this long, which gives its receivers time to speak.
const GRACE: Duration = Duration::from_secs(1);
/// The least time between two requests for a limit to the node upstream.
const WANT_INTERVAL: Duration = Duration::from_millis(20);
/// Under `stepwise`, the least time between two halvings of a limit because of the link's own
/// queue.
const HALVING_INTERVAL: Duration = Duration::from_millis(100);
/// A limit is left as it is if it would change by no more than itself divided by this number. The
/// limit that the sender works with then stays accurate.
const NOISE: u32 = 50;
/// The most chunks of files whose missing packets are remembered for one interface. A branch that
/// needs more gets every repair.
const MOST_NEEDS: usize = 2048;

/// One transfer at one output.
#[derive(Debug)]
pub struct Branch {
    /// The allowance that the data plane was last given.
    pub allowance: Option<Allowance>,
    /// The limit that the link has room for, if that is less than the nodes beyond it want.
    link_limit: Option<u32>,
    /// How many congestion reports have come from beyond the output.
    pub congestion_reports: u64,
    requesters: Requesters,
    /// Under `stepwise`, the limit that follows the link's own queue.
    governor: Governor,
    /// When the link's own queue last halved the limit.
    halved: Time,
    /// The packets that are missing beyond the output, by the number of their chunk.
    needs: BTreeMap<u32, Box<Need>>,
    /// Whether the output gets only the repairs in `needs`. Otherwise it gets every repair.
    is_steered: bool,
}

impl Default for Branch {
    fn default() -> Self {
        Self {
            allowance: None,
            link_limit: None,
            congestion_reports: 0,
            requesters: Requesters::default(),
            governor: Governor::OPEN,
            halved: Time::ZERO,
            needs: BTreeMap::new(),
            is_steered: true,
        }
    }
}

impl Branch {
    /// How many receivers and routers next downstream still want packets.
    pub fn requesters(&self) -> usize {
        self.requesters.len()
    }

    /// What holds the branch to its limit.
    pub fn cause(&self) -> Cause {
        if self.link_limit.is_some() { Cause::Link } else { Cause::Demand }
    }

    /// Under `stepwise`, halves the limit while `link` is congested and raises it otherwise.
    /// Returns the limit.
    fn follow_queue(&mut self, now: Time, mark: &PriorityOption, link: &Monitor) -> u32 {
        let limit = self.allowance.map_or(mark.table, |it| it.limit).min(mark.limit);
        if link.is_congested() && limit > 0 && now - self.halved >= HALVING_INTERVAL {
            self.halved = now;
            self.governor.handle_congestion(
                now,
                Policy::Stepwise,
                mark,
                CongestionReport { limit, arrived: limit },
            );
        }
        self.governor.handle_timeout(now, Policy::Stepwise, mark);
        self.governor.limit(mark)
    }
}

/// A file that crosses the router.
#[derive(Debug)]
pub struct Transfer {
    /// The state of the transfer at each output.
    pub branches: BTreeMap<Slot, Branch>,
    /// The limit that the node upstream was last asked for, and when.
    pub wanted: Option<(u32, Time)>,
    mark: PriorityOption,
    arrival: Slot,
    since: Time,
}

/// A transfer that competes for one link.
struct Claimant<'a> {
    tsi: Tsi,
    branch: &'a mut Branch,
    mark: PriorityOption,
    /// The highest limit that anybody beyond the link wants.
    wish: u32,
}

/// Decides the limits of every transfer on every interface of one router.
#[derive(Debug)]
pub struct Limiter {
    policy: Policy,
    id: u64,
    transfers: BTreeMap<Tsi, Transfer>,
    /// How many chunks with missing packets are remembered for each interface.
    needs_by_slot: BTreeMap<Slot, usize>,
    actions: VecDeque<Action>,
    responses: VecDeque<(Tsi, Vec<u8>)>,
}

impl Limiter {
    pub(crate) fn new(policy: Policy, id: u64) -> Self {
        let (transfers, needs_by_slot) = (BTreeMap::new(), BTreeMap::new());
        Self {
            policy,
            id,
            transfers,
            needs_by_slot,
            actions: VecDeque::new(),
            responses: VecDeque::new(),
        }
    }

    /// The transfers that cross the router.
    pub fn transfers(&self) -> &BTreeMap<Tsi, Transfer> {
        &self.transfers
    }

    /// Takes the state of a PGM session. A session that is no file transfer is ignored.
    pub(crate) fn handle_session(&mut self, now: Time, tsi: Tsi, session: &Session) {
        let (mark, arrival) = (session.mark, session.arrival);
        if mark.table != 0 {
            let new =
                || Transfer { branches: BTreeMap::new(), wanted: None, mark, arrival, since: now };
            let transfer = self.transfers.entry(tsi).or_insert_with(new);
            (transfer.mark, transfer.arrival) = (mark, arrival);
        }
    }

    /// Forgets a transfer. Its pending actions are dropped too, or they would put it back into the maps.
    pub(crate) fn remove(&mut self, tsi: Tsi) {
        self.actions.retain(|action| match action {
            Action::SetAllowance(branch, _) | Action::SetNeed(NeedKey { branch, .. }, _) => {
                branch.tsi != tsi
            }
            _ => true,
        });
        for (slot, branch) in self.transfers.remove(&tsi).into_iter().flat_map(|it| it.branches) {
            *self.needs_by_slot.entry(slot).or_default() -= branch.needs.len();
        }
    }

    /// Takes a response from a receiver or a router beyond the output that `key` names.
    pub(crate) fn handle_response(
        &mut self,
        now: Time,
        key: BranchKey,
        bytes: &[u8],
    ) -> Result<(), ParseError> {
        let response = Response::parse(bytes)?;
        let Some(transfer) = self.transfers.get_mut(&key.tsi) else { return Ok(()) };
        let branch = transfer.branches.entry(key.slot).or_default();
        let is_new = branch.requesters.handle_response(now, self.policy, &transfer.mark, &response);
        let is_for_the_sender = match response.content {
            Content::Status(status) => {
                is_new || status.progress != Progress::Receiving || status.is_ungreeted
            }
            Content::Congestion(_) => {
                branch.congestion_reports += 1;
                false
            }
            Content::Want(_) => false,
            Content::Need(needs) => {
                let count = self.needs_by_slot.entry(key.slot).or_default();
                self.actions.extend(note(branch, count, key, &needs, &transfer.mark));
                true
            }
        };
        if is_for_the_sender {
            self.responses.push_back((key.tsi, Response { is_relayed: true, ..response }.encode()));
        }
        Ok(())
    }

    /// Shares out one link, on which the upper layers of video would take `upper_layers`.
    pub(crate) fn handle_link(
        &mut self,
        now: Time,
        slot: Slot,
        link: &Monitor,
        upper_layers: Rate,
    ) {
        let mut branches = Vec::new();
        for (&tsi, Transfer { branches: all, mark, arrival, since, .. }) in &mut self.transfers {
            if *arrival != slot {
                let branch = all.entry(slot).or_default();
                branch.requesters.handle_timeout(now, self.policy, mark);
                let wish = branch.requesters.most(mark).unwrap_or(if now - *since < GRACE {
                    mark.table
                } else {
                    0
                });
                branches.push(Claimant { tsi, branch, mark: *mark, wish });
            }
        }
        let wishes: Vec<Rate> = branches.iter().map(|it| it.mark.rate_at(it.wish)).collect();
        let fair_share = share::spare(link, upper_layers).map(|all| Spare {
            most: share::level(all.most, wishes.clone()),
            assured: share::level(all.assured, wishes),
        });
        for Claimant { tsi, branch, mark, wish } in branches {
            let (fits, floor) = match (self.policy, fair_share) {
                (Policy::Stepwise, _) => (branch.follow_queue(now, &mark, link), 0),
                (Policy::Direct, Some(it)) => (mark.limit_for(it.most), mark.limit_for(it.assured)),
                (Policy::Direct, None) => (mark.table, 0),
            };
            let fits = fits.max(least_limit(&mark));
            branch.link_limit = (fits < wish).then_some(fits);
            let before = branch.allowance.unwrap_or(Allowance::OPEN);
            let steady = |old: u32, new: u32| {
                if old.abs_diff(new) <= new / NOISE && new != wish { old } else { new }
            };
            let (limit, floor) =
                (steady(before.limit, fits.min(wish)), steady(before.floor, floor));
            let allowance = Allowance { limit, floor, steered: branch.is_steered.into() };
            if branch.allowance.replace(allowance) != Some(allowance) {
                self.actions.push_back(Action::SetAllowance(BranchKey::new(tsi, slot), allowance));
            }
        }
    }

    /// Tells the nodes upstream which limits are wanted. Call it after [`Self::handle_link`] has
    /// been called for every link.
    pub(crate) fn handle_timeout(&mut self, now: Time) {
        for (&tsi, transfer) in &mut self.transfers {
            let listening = transfer.branches.values().filter(|branch| branch.requesters() > 0);
            let limit = listening
                .filter_map(|branch| branch.allowance)
                .map(|it| it.limit)
                .max()
                .unwrap_or(0);
            let is_due = match transfer.wanted {
                None => limit != 0,
                Some((wanted, at)) if wanted != limit => now - at >= WANT_INTERVAL,
                Some((_, at)) => limit != 0 && now - at >= REFRESH,
            };
            if is_due {
                transfer.wanted = Some((limit, now));
                let (address, content) = (Ipv4Addr::UNSPECIFIED.into(), Content::Want(limit));
                self.responses.push_back((
                    tsi,
                    Response { id: self.id, address, is_relayed: false, content }.encode(),
                ));
            }
        }
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The next response to send upstream, with its session. Poll the actions first, so that the
    /// data plane knows of a missing packet before the sender does.
    pub(crate) fn poll_response(&mut self) -> Option<(Tsi, Vec<u8>)> {
        self.responses.pop_front()
    }
}

/// Adds `needs` to the packets that are missing on `branch`, and returns the action that tells the
/// data plane. `count` is how many chunks are remembered for the branch's interface.
fn note(
    branch: &mut Branch,
    count: &mut usize,
    key: BranchKey,
    needs: &Needs<'_>,
    mark: &PriorityOption,
) -> Option<Action> {
    // The sender's source path messages name the round for which it collects needs.
    if needs.round.wrapping_sub(mark.round) > 1 || needs.chunk > u32::MAX / CHUNK {
        return None;
    }
    if !branch.needs.contains_key(&needs.chunk) {
        branch.is_steered &= *count < MOST_NEEDS;
        *count += usize::from(branch.is_steered);
        branch.needs.extend(branch.is_steered.then(|| (needs.chunk, Box::new(Need::zeroed()))));
    }
    let need = branch.needs.get_mut(&needs.chunk)?;
    let before = **need;
    // A round that has not been announced must not wipe out what neighbours have asked for.
    if need.round != needs.round {
        (need.round < mark.round || needs.round == mark.round).then_some(())?;
        **need = Need { round: needs.round, ..Need::zeroed() };
    }
    need.packets.iter_mut().zip(needs.bits).for_each(|(all, more)| *all |= more);
    (**need != before)
        .then(|| Action::SetNeed(NeedKey { branch: key, chunk: needs.chunk }, need.clone()))
}
