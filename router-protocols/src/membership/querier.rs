//! The router's side of IGMP or MLD on one downstream link.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use router_common::units::Time;
use router_common::wire::is_routed_group;

use super::config::{MembershipConfig, Timers};
use super::election::{Election, Neighbour};
use super::filter::Filter;
use super::group::{Deadlines, Group, Subscriber};
use super::message::{Change, Message, Query};
use super::version::{Parameters, ROBUSTNESS, Version};

/// The most table entries on one link, over all groups. Each member of a group takes one entry, and
/// so does each source that a member names.
pub const MAX_MEMBERSHIPS: usize = 16_384;
/// The most members and named sources in one group, which bounds the work that one report causes.
const MAX_PER_GROUP: usize = 2048;
/// The shortest time for which a group is still forwarded after a leave while another router is the
/// querier, whose queries take the RFC's two seconds.
const SLOW_LEAVE_TIME: Duration = Duration::from_millis(2500);
/// How long an answer to another querier's query may be under way.
const ANSWER_MARGIN: Duration = Duration::from_millis(500);
/// The longest that another querier's query can put off a leave.
const LONGEST_LEAVE: Duration = Duration::from_secs(60);

/// Queries one downstream link, and keeps the groups that are joined there.
#[derive(Debug)]
pub struct Querier {
    config: MembershipConfig,
    /// The version of the queries.
    version: Version,
    election: Election,
    groups: BTreeMap<IpAddr, Group>,
    /// The sum of the sizes of all groups, in table entries.
    size: usize,
    refused: u64,
    denied: u64,
    older_queries: u64,
    /// The groups whose filter has changed since [`Self::poll_changes`] was last called.
    changed: BTreeSet<IpAddr>,
    /// No timer of any group runs out before this time.
    next_expiry: Option<Time>,
    /// The groups that are being queried because a member has left.
    asking: BTreeMap<IpAddr, GroupQueries>,
}

/// The group-specific queries that are still to be sent after a leave.
#[derive(Debug)]
struct GroupQueries {
    due: Time,
    left: u8,
}

impl Querier {
    pub(super) fn new(now: Time) -> Self {
        Self {
            config: MembershipConfig::default(),
            version: Version::default(),
            election: Election::begin(now, None, Timers::default()),
            groups: BTreeMap::new(),
            size: 0,
            refused: 0,
            denied: 0,
            older_queries: 0,
            changed: BTreeSet::new(),
            next_expiry: None,
            asking: BTreeMap::new(),
        }
    }

    /// Puts `config` in force for MLD if `is_mld`, and otherwise for IGMP. The members of the groups that
    /// it denies are forgotten.
    pub(super) fn configure(&mut self, config: MembershipConfig, is_mld: bool) {
        for (address, group) in self.groups.extract_if(.., |&it, _| !config.groups.allows(it)) {
            self.size -= group.size();
            self.changed.insert(address);
        }
        self.version = config.version(is_mld).unwrap_or_default();
        self.config = config;
    }

    /// The groups that have members on the link.
    pub fn groups(&self) -> &BTreeMap<IpAddr, Group> {
        &self.groups
    }

    /// The version of this router's queries.
    pub fn version(&self) -> Version {
        self.version
    }

    /// How many joins have been refused, in whole or for some sources, because the table was full.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// How many joins have been ignored, because the group is denied on the link or needs a source.
    pub fn denied(&self) -> u64 {
        self.denied
    }

    /// How many general queries of other routers had an older version than this router's. All routers on a
    /// link have to be set to the oldest (RFC 3376 §7.3.1).
    pub fn older_queries(&self) -> u64 {
        self.older_queries
    }

    /// The address of the router that has won the election and queries this link, if that is not
    /// this router.
    pub fn other_querier(&self) -> Option<IpAddr> {
        self.election.other().map(|other| other.router.address)
    }

    /// The Ethernet address of the [other querier](Self::other_querier); zero if there is none.
    pub(crate) fn other_querier_mac(&self) -> [u8; 6] {
        self.election.other().map(|other| other.router.mac).unwrap_or_default()
    }

    /// Whether all members of `group` have left, so that it only waits for answers to the queries.
    ///
    /// Hosts with an older version cannot be told apart, so another may still be watching. Their group
    /// counts as left only after the first query has gone unanswered.
    pub(crate) fn is_leaving(&self, now: Time, group: IpAddr) -> bool {
        let timers = self.config.timers;
        let unanswered = timers.leave_time - timers.leave_response_time() * 11 / 10;
        self.groups.get(&group).is_some_and(|group| {
            group.leaves_at().is_some_and(|at| !group.has_legacy_hosts() || at - now < unanswered)
        })
    }

    /// What this router's queries state.
    pub(super) fn parameters(&self) -> Parameters {
        let query_interval = Some(self.config.timers.query_interval);
        Parameters { version: self.version, robustness: Some(ROBUSTNESS), query_interval }
    }

    pub(super) fn restart(&mut self, now: Time, address: Option<IpAddr>) {
        self.election = Election::begin(now, address, self.config.timers);
    }

    pub(super) fn handle_message(
        &mut self,
        now: Time,
        from: Neighbour,
        message: &Message,
        parameters: Parameters,
    ) {
        let (host, none) = (Subscriber::Host(from.address), BTreeSet::new());
        match *message {
            Message::Query(query) => self.handle_query(now, from, query, parameters),
            Message::Report(ref records) => {
                records
                    .iter()
                    .for_each(|it| self.apply(now, host, it.group, it.change, &it.sources));
            }
            Message::LegacyJoin(group) => {
                let is_first = parameters.version == Version::WithoutLeaves;
                let member = if is_first { Subscriber::Igmpv1 } else { Subscriber::Legacy };
                self.apply(now, member, group, Change::IsExclude, &none);
                self.supersede(now, host, member, group);
            }
            Message::LegacyLeave(group) => {
                // The host may have joined in a later version, before it heard an older querier.
                for member in [Subscriber::Legacy, host] {
                    self.apply(now, member, group, Change::ToInclude, &none);
                }
            }
        }
    }

