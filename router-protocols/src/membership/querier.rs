//! The router's side of IGMP or MLD on one downstream link.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use router_common::units::Time;
use router_common::wire::is_routed_group;

use super::filter::Filter;
use super::group::{Deadlines, Group, Subscriber};
use super::message::{Change, Message, Query};

/// The most table entries on one link, over all groups. Each member of a group takes one entry, and
/// so does each source that a member names.
pub const MAX_MEMBERSHIPS: usize = 16_384;
/// The most members and named sources in one group, which bounds the work that one report causes.
const MAX_PER_GROUP: usize = 2048;
/// The robustness variable (RFC 3376 §8.1): how many times each change is reported or queried.
pub(super) const ROBUSTNESS: u8 = 2;
/// The time between general queries (RFC 3376 §8.2).
pub(super) const QUERY_INTERVAL: Duration = Duration::from_secs(125);
/// How long hosts may take to answer a general query (RFC 3376 §8.3).
const RESPONSE_TIME: Duration = Duration::from_secs(10);
/// How long a membership lasts without a report: two query intervals and the response time (RFC
/// 3376 §8.4).
const MEMBERSHIP_TIME: Duration = Duration::from_secs(260);
/// How long another querier counts as present after its last query (RFC 3376 §8.5).
const OTHER_QUERIER_TIME: Duration = Duration::from_secs(255);
/// How many general queries a router sends in quick succession when it starts, and knows no members
/// yet.
const STARTUP_QUERIES: u8 = 3;
/// The time between the general queries at the start, and the time that hosts have to answer them.
const STARTUP_INTERVAL: Duration = Duration::from_secs(1);
/// How long hosts may take to answer the query that follows a leave. It is far below the RFC's
/// second, so that a link is free again half a second after a leave.
const LEAVE_RESPONSE_TIME: Duration = Duration::from_millis(200);
/// How long a group is still forwarded after a leave, if no host answers the queries.
const LEAVE_TIME: Duration = Duration::from_millis(500);
/// How long a group is still forwarded after a leave while another router is the querier, whose
/// queries take the RFC's two seconds.
const SLOW_LEAVE_TIME: Duration = Duration::from_millis(2500);

/// Queries one downstream link, and keeps the groups that are joined there.
#[derive(Debug)]
pub struct Querier {
    /// The router's own address on the link, which decides the election of the querier.
    address: Option<IpAddr>,
    groups: BTreeMap<IpAddr, Group>,
    /// The sum of the sizes of all groups, in table entries.
    size: usize,
    refused: u64,
    /// The groups whose filter has changed since [`Self::poll_changes`] was last called.
    changed: BTreeSet<IpAddr>,
    /// No timer of any group runs out before this time.
    next_expiry: Option<Time>,
    /// When the next general query is due.
    next_general: Time,
    /// How many of the quick queries at the start are still to be sent.
    startup_queries: u8,
    /// The groups that are being queried because a member has left.
    asking: BTreeMap<IpAddr, GroupQueries>,
    other_querier: Option<OtherQuerier>,
}

/// The group-specific queries that are still to be sent after a leave.
#[derive(Debug)]
struct GroupQueries {
    due: Time,
    left: u8,
}

/// A router that has won the election of the querier, because its address is lower.
#[derive(Clone, Copy, Debug)]
struct OtherQuerier {
    address: IpAddr,
    /// When the router counts as gone, unless it queries again.
    until: Time,
}

impl Querier {
    pub(super) fn new(now: Time) -> Self {
        Self {
            address: None,
            groups: BTreeMap::new(),
            size: 0,
            refused: 0,
            changed: BTreeSet::new(),
            next_expiry: None,
            next_general: now,
            startup_queries: STARTUP_QUERIES,
            asking: BTreeMap::new(),
            other_querier: None,
        }
    }

    /// The groups that have members on the link.
    pub fn groups(&self) -> &BTreeMap<IpAddr, Group> {
        &self.groups
    }

    /// How many joins have been refused because the table was full.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// The address of the router that has won the election and queries this link, if that is not
    /// this router.
    pub fn other_querier(&self) -> Option<IpAddr> {
        self.other_querier.map(|other| other.address)
    }

    pub(super) fn restart(&mut self, now: Time, address: Option<IpAddr>) {
        (self.address, self.other_querier) = (address, None);
        (self.next_general, self.startup_queries) = (now, STARTUP_QUERIES);
    }

    pub(super) fn handle_message(&mut self, now: Time, from: IpAddr, message: &Message) {
        let none = BTreeSet::new();
        match message {
            Message::Query(_) => {
                // Snooping switches query from the unspecified address, and never win the election.
                if !from.is_unspecified() && self.address.is_none_or(|own| from < own) {
                    self.other_querier =
                        Some(OtherQuerier { address: from, until: now + OTHER_QUERIER_TIME });
                }
            }
            Message::Report(records) => records.iter().for_each(|record| {
                self.apply(
                    now,
                    Subscriber::Host(from),
                    record.group,
                    record.change,
                    &record.sources,
                );
            }),
            &Message::LegacyJoin(group) => {
                self.apply(now, Subscriber::Legacy, group, Change::IsExclude, &none);
            }
            &Message::LegacyLeave(group) => {
                self.apply(now, Subscriber::Legacy, group, Change::ToInclude, &none);
            }
        }
    }

    fn apply(
        &mut self,
        now: Time,
        member: Subscriber,
        address: IpAddr,
        change: Change,
        sources: &BTreeSet<IpAddr>,
    ) {
        let names_no_source = matches!(change, Change::IsExclude | Change::ToExclude);
        if !is_routed_group(address) || names_no_source && is_source_specific(address) {
            return;
        }
        let leave_time = if self.other_querier.is_some() { SLOW_LEAVE_TIME } else { LEAVE_TIME };
        let deadlines = Deadlines { renewed: now + MEMBERSHIP_TIME, withdrawn: now + leave_time };
        let group = self.groups.entry(address).or_default();
        let (size, filter) = (group.size(), group.filter());
        let is_full = self.size >= MAX_MEMBERSHIPS || size >= MAX_PER_GROUP;
        // When the table is full, known members can still renew and leave. Members that keep adding
        // sources are stopped at twice the limit.
        let is_overfull = self.size >= 2 * MAX_MEMBERSHIPS && !sources.is_empty();
        if is_full && !group.has(member) || is_overfull {
            self.refused += 1;
        } else if group.apply(member, change, sources, deadlines) {
            self.asking.insert(address, GroupQueries { due: now, left: ROBUSTNESS });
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
        self.other_querier.take_if(|other| other.until <= now);
        let mut queries = Vec::new();
        let mut ask =
            |group, max_response| queries.push(Query { group, max_response, legacy: false });
        if self.other_querier.is_some() {
            self.asking.clear();
        } else if now >= self.next_general {
            ask(None, if self.startup_queries > 0 { STARTUP_INTERVAL } else { RESPONSE_TIME });
            self.startup_queries = self.startup_queries.saturating_sub(1);
            self.next_general =
                now + if self.startup_queries > 0 { STARTUP_INTERVAL } else { QUERY_INTERVAL };
        }
        self.asking.retain(|&group, GroupQueries { due, left }| {
            if *due <= now {
                ask(Some(group), LEAVE_RESPONSE_TIME);
                (*due, *left) = (now + LEAVE_RESPONSE_TIME, *left - 1);
            }
            *left > 0
        });
        queries
    }
}

/// Whether a join of `group` must name its sources (RFC 4607).
fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}
