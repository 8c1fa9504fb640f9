//! The proxy of RFC 4605: it learns the members of each downstream link, turns them into routes, and
//! joins upstream on their behalf.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use ipnet::IpNet;
use router_common::maps::{Outputs, Slot};
use router_common::units::Time;
use router_common::wire::Address;

use super::config::MembershipConfig;
use super::election::Neighbour;
use super::filter::Filter;
use super::group::Group;
use super::message::{Message, Query};
use super::querier::Querier;
use super::reporter::Reporter;
use super::version::{Parameters, Version};

/// What the proxy wants done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send the message on the link of the slot.
    Send(Slot, Message),
    /// Replace all routes of the group. The map gives the outputs for each source, and under
    /// [`Address::ANY`] those for all other sources.
    SetRoutes(IpAddr, BTreeMap<Address, Outputs>),
}

/// The links of a proxy, and their settings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Links {
    /// The links on which the proxy joins groups.
    pub upstream: Outputs,
    /// The links on which the proxy queries, and takes joins.
    pub downstream: Outputs,
    /// The settings of each link. A link that is missing has the defaults.
    pub settings: BTreeMap<Slot, MembershipConfig>,
    /// The groups and sources that are joined even if they have no members, on the upstream links on which
    /// a member's join would be.
    pub static_joins: BTreeMap<IpAddr, Filter>,
}

impl Links {
    fn with_defaults(
        upstream: Option<Slot>,
        downstream: Outputs,
        static_joins: BTreeMap<IpAddr, Filter>,
    ) -> Self {
        Self {
            upstream: upstream.into_iter().collect(),
            downstream,
            static_joins,
            ..Self::default()
        }
    }
}