    fn handle_query(&mut self, now: Time, from: Neighbour, query: Query, parameters: Parameters) {
        let is_older = parameters.version < self.version && !from.address.is_unspecified();
        self.older_queries += u64::from(is_older && query.group.is_none());
        if self.election.handle_query(now, from, &query, parameters, self.config.timers)
            && let Some(group) = query.group.and_then(|group| self.groups.get_mut(&group))
        {
            // The querier gives the hosts this long, so they may answer later than this router would wait.
            let (robustness, _) = self.election.timers(self.config.timers);
            let wait = query.max_response * robustness.into() + ANSWER_MARGIN;
            group.postpone_leave(now + wait.min(LONGEST_LEAVE));
        }
    }

    /// Forgets what `host` has reported about the group at `address`, now that it counts as `member`.
    fn supersede(&mut self, now: Time, host: Subscriber, member: Subscriber, address: IpAddr) {
        let has_both = |group: &&mut Group| group.has(host) && group.has(member);
        if let Some(group) = self.groups.get_mut(&address).filter(has_both) {
            let (size, filter) = (group.size(), group.filter());
            group.remove(host);
            self.settle(now, address, size, &filter);
        }
    }

    /// The times to which a report that comes `now` sets the timers.
    fn deadlines(&self, now: Time) -> Deadlines {
        let (robustness, timers) = self.election.timers(self.config.timers);
        let renewed = now + timers.membership_time(robustness);
        let withdrawn = if self.version == Version::WithoutLeaves || self.election.ignores_leaves()
        {
            renewed
        } else if self.election.other().is_some() {
            now + timers.leave_time.max(SLOW_LEAVE_TIME)
        } else {
            now + timers.leave_time
        };
        Deadlines { renewed, withdrawn }
    }

    fn apply(
        &mut self,
        now: Time,
        member: Subscriber,
        address: IpAddr,
        change: Change,
        sources: &BTreeSet<IpAddr>,
    ) {
        if !is_routed_group(address) {
            return;
        }
        let wants_any = matches!(change, Change::IsExclude | Change::ToExclude);
        let is_join = wants_any || change != Change::Block && !sources.is_empty();
        // Where the operator has set an older version, hosts have no way to name a source.
        let needs_source = is_source_specific(address) && self.version == Version::WithSources;
        if wants_any && needs_source || !self.config.groups.allows(address) {
            self.denied += u64::from(is_join);
            return;
        }
        let deadlines = self.deadlines(now);
        let group = self.groups.entry(address).or_default();
        let (size, filter) = (group.size(), group.filter());
        let room =
            MAX_MEMBERSHIPS.saturating_sub(self.size).min(MAX_PER_GROUP.saturating_sub(size));
        // When the table is full, known members can still renew and leave.
        match room.checked_sub(usize::from(!group.has(member))) {
            Some(room) => {
                let outcome = group.apply(member, change, sources, deadlines, room);
                self.refused += u64::from(outcome.is_refused);
                if outcome.has_withdrawn {
                    self.asking.insert(address, GroupQueries { due: now, left: ROBUSTNESS });
                }
            }
            None => self.refused += u64::from(is_join),
        }
        self.settle(now, address, size, &filter);
    }

    /// Expires the timers of the group at `address` and updates the totals, given the `size` and
    /// the `filter` that the group had before it was changed.
    fn settle(&mut self, now: Time, address: IpAddr, size: usize, filter: &Filter) {
        let Some(group) = self.groups.get_mut(&address) else { return };
        group.expire(now);
        self.size = self.size + group.size() - size;
        self.next_expiry = group.timers().chain(self.next_expiry).min();
        if group.filter() != *filter {
            self.changed.insert(address);
        }
        if group.size() == 0 {
            self.groups.remove(&address);
        }
    }

    /// The groups whose filter has changed since the last call.
    pub(super) fn poll_changes(&mut self, now: Time) -> BTreeSet<IpAddr> {
        if self.next_expiry.is_some_and(|expiry| expiry <= now) {
            let due = self.groups.iter().filter(|(_, group)| group.timers().any(|at| at <= now));
            let due: Vec<_> = due.map(|(&address, it)| (address, it.size(), it.filter())).collect();
            due.iter()
                .for_each(|(address, size, filter)| self.settle(now, *address, *size, filter));
            self.next_expiry = self.groups.values().flat_map(Group::timers).min();
        }
        std::mem::take(&mut self.changed)
    }

    pub(super) fn poll_queries(&mut self, now: Time) -> Vec<Query> {
        let (timers, legacy) = (self.config.timers, self.version < Version::WithSources);
        let general = self.election.poll_query(now, timers);
        let general = general.map(|max_response| Query { group: None, max_response, legacy });
        let mut queries = Vec::from_iter(general);
        if self.election.other().is_some() {
            self.asking.clear();
        }
        let max_response = timers.leave_response_time();
        self.asking.retain(|&group, GroupQueries { due, left }| {
            if *due <= now {
                queries.push(Query { group: Some(group), max_response, legacy });
                (*due, *left) = (now + max_response, *left - 1);
            }
            *left > 0
        });
        queries
    }
}

/// Whether a join of `group` must name its sources (RFC 4607).
pub fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}
