//! Which router queries a link (RFC 3376 §6.6.2), and when this one does.

use std::net::IpAddr;
use std::time::Duration;

use router_common::units::Time;

use super::config::Timers;
use super::message::Query;
use super::startup::{self, Startup};
use super::version::{Parameters, ROBUSTNESS, Version};

/// How many general queries a router sends in quick succession when it starts, and knows no members yet.
const QUICK_QUERIES: u8 = 3;
/// The time between those queries, and the time that hosts have to answer them.
const QUICK_INTERVAL: Duration = Duration::from_secs(1);

/// The sender of a packet on a link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Neighbour {
    pub(crate) address: IpAddr,
    /// The sender's Ethernet address; zero if the link has no such addresses.
    pub(crate) mac: [u8; 6],
}

/// A router that has won the election, because its address is lower.
#[derive(Clone, Copy, Debug)]
pub(super) struct OtherQuerier {
    pub(super) router: Neighbour,
    pub(super) parameters: Parameters,
    /// When the router counts as gone, unless it queries again.
    until: Time,
}

/// The election on one link, and the schedule of this router's general queries.
#[derive(Debug)]
pub(super) struct Election {
    /// The router's own address on the link.
    address: Option<IpAddr>,
    other: Option<OtherQuerier>,
    /// When the next general query is due.
    next_query: Time,
    /// No general query is sent before this time.
    quiet_until: Time,
    /// How many of the quick queries are still to be sent.
    quick_queries: u8,
    startup: Startup,
}

impl Election {
    /// The state on a link that has just come up, on which the router has `address`.
    pub(super) fn begin(now: Time, address: Option<IpAddr>, timers: Timers) -> Self {
        Self {
            address,
            other: None,
            next_query: now,
            quiet_until: now,
            quick_queries: QUICK_QUERIES,
            startup: Startup::begin(now, timers.startup_time),
        }
    }

    pub(super) fn other(&self) -> Option<&OtherQuerier> {
        self.other.as_ref()
    }

    /// The robustness variable and the timers that hold on the link. A router that has lost the election
    /// takes what the winner states in place of its `own` (RFC 3376 §4.1.6 and §4.1.7).
    pub(super) fn timers(&self, own: Timers) -> (u8, Timers) {
        let stated = self.other.map(|it| it.parameters).unwrap_or_default();
        let query_interval = stated.query_interval.unwrap_or(own.query_interval);
        (stated.robustness.unwrap_or(ROBUSTNESS), Timers { query_interval, ..own })
    }

    /// Whether the querier is another router that speaks IGMPv1, and so sends no queries after a leave.
    pub(super) fn ignores_leaves(&self) -> bool {
        self.other.is_some_and(|it| it.parameters.version == Version::WithoutLeaves)
    }

    /// Takes a query of another router. Returns whether that router is the link's querier.
    pub(super) fn handle_query(
        &mut self,
        now: Time,
        from: Neighbour,
        query: &Query,
        parameters: Parameters,
        own: Timers,
    ) -> bool {
        // Snooping switches query from the unspecified address, and never win the election.
        if from.address.is_unspecified() {
            return false;
        }
        let is_lowest = match self.other {
            Some(other) => from.address <= other.router.address,
            None => self.address.is_none_or(|own| from.address < own),
        };
        if is_lowest {
            self.other = Some(OtherQuerier { router: from, parameters, until: now });
            let (robustness, timers) = self.timers(own);
            let until = now + timers.other_querier_time(robustness);
            self.other = self.other.map(|other| OtherQuerier { until, ..other });
        } else if query.group.is_none() && self.address != Some(from.address) {
            // Until that router hears a query, it takes itself for the querier, and forwards too.
            self.next_query = self.next_query.min(self.quiet_until);
        }
        is_lowest
    }

    /// If a general query is due, returns how long hosts may take to answer it.
    pub(super) fn poll_query(&mut self, now: Time, timers: Timers) -> Option<Duration> {
        if self.other.take_if(|other| other.until <= now).is_some() {
            self.next_query = now;
        }
        if self.other.is_some() || now < self.next_query {
            return None;
        }
        let response_time = match self.quick_queries {
            0 if self.startup.lasts(now) => startup::RESPONSE_TIME,
            0 => timers.response_time,
            _ => QUICK_INTERVAL,
        };
        self.quick_queries = self.quick_queries.saturating_sub(1);
        self.quiet_until = now + QUICK_INTERVAL;
        let early = (self.quick_queries > 0).then_some(self.quiet_until);
        let regular = now + timers.query_interval;
        self.next_query =
            early.or(self.startup.repetition(now)).map_or(regular, |it| it.min(regular));
        Some(response_time.min(timers.response_time))
    }
}
