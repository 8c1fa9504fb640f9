//! The host's side of IGMP or MLD, played upstream on behalf of everyone downstream.
//!
//! The kernel could do this for a socket, but would leave every group when the controller dies.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use router_common::units::Time;

use super::filter::{Filter, MAX_SOURCES};
use super::message::{Change, GroupRecord, Message, Query};
use super::querier::ROBUSTNESS;

/// The time between the repetitions of a report of a change.
const REPEAT_INTERVAL: Duration = Duration::from_millis(300);
/// The longest wait before a query is answered. The queries that come meanwhile share the answer,
/// so a flood of them draws few reports.
const ANSWER_DELAY: Duration = Duration::from_millis(50);
/// How long an IGMPv2 querier is remembered (RFC 3376 §8.12).
const LEGACY_TIME: Duration = Duration::from_secs(260);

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
    /// Until this time, reports are sent in the older version that the querier has used.
    legacy_until: Time,
}

impl Reporter {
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
            let sources = sources.filter(|sources| sources.len() <= 2 * MAX_SOURCES);
            self.pending.insert(group, Pending { due: now, repeats: ROBUSTNESS, sources });
        }
        if filter != Filter::NOTHING {
            self.filters.insert(group, filter);
        }
    }

    /// Reports every joined group anew, for a link that may have missed earlier reports.
    pub(super) fn restart(&mut self, now: Time) {
        let pending = |&group| (group, Pending { due: now, repeats: ROBUSTNESS, sources: None });
        self.pending.extend(self.filters.keys().map(pending));
    }

    pub(super) fn leave_all(&mut self, now: Time) {
        self.restart(now);
        self.filters.clear();
    }

    pub(super) fn handle_query(&mut self, now: Time, query: &Query) {
        if query.legacy {
            self.legacy_until = now + LEGACY_TIME;
        }
        match query.group {
            Some(group) => self.asked.extend(self.filters.contains_key(&group).then_some(group)),
            None => self.asked.extend(self.filters.keys()),
        }
        self.answer_at.get_or_insert(now + ANSWER_DELAY.min(query.max_response / 2));
    }

    pub(super) fn poll_reports(&mut self, now: Time) -> Vec<Message> {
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
        if now >= self.legacy_until {
            return if records.is_empty() { Vec::new() } else { vec![Message::Report(records)] };
        }
        let groups: BTreeSet<_> = records.iter().map(|record| record.group).collect();
        let legacy = |group| match self.filters.get(&group) {
            Some(_) => Message::LegacyJoin(group),
            None => Message::LegacyLeave(group),
        };
        groups.into_iter().map(legacy).collect()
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
