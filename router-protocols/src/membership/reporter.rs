//! The host's side of IGMP or MLD, played upstream on behalf of everyone downstream.
//!
//! The kernel could do this for a socket, but would leave every group when the controller dies.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use router_common::units::Time;

use super::config::MembershipConfig;
use super::filter::Filter;
use super::message::{Change, GroupRecord, Message, Query};
use super::startup::Startup;
use super::version::{Parameters, ROBUSTNESS, Version};

/// The time between the repetitions of a report of a change.
const REPEAT_INTERVAL: Duration = Duration::from_millis(300);
/// The longest wait before a query is answered. The queries that come meanwhile share the answer,
/// so a flood of them draws few reports.
const ANSWER_DELAY: Duration = Duration::from_millis(50);
/// The least time for which an IGMPv1 querier is remembered (RFC 2236 §8.11).
const IGMPV1_QUERIER_TIME: Duration = Duration::from_secs(400);
/// A change of more sources than this is reported as the whole filter.
const MOST_CHANGES: usize = 128;
/// How often a group is reported after the kernel has left it. That outlasts the second in which the kernel
/// repeats its leave.
const REPEATS_AFTER_LOCAL_LEAVE: u8 = 6;

/// A change of one group's filter that has not yet been reported upstream often enough.
#[derive(Debug)]
struct Pending {
    due: Time,
    /// How many more times the change is to be reported.
    repeats: u8,
    /// The sources that changed; none if the whole filter must be stated.
    sources: Option<BTreeSet<IpAddr>>,
}

/// Joins and leaves groups on the upstream link, as a host would.
#[derive(Debug, Default)]
pub(super) struct Reporter {
    /// The sources that are wanted of each joined group.
    filters: BTreeMap<IpAddr, Filter>,
    pending: BTreeMap<IpAddr, Pending>,
    /// The groups that queries have asked about since the last answer.
    asked: BTreeSet<IpAddr>,
    answer_at: Option<Time>,
    pub(super) config: MembershipConfig,
    /// The version that the operator has set.
    forced_version: Option<Version>,
    /// The version in which reports are being sent.
    version: Version,
    /// Until when a querier of each older version counts as present (RFC 3376 §7.2.1).
    older_queriers: BTreeMap<Version, Time>,
    /// What the last query with source lists has stated.
    querier: Parameters,
    /// The groups that sockets on the router have joined on the link. The kernel reports those from the
    /// same address, so a leave by either would end the other's membership too.
    local_groups: BTreeSet<IpAddr>,
    startup: Startup,
    /// When all groups are next reported unasked, during the startup.
    repeat_at: Option<Time>,
}

impl Reporter {
    /// Puts `config` in force for MLD if `is_mld`, and otherwise for IGMP.
    pub(super) fn configure(&mut self, config: MembershipConfig, is_mld: bool) {
        self.forced_version = config.version(is_mld);
        self.config = config;
    }

    /// The version in which the latest reports were sent.
    pub(super) fn version(&self) -> Version {
        self.version
    }

    /// The groups that are joined.
    pub(super) fn groups(&self) -> impl Iterator<Item = &IpAddr> {
        self.filters.keys()
    }

    fn robustness(&self) -> u8 {
        self.querier.robustness.unwrap_or(ROBUSTNESS).max(ROBUSTNESS)
    }

    /// Makes `filter` what is wanted of `group`, and schedules the reports of the change.
    pub(super) fn set(&mut self, now: Time, group: IpAddr, filter: Filter) {
        let before = self.filters.remove(&group).unwrap_or(Filter::NOTHING);
        if filter != before {
            let same_mode = std::mem::discriminant(&filter) == std::mem::discriminant(&before);
            let changed = same_mode.then(|| filter.sources() ^ before.sources());
            let sources = match self.pending.remove(&group) {
                Some(earlier) => earlier.sources.zip(changed).map(|(a, b)| &a | &b),
                None => changed,
            };
            let sources = sources.filter(|sources| sources.len() <= MOST_CHANGES);
            self.pending.insert(group, Pending { due: now, repeats: self.robustness(), sources });
        }
        if filter != Filter::NOTHING {
            self.filters.insert(group, filter);
        }
    }

    /// Reports every joined group anew, now and during the startup of a link that has just come up.
    pub(super) fn restart(&mut self, now: Time) {
        self.startup = Startup::begin(now, self.config.timers.startup_time);
        self.repeat_at = self.startup.repetition(now);
        self.report_all(now, self.robustness());
    }

    fn report_all(&mut self, now: Time, repeats: u8) {
        let pending = |&group| (group, Pending { due: now, repeats, sources: None });
        self.pending.extend(self.filters.keys().map(pending));
    }

    pub(super) fn leave_all(&mut self, now: Time) {
        self.report_all(now, self.robustness());
        self.filters.clear();
    }

