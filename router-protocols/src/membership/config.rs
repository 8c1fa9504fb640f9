//! What an operator can set about IGMP and MLD on one link.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::filter::Filter;
use super::version::Version;

/// The settings of IGMP and MLD on one link. The default is that of the RFCs, with a faster leave.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MembershipConfig {
    /// The version of IGMP that the router speaks, whatever it hears.
    pub igmp_version: Option<Version>,
    /// The version of MLD that the router speaks, whatever it hears.
    pub mld_version: Option<Version>,
    /// The timers of queries and leaves.
    pub timers: Timers,
    /// The groups that may be joined: by members if the link is downstream, and by the router if it is
    /// upstream.
    pub groups: GroupList,
    /// For an upstream link, the only sources that lie beyond it; none if any may.
    pub sources: Option<Vec<IpNet>>,
    /// For an upstream link, what is joined there even without members.
    pub static_joins: BTreeMap<IpAddr, Filter>,
}

impl MembershipConfig {
    /// The version that is forced for MLD if `is_mld`, and otherwise for IGMP.
    pub(super) fn version(&self, is_mld: bool) -> Option<Version> {
        if is_mld { self.mld_version } else { self.igmp_version }
    }

    /// Whether `source` is named as one that lies beyond the link.
    pub(super) fn lists(&self, source: IpAddr) -> bool {
        self.sources.iter().flatten().any(|net| net.contains(&source))
    }
}

/// The timers of a link's querier (RFC 3376 §8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timers {
    /// The time between general queries.
    pub query_interval: Duration,
    /// How long hosts may take to answer a general query.
    pub response_time: Duration,
    /// How long a group is still forwarded after a leave, if no host answers the queries that follow.
    pub leave_time: Duration,
    /// For how long after the link has come up queries and reports are repeated, in case it is still blocked.
    pub startup_time: Duration,
}

impl Default for Timers {
    /// The leave is far faster than the RFC's two seconds, so that a link is soon free for the next channel.
    fn default() -> Self {
        Self {
            query_interval: Duration::from_secs(125),
            response_time: Duration::from_secs(10),
            leave_time: Duration::from_millis(500),
            startup_time: Duration::from_secs(62),
        }
    }
}

impl Timers {
    /// How long hosts may take to answer each of the two queries after a leave. The last fifth of the
    /// leave time is left for a late answer.
    pub(super) fn leave_response_time(&self) -> Duration {
        self.leave_time * 2 / 5
    }

    /// How long a membership lasts without a report (RFC 3376 §8.4). It is also how long a querier's older
    /// version is remembered (§8.12).
    pub(super) fn membership_time(&self, robustness: u8) -> Duration {
        self.query_interval * robustness.into() + self.response_time
    }

    /// How long another querier counts as present after its last query (RFC 3376 §8.5).
    pub(super) fn other_querier_time(&self, robustness: u8) -> Duration {
        self.query_interval * robustness.into() + self.response_time / 2
    }
}

/// Groups that are allowed and denied. The longest prefix that holds a group decides.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupList {
    /// Whether each prefix is allowed.
    prefixes: BTreeMap<IpNet, bool>,
}

impl GroupList {
    /// Allows or denies `groups`, in place of what the list said about exactly that prefix.
    pub fn set(&mut self, groups: IpNet, is_allowed: bool) {
        self.prefixes.insert(groups, is_allowed);
    }

    /// The prefixes in the list.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.prefixes.keys().copied()
    }

    /// Whether `groups` are allowed, apart from those that a longer prefix holds. A group that no prefix
    /// holds is allowed.
    pub fn allows(&self, groups: impl Into<IpNet>) -> bool {
        let mut around = std::iter::successors(Some(groups.into()), IpNet::supernet);
        self.prefixes.is_empty()
            || around.find_map(|net| self.prefixes.get(&net).copied()).unwrap_or(true)
    }
}