/// The memberships that one router keeps in one family of addresses.
#[derive(Debug, Default)]
pub struct Proxy {
    /// The reporter that joins groups on each upstream link.
    reporters: BTreeMap<Slot, Reporter>,
    queriers: BTreeMap<Slot, Querier>,
    /// The groups and sources that statically configured outputs need from upstream.
    fixed: BTreeMap<IpAddr, Filter>,
    /// The links that are no longer upstream, each with the version in which its groups were left.
    former_upstreams: BTreeMap<Slot, Version>,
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
        self.configure_links(now, Links::with_defaults(upstream, downstream, fixed), false);
    }

    /// Puts `links` in force for MLD if `is_mld`, and otherwise for IGMP. Their static joins have to be of
    /// that family.
    pub(super) fn configure_links(&mut self, now: Time, mut links: Links, is_mld: bool) {
        let members = self.queriers.values().flat_map(|querier| querier.groups().keys());
        let joined = self.reporters.values().flat_map(Reporter::groups);
        let bound = links.settings.values().flat_map(|it| it.static_joins.keys());
        let groups: BTreeSet<IpAddr> =
            members.chain(joined).chain(bound).chain(links.static_joins.keys()).copied().collect();
        self.former_upstreams.clear();
        for (slot, mut reporter) in
            self.reporters.extract_if(.., |&it, _| !links.upstream.contains(it))
        {
            reporter.leave_all(now);
            self.actions
                .extend(reporter.poll_reports(now).into_iter().map(|it| Action::Send(slot, it)));
            self.former_upstreams.insert(slot, reporter.version());
        }
        self.queriers.retain(|&slot, _| links.downstream.contains(slot));
        let mut settings = |slot| links.settings.remove(&slot).unwrap_or_default();
        for slot in links.downstream.iter() {
            let querier = self.queriers.entry(slot).or_insert_with(|| Querier::new(now));
            querier.configure(settings(slot), is_mld);
        }
        for slot in links.upstream.iter() {
            self.reporters.entry(slot).or_default().configure(settings(slot), is_mld);
        }
        self.fixed = links.static_joins;
        groups.into_iter().for_each(|group| self.update(now, group));
    }

    /// The querier of each downstream link.
    pub fn queriers(&self) -> &BTreeMap<Slot, Querier> {
        &self.queriers
    }

    /// The version in which the router queries or reports on the link of `slot`; none if it does neither.
    pub fn version(&self, slot: Slot) -> Option<Version> {
        let of_querier = self.queriers.get(&slot).map(Querier::version);
        of_querier.or(self.reporters.get(&slot).map(Reporter::version))
    }

    /// What the packet states that carries `message` on the link of `slot`, besides that message.
    pub(crate) fn parameters(&self, slot: Slot, message: &Message) -> Parameters {
        if let (Message::Query(_), Some(querier)) = (message, self.queriers.get(&slot)) {
            return querier.parameters();
        }
        let former = self.former_upstreams.get(&slot).copied();
        Parameters::of(
            self.reporters.get(&slot).map(Reporter::version).or(former).unwrap_or_default(),
        )
    }

    /// Notes that the link of `slot` has come up, or that the router's address on it has changed.
    pub(crate) fn handle_link(&mut self, now: Time, slot: Slot, address: Option<IpAddr>) {
        if let Some(querier) = self.queriers.get_mut(&slot) {
            querier.restart(now, address);
        } else if let Some(reporter) = self.reporters.get_mut(&slot) {
            reporter.restart(now);
        }
    }

    /// Takes the interfaces on which sockets on the router have joined each group.
    pub(crate) fn handle_local_members(&mut self, now: Time, members: &BTreeMap<IpAddr, Outputs>) {
        for (&slot, reporter) in &mut self.reporters {
            let here = members.iter().filter(|(_, interfaces)| interfaces.contains(slot));
            reporter.set_local_groups(now, here.map(|(&group, _)| group).collect());
        }
    }

    /// Takes a message that `from` sent on the link of `slot`. A message without source lists counts as
    /// one of IGMPv2 or MLDv1.
    pub fn handle_message(&mut self, now: Time, slot: Slot, from: IpAddr, message: &Message) {
        let version = match message {
            Message::Report(_) | Message::Query(Query { legacy: false, .. }) => {
                Version::WithSources
            }
            _ => Version::WithoutSources,
        };
        let from = Neighbour { address: from, mac: [0; 6] };
        self.handle_packet(now, slot, from, message, Parameters::of(version));
    }

    /// Takes the `message` and the `parameters` of a packet that `from` sent on the link of `slot`.
    pub(crate) fn handle_packet(
        &mut self,
        now: Time,
        slot: Slot,
        from: Neighbour,
        message: &Message,
        parameters: Parameters,
    ) {
        if let Some(querier) = self.queriers.get_mut(&slot) {
            querier.handle_message(now, from, message, parameters);
        } else if let (Some(reporter), Message::Query(query)) =
            (self.reporters.get_mut(&slot), message)
        {
            reporter.handle_query(now, query, parameters);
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
        for (slot, reporter) in &mut self.reporters {
            let reports = reporter.poll_reports(now).into_iter();
            self.actions.extend(reports.map(|report| Action::Send(*slot, report)));
        }
    }

    /// Tells upstream that no group is wanted any more.
    pub(crate) fn leave_all(&mut self, now: Time) {
        self.reporters.values_mut().for_each(|reporter| reporter.leave_all(now));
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
        let all = filters.into_iter().map(|(_, filter)| filter);
        let wanted: Filter = all.chain(self.fixed.get(&group).cloned()).sum();
        let joins: Vec<Filter> =
            self.reporters.values().map(|it| self.join(it, group, &wanted)).collect();
        for (reporter, filter) in self.reporters.values_mut().zip(joins) {
            reporter.set(now, group, filter);
        }
    }

    /// What `reporter` has to ask its link for, if the router wants the sources in `wanted` of `group`.
    ///
    /// A source is asked for on the links that list it, or else on those that list none.
    fn join(&self, reporter: &Reporter, group: IpAddr, wanted: &Filter) -> Filter {
        let link = &reporter.config;
        if !link.groups.allows(group) {
            return Filter::NOTHING;
        }
        let links = self.reporters.values().map(|it| &it.config);
        let rivals: Vec<_> =
            links.filter(|it| it.sources.is_some() && it.groups.allows(group)).collect();
        let lies_here = |&source: &IpAddr| match link.sources {
            Some(_) => link.lists(source),
            None => !rivals.iter().any(|rival| rival.lists(source)),
        };
        let is_of_family = |net: &IpNet| net.addr().is_ipv6() == group.is_ipv6();
        let has_sources = link.sources.as_ref().is_none_or(|it| it.iter().any(is_of_family));
        let share = match wanted {
            Filter::Include(sources) => {
                Filter::Include(sources.iter().copied().filter(lies_here).collect())
            }
            Filter::Exclude(_) if has_sources => wanted.clone(),
            Filter::Exclude(_) => Filter::NOTHING,
        };
        [share].into_iter().chain(link.static_joins.get(&group).cloned()).sum()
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
        self.configure_links(now, &Links::with_defaults(upstream, downstream, fixed));
    }

    /// Puts `links` in force for both proxies. A link that stays downstream keeps its members.
    pub fn configure_links(&mut self, now: Time, links: &Links) {
        for (proxy, is_mld) in self.0.iter_mut().zip([false, true]) {
            let mut own = links.clone();
            let bound = own.settings.values_mut().map(|it| &mut it.static_joins);
            for joins in bound.chain([&mut own.static_joins]) {
                joins.retain(|group, _| group.is_ipv6() == is_mld);
            }
            proxy.configure_links(now, own, is_mld);
        }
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
