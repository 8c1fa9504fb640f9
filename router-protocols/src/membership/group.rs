//! The members of one group on one link.
//!
//! Each host has its own state and timers, so none can take away what another still wants.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use router_common::units::Time;

use super::filter::{Filter, MAX_SOURCES};
use super::message::Change;

/// Who a membership belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subscriber {
    /// One IGMPv3 or MLDv2 host, by its address.
    Host(IpAddr),
    /// All hosts with an older version. Each keeps quiet when another answers, so they count as
    /// one.
    Legacy,
}

/// The times to which a report sets the timers of the sources that it concerns.
#[derive(Clone, Copy, Debug)]
pub(super) struct Deadlines {
    /// When a source that the report asks for expires.
    pub(super) renewed: Time,
    /// When a source that the report gives up expires, unless it is asked for again before then.
    pub(super) withdrawn: Time,
}

/// The sources of a group that one subscriber wants, with their timers.
#[derive(Debug, Default)]
struct Interest {
    /// Until when all sources but `excluded` are wanted; none in include mode.
    any_until: Option<Time>,
    /// The sources that are not wanted while `any_until` is set.
    excluded: BTreeSet<IpAddr>,
    /// The sources that are wanted by name, each with the time at which it expires.
    included: BTreeMap<IpAddr, Time>,
}

impl Interest {
    fn filter(&self) -> Filter {
        match self.any_until {
            Some(_) => Filter::Exclude(self.excluded.clone()),
            None => Filter::Include(self.included.keys().copied().collect()),
        }
    }

    fn timers(&self) -> impl Iterator<Item = Time> {
        self.included.values().copied().chain(self.any_until)
    }

    fn include(&mut self, sources: &BTreeSet<IpAddr>, until: Time) {
        self.excluded.retain(|source| !sources.contains(source));
        self.included.extend(sources.iter().map(|&source| (source, until)));
        if self.included.len() > MAX_SOURCES {
            *self = Self { any_until: Some(until), ..Self::default() };
        }
    }

    /// Takes a group record's `change` and `sources`. Returns whether any timer was shortened.
    fn apply(&mut self, change: Change, sources: &BTreeSet<IpAddr>, deadlines: Deadlines) -> bool {
        let mut withdrew = false;
        let mut withdraw = |timer: &mut Time| {
            withdrew |= *timer > deadlines.withdrawn;
            *timer = deadlines.withdrawn.min(*timer);
        };
        match change {
            Change::IsInclude | Change::Allow => self.include(sources, deadlines.renewed),
            Change::IsExclude | Change::ToExclude => {
                let excluded = sources.iter().copied().take(MAX_SOURCES).collect();
                *self = Self { any_until: Some(deadlines.renewed), excluded, ..Self::default() };
            }
            Change::ToInclude => {
                let dropped =
                    self.included.iter_mut().filter(|(source, _)| !sources.contains(source));
                dropped.map(|(_, timer)| timer).chain(&mut self.any_until).for_each(withdraw);
                self.include(sources, deadlines.renewed);
            }
            Change::Block => {
                for source in sources {
                    self.included.get_mut(source).into_iter().for_each(&mut withdraw);
                    if self.any_until.is_some() && self.excluded.len() < MAX_SOURCES {
                        self.excluded.insert(*source);
                    }
                }
            }
        }
        withdrew
    }
}

/// The members of one group on one link.
#[derive(Debug, Default)]
pub struct Group {
    members: BTreeMap<Subscriber, Interest>,
}

impl Group {
    /// The sources that any member wants.
    pub fn filter(&self) -> Filter {
        self.members.values().map(Interest::filter).sum()
    }

    /// The addresses of the members that speak IGMPv3 or MLDv2.
    pub fn hosts(&self) -> impl Iterator<Item = IpAddr> {
        self.members.keys().filter_map(|member| match member {
            Subscriber::Host(address) => Some(*address),
            Subscriber::Legacy => None,
        })
    }

    /// Whether any member speaks an older IGMP or MLD. Such members cannot be told apart.
    pub fn has_legacy_hosts(&self) -> bool {
        self.members.contains_key(&Subscriber::Legacy)
    }

    /// The addresses of all members that want `source`; none if some members cannot be told apart.
    pub fn listeners(&self, source: IpAddr) -> Option<Vec<IpAddr>> {
        let wants = |host: &IpAddr| self.members[&Subscriber::Host(*host)].filter().allows(source);
        (!self.has_legacy_hosts()).then(|| self.hosts().filter(wants).collect())
    }

    /// When the group ends, unless someone reports again.
    pub fn expires(&self) -> Option<Time> {
        self.timers().max()
    }

    pub(super) fn timers(&self) -> impl Iterator<Item = Time> {
        self.members.values().flat_map(Interest::timers)
    }

    pub(super) fn has(&self, member: Subscriber) -> bool {
        self.members.contains_key(&member)
    }

    /// How many table entries the group takes: one for each member, and one for each source that a
    /// member names.
    pub(super) fn size(&self) -> usize {
        self.members.values().map(|it| 1 + it.included.len() + it.excluded.len()).sum()
    }

    /// Takes a group record from `member`. Returns whether the record withdrew anything, in which
    /// case the link has to be queried.
    pub(super) fn apply(
        &mut self,
        member: Subscriber,
        change: Change,
        sources: &BTreeSet<IpAddr>,
        deadlines: Deadlines,
    ) -> bool {
        self.members.entry(member).or_default().apply(change, sources, deadlines)
    }

    pub(super) fn expire(&mut self, now: Time) {
        self.members.retain(|_, interest| {
            interest.included.retain(|_, until| *until > now);
            if interest.any_until.take_if(|until| *until <= now).is_some() {
                interest.excluded.clear();
            }
            interest.timers().next().is_some()
        });
    }
}
