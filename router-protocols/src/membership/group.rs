//! The members of one group on one link.
//!
//! Each host has its own state and timers, so none can take away what another still wants.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use router_common::units::Time;

use super::filter::{Filter, MAX_SOURCES};
use super::message::Change;

/// Who a membership belongs to. IGMPv2 hosts keep quiet when another answers, so they count as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subscriber {
    Host(IpAddr),
    Legacy,
}

/// When the interest that a report shows ends, and when that which it withdraws does.
#[derive(Clone, Copy, Debug)]
pub(super) struct Deadlines {
    pub(super) renewed: Time,
    pub(super) withdrawn: Time,
}

#[derive(Debug, Default)]
struct Interest {
    /// Until when all sources but `excluded` are wanted.
    any_until: Option<Time>,
    excluded: BTreeSet<IpAddr>,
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

    /// Returns whether anything was withdrawn.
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
    /// What they want between them.
    pub fn filter(&self) -> Filter {
        self.members.values().map(Interest::filter).sum()
    }

    /// The IGMPv3 hosts among them.
    pub fn hosts(&self) -> impl Iterator<Item = IpAddr> {
        self.members.keys().filter_map(|member| match member {
            Subscriber::Host(address) => Some(*address),
            Subscriber::Legacy => None,
        })
    }

    /// Whether there are hosts with an older IGMP, which cannot be told apart.
    pub fn has_legacy_hosts(&self) -> bool {
        self.members.contains_key(&Subscriber::Legacy)
    }

    /// All who want `source`, if they can be named.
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

    /// The table space it takes: one entry for each member, and for each source that one names.
    pub(super) fn size(&self) -> usize {
        self.members.values().map(|it| 1 + it.included.len() + it.excluded.len()).sum()
    }

    /// Takes a record. Returns whether it withdrew anything, so that the link must be asked.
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
