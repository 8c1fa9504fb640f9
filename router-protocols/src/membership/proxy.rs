//! The proxy of RFC 4605: it learns the members of each downstream link, turns them into routes, and
//! joins upstream on their behalf.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use router_common::maps::{Outputs, Slot};
use router_common::units::Time;
use router_common::wire::Address;

use super::filter::Filter;
use super::group::Group;
use super::message::Message;
use super::querier::Querier;
use super::reporter::Reporter;

/// What the proxy wants done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send the message on the link of the slot.
    Send(Slot, Message),
    /// Replace all routes of the group. The map gives the outputs for each source, and under
    /// [`Address::ANY`] those for all other sources.
    SetRoutes(IpAddr, BTreeMap<Address, Outputs>),
}

/// The memberships that one router keeps in one family of addresses.
#[derive(Debug, Default)]
pub struct Proxy {
    /// The upstream link, and the reporter that joins groups on it.
    upstream: Option<(Slot, Reporter)>,
    queriers: BTreeMap<Slot, Querier>,
    /// The groups and sources that statically configured outputs need from upstream.
    fixed: BTreeMap<IpAddr, Filter>,
    actions: VecDeque<Action>,
}

impl Proxy {
    /// Makes the proxy query the links in `downstream`, and ask `upstream` both for what their
    /// members want and for `fixed`. A link that stays downstream keeps its members.
    pub fn configure(
        &mut self,
        now: Time,
        upstream: Option<Slot>,
        downstream: Outputs,
        fixed: BTreeMap<IpAddr, Filter>,
    ) {
        let joined = self.queriers.values().flat_map(|querier| querier.groups().keys());
        let groups: BTreeSet<IpAddr> =
            joined.chain(self.fixed.keys()).chain(fixed.keys()).copied().collect();
        if self.upstream.as_ref().map(|&(slot, _)| slot) != upstream {
            self.leave_all(now);
            self.upstream = upstream.map(|slot| (slot, Reporter::default()));
        }
        self.queriers.retain(|&slot, _| downstream.contains(slot));
        for slot in downstream.iter() {
            self.queriers.entry(slot).or_insert_with(|| Querier::new(now));
        }
        self.fixed = fixed;
        groups.into_iter().for_each(|group| self.update(now, group));
    }

    /// The querier of each downstream link.
    pub fn queriers(&self) -> &BTreeMap<Slot, Querier> {
        &self.queriers
    }

    /// Notes that the link of `slot` has come up, or that the router's address on it has changed.
    pub(crate) fn handle_link(&mut self, now: Time, slot: Slot, address: Option<IpAddr>) {
        if let Some(querier) = self.queriers.get_mut(&slot) {
            querier.restart(now, address);
        } else if let Some((_, reporter)) = self.upstream.as_mut().filter(|(up, _)| *up == slot) {
            reporter.restart(now);
        }
    }

    /// Takes a message that `from` sent on the link of `slot`.
    pub fn handle_message(&mut self, now: Time, slot: Slot, from: IpAddr, message: &Message) {
        if let Some(querier) = self.queriers.get_mut(&slot) {
            querier.handle_message(now, from, message);
        } else if let Some((_, reporter)) = self.upstream.as_mut().filter(|(up, _)| *up == slot)
            && let Message::Query(query) = message
        {
            reporter.handle_query(now, query);
        }
        self.handle_timeout(now);
    }

    /// Sends the queries and reports that are due, and expires members. Call this on every tick; it
    /// is cheap when nothing is due.
    pub fn handle_timeout(&mut self, now: Time) {
        let mut changed = BTreeSet::new();
        for (&slot, querier) in &mut self.queriers {
            let queries = querier.poll_queries(now).into_iter().map(Message::Query);
            self.actions.extend(queries.map(|query| Action::Send(slot, query)));
            changed.append(&mut querier.poll_changes(now));
        }
        changed.into_iter().for_each(|group| self.update(now, group));
        if let Some((slot, reporter)) = &mut self.upstream {
            let reports = reporter.poll_reports(now).into_iter();
            self.actions.extend(reports.map(|report| Action::Send(*slot, report)));
        }
    }

    /// Tells upstream that no group is wanted any more.
    pub(crate) fn leave_all(&mut self, now: Time) {
        if let Some((_, reporter)) = &mut self.upstream {
            reporter.leave_all(now);
        }
        self.handle_timeout(now);
    }

    /// The next thing that the proxy wants done, if there is one.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Works out the routes of `group` anew, and what upstream is asked for.
    fn update(&mut self, now: Time, group: IpAddr) {
        let filters: Vec<(Slot, Filter)> = (self.queriers.iter())
            .filter_map(|(&slot, querier)| Some((slot, querier.groups().get(&group)?.filter())))
            .collect();
        let wanting = |wants: &dyn Fn(&Filter) -> bool| -> Outputs {
            filters.iter().filter(|(_, filter)| wants(filter)).map(|&(slot, _)| slot).collect()
        };
        let named = filters.iter().flat_map(|(_, filter)| filter.sources());
        let mut routes: BTreeMap<Address, Outputs> = named
            .map(|&source| (source.into(), wanting(&|filter| filter.allows(source))))
            .collect();
        let any = wanting(&|filter| matches!(filter, Filter::Exclude(_)));
        if !any.is_empty() {
            routes.insert(Address::ANY, any);
        }
        self.actions.push_back(Action::SetRoutes(group, routes));
        if let Some((_, reporter)) = &mut self.upstream {
            let all = filters.into_iter().map(|(_, filter)| filter);
            reporter.set(now, group, all.chain(self.fixed.get(&group).cloned()).sum());
        }
    }
}

/// The proxy for IGMP, followed by the proxy for MLD. Each family has its own queriers and
/// elections.
#[derive(Debug, Default)]
pub struct Proxies(pub [Proxy; 2]);

impl Proxies {
    /// Calls [`Proxy::configure`] on both proxies, each with the `fixed` groups of its own family.
    pub fn configure(
        &mut self,
        now: Time,
        upstream: Option<Slot>,
        downstream: Outputs,
        fixed: BTreeMap<IpAddr, Filter>,
    ) {
        let (ipv4, ipv6) = fixed.into_iter().partition(|(group, _)| group.is_ipv4());
        let [igmp, mld] = &mut self.0;
        igmp.configure(now, upstream, downstream, ipv4);
        mld.configure(now, upstream, downstream, ipv6);
    }

    /// The queriers of the link of `slot`: IGMP's, and then MLD's.
    pub fn queriers(&self, slot: Slot) -> impl Iterator<Item = &Querier> {
        self.0.iter().filter_map(move |proxy| proxy.queriers.get(&slot))
    }

    /// The members of `group` on the link of `slot`, if there are any.
    pub fn members(&self, slot: Slot, group: IpAddr) -> Option<&Group> {
        let [igmp, mld] = &self.0;
        let proxy = if group.is_ipv6() { mld } else { igmp };
        proxy.queriers.get(&slot)?.groups().get(&group)
    }
}
