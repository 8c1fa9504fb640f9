//! The router's side of IGMP or MLD on one downstream link.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use router_common::address::is_routed_group;
use router_common::units::Time;

use super::filter::Filter;
use super::group::{Deadlines, Group, Subscriber};
use super::message::{Change, Message, Query};

/// The most members and named sources on one link, over all groups.
pub const MAX_MEMBERSHIPS: usize = 16_384;
/// The most of those in one group, which bounds the work that one report causes.
const MAX_PER_GROUP: usize = 2048;
/// How many times each change is sent.
pub(super) const ROBUSTNESS: u8 = 2;
pub(super) const QUERY_INTERVAL: Duration = Duration::from_secs(125);
const RESPONSE_TIME: Duration = Duration::from_secs(10);
/// RFC 3376 §8.4 and §8.5, from the three values above.
const MEMBERSHIP_TIME: Duration = Duration::from_secs(260);
const OTHER_QUERIER_TIME: Duration = Duration::from_secs(255);
/// A router that has just started knows nobody, so it asks for quick answers.
const STARTUP_QUERIES: u8 = 3;
const STARTUP_INTERVAL: Duration = Duration::from_secs(1);
/// Far below the RFC's second, so that a link is free again half a second after a leave.
const LEAVE_RESPONSE_TIME: Duration = Duration::from_millis(200);
const LEAVE_TIME: Duration = Duration::from_millis(500);
/// Another querier's questions about a leave take the RFC's two seconds.
const SLOW_LEAVE_TIME: Duration = Duration::from_millis(2500);

/// The groups joined on one link.
#[derive(Debug)]
pub struct Querier {
    address: Option<IpAddr>,
    groups: BTreeMap<IpAddr, Group>,
    size: usize,
    refused: u64,
    changed: BTreeSet<IpAddr>,
    next_expiry: Option<Time>,
    next_general: Time,
    startup_queries: u8,
    /// The groups being asked about: when next, and how many more times.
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

    /// The groups with members.
    pub fn groups(&self) -> &BTreeMap<IpAddr, Group> {
        &self.groups
    }

    /// How many joins found the table full.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// The router with a lower address that does the asking here, if there is one.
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
                // Snooping switches query from the unspecified address, and never win.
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
        // Members can still renew and leave. Twice the limit stops those that keep adding sources.
        let is_overfull = self.size >= 2 * MAX_MEMBERSHIPS && !sources.is_empty();
        if is_full && !group.has(member) || is_overfull {
            self.refused += 1;
        } else if group.apply(member, change, sources, deadlines) {
            self.asking.insert(address, GroupQueries { due: now, left: ROBUSTNESS });
        }
        self.settle(now, address, size, &filter);
    }

    /// Brings a group up to date, given its size and filter before it was touched.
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