    /// Takes the `groups` that sockets on the router have joined on the link.
    pub(super) fn set_local_groups(&mut self, now: Time, groups: BTreeSet<IpAddr>) {
        for &group in
            self.local_groups.difference(&groups).filter(|it| self.filters.contains_key(it))
        {
            let repeats = REPEATS_AFTER_LOCAL_LEAVE;
            self.pending.insert(group, Pending { due: now, repeats, sources: None });
        }
        self.local_groups = groups;
    }

    pub(super) fn handle_query(&mut self, now: Time, query: &Query, parameters: Parameters) {
        let memory = self.config.timers.membership_time(ROBUSTNESS);
        match parameters.version {
            Version::WithSources => self.querier = parameters,
            // A snooping switch may ask about one group in an older version than the querier's.
            _ if query.group.is_some() => {}
            Version::WithoutSources => {
                self.older_queriers.insert(parameters.version, now + memory);
            }
            Version::WithoutLeaves => {
                self.older_queriers
                    .insert(parameters.version, now + memory.max(IGMPV1_QUERIER_TIME));
            }
        }
        match query.group {
            Some(group) => self.asked.extend(self.filters.contains_key(&group).then_some(group)),
            None => self.asked.extend(self.filters.keys()),
        }
        self.answer_at.get_or_insert(now + ANSWER_DELAY.min(query.max_response / 2));
    }

    pub(super) fn poll_reports(&mut self, now: Time) -> Vec<Message> {
        self.older_queriers.retain(|_, until| *until > now);
        let oldest = self.older_queriers.keys().next().copied();
        self.version = self.forced_version.or(oldest).unwrap_or_default();
        if self.repeat_at.is_some_and(|at| at <= now) {
            self.repeat_at = self.startup.repetition(now);
            self.report_all(now, self.robustness());
        }
        let mut records = Vec::new();
        let filter_of = |group| self.filters.get(&group).cloned().unwrap_or(Filter::NOTHING);
        self.pending.retain(|&group, pending| {
            if pending.due <= now {
                records.extend(changes(group, filter_of(group), pending.sources.as_ref()));
                (pending.due, pending.repeats) = (now + REPEAT_INTERVAL, pending.repeats - 1);
            }
            pending.repeats > 0
        });
        if self.answer_at.take_if(|at| *at <= now).is_some() {
            let asked = std::mem::take(&mut self.asked).into_iter();
            records.extend(
                asked.filter(|group| self.filters.contains_key(group)).map(|group| {
                    whole(group, filter_of(group), Change::IsInclude, Change::IsExclude)
                }),
            );
        }
        self.messages(records)
    }

    /// The messages that carry `records` in the present version.
    fn messages(&self, mut records: Vec<GroupRecord>) -> Vec<Message> {
        records.retain_mut(|record| {
            let narrows = matches!(record.change, Change::ToInclude | Change::Block);
            if !narrows || !self.local_groups.contains(&record.group) {
                return true;
            }
            let was_whole =
                std::mem::replace(&mut record.change, Change::Allow) == Change::ToInclude;
            was_whole && !record.sources.is_empty()
        });
        if self.version == Version::WithSources {
            return if records.is_empty() { Vec::new() } else { vec![Message::Report(records)] };
        }
        let groups: BTreeSet<_> = records.iter().map(|record| record.group).collect();
        let legacy = |group| match self.filters.get(&group) {
            Some(_) => Some(Message::LegacyJoin(group)),
            None => (self.version != Version::WithoutLeaves).then_some(Message::LegacyLeave(group)),
        };
        groups.into_iter().filter_map(legacy).collect()
    }
}

/// The record that states all of `filter`. Its type is `include` or `exclude`, by the filter's
/// mode.
fn whole(group: IpAddr, filter: Filter, include: Change, exclude: Change) -> GroupRecord {
    match filter {
        Filter::Include(sources) => GroupRecord { group, change: include, sources },
        Filter::Exclude(sources) => GroupRecord { group, change: exclude, sources },
    }
}

/// The records that tell upstream of the new `filter` (RFC 3376 §5.1). They name only the `changed`
/// sources if those are known, and otherwise state the whole filter.
fn changes(group: IpAddr, filter: Filter, changed: Option<&BTreeSet<IpAddr>>) -> Vec<GroupRecord> {
    let Some(changed) = changed else {
        return vec![whole(group, filter, Change::ToInclude, Change::ToExclude)];
    };
    let (allowed, blocked): (BTreeSet<_>, _) = changed.iter().partition(|&&it| filter.allows(it));
    [(Change::Allow, allowed), (Change::Block, blocked)]
        .into_iter()
        .filter(|(_, sources)| !sources.is_empty())
        .map(|(change, sources)| GroupRecord { group, change, sources })
        .collect()
}
