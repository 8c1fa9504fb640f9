//! The members of one group on one link.
//!
//! Each host has its own state and timers, so none can take away what another still wants.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use router_common::units::Time;

use super::filter::Filter;
use super::message::Change;
use super::version::Version;

/// Who a membership belongs to. Those with older versions sort last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subscriber {
    /// One IGMPv3 or MLDv2 host, by its address.
    Host(IpAddr),
    /// All IGMPv2 or MLDv1 hosts. Each keeps quiet when another answers, so they count as one.
    Legacy,
    /// All IGMPv1 hosts. They take up to 10 s to answer any query, so no leave can end their membership
    /// (RFC 2236 §5).
    Igmpv1,
}

/// What a group record has led to.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    /// Whether a timer was shortened, so that the link has to be queried.
    pub(super) has_withdrawn: bool,
    /// Whether a source that was asked for has found no room.
    pub(super) is_refused: bool,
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

    /// How many table entries the interest takes: one for itself, and one for each source that it names.
    fn size(&self) -> usize {
        1 + self.included.len() + self.excluded.len()
    }

    /// Renews `sources`, and adds up to `room` of them. Returns whether any has found no room.
    fn include(&mut self, sources: &BTreeSet<IpAddr>, until: Time, room: usize) -> bool {
        self.excluded.retain(|source| !sources.contains(source));
        let (most, mut is_refused) = (self.included.len() + room, false);
        for &source in sources {
            if self.included.len() < most || self.included.contains_key(&source) {
                self.included.insert(source, until);
            } else {
                is_refused = true;
            }
        }
        is_refused
    }

    /// Takes a group record's `change` and `sources`, with `room` for further sources. An excluded source
    /// that finds no room is let through.
    fn apply(
        &mut self,
        change: Change,
        sources: &BTreeSet<IpAddr>,
        deadlines: Deadlines,
        room: usize,
    ) -> Outcome {
        let (mut has_withdrawn, mut is_refused) = (false, false);
        let mut withdraw = |timer: &mut Time| {
            has_withdrawn |= *timer > deadlines.withdrawn;
            *timer = deadlines.withdrawn.min(*timer);
        };
        match change {
            Change::IsInclude | Change::Allow => {
                is_refused = self.include(sources, deadlines.renewed, room);
            }
            Change::IsExclude | Change::ToExclude => {
                let excluded = sources.iter().copied().take(self.size() - 1 + room).collect();
                *self = Self { any_until: Some(deadlines.renewed), excluded, ..Self::default() };
            }
            Change::ToInclude => {
                let dropped =
                    self.included.iter_mut().filter(|(source, _)| !sources.contains(source));
                dropped.map(|(_, timer)| timer).chain(&mut self.any_until).for_each(withdraw);
                is_refused = self.include(sources, deadlines.renewed, room);
            }
            Change::Block => {
                let most = self.excluded.len() + room;
                for source in sources {
                    self.included.get_mut(source).into_iter().for_each(&mut withdraw);
                    if self.any_until.is_some() && self.excluded.len() < most {
                        self.excluded.insert(*source);
                    }
                }
            }
        }
        Outcome { has_withdrawn, is_refused }
    }
}

/// The members of one group on one link.
#[derive(Debug, Default)]
pub struct Group {
    members: BTreeMap<Subscriber, Interest>,
    /// When the sources that were last given up expire.
    leave_ends: Time,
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
            Subscriber::Legacy | Subscriber::Igmpv1 => None,
        })
    }

    /// Whether any member speaks an older IGMP or MLD. Such members cannot be told apart.
    pub fn has_legacy_hosts(&self) -> bool {
        self.version() < Version::WithSources
    }

    /// The oldest version that any member speaks.
    pub fn version(&self) -> Version {
        match self.members.keys().next_back() {
            Some(Subscriber::Igmpv1) => Version::WithoutLeaves,
            Some(Subscriber::Legacy) => Version::WithoutSources,
            Some(Subscriber::Host(_)) | None => Version::WithSources,
        }
    }

    /// When the group ends, if all its members have left and it only waits for answers to the queries.
    pub(super) fn leaves_at(&self) -> Option<Time> {
        self.expires().filter(|&at| at <= self.leave_ends)
    }

    /// Keeps what has been given up until at least `until`.
    pub(super) fn postpone_leave(&mut self, until: Time) {
        let ends = self.leave_ends;
        for Interest { included, any_until, .. } in self.members.values_mut() {
            for timer in included.values_mut().chain(any_until).filter(|it| **it <= ends) {
                *timer = until.max(*timer);
                self.leave_ends = until.max(ends);
            }
        }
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
        self.members.values().map(Interest::size).sum()
    }

    /// Takes a group record from `member`, with `room` for further sources.
    pub(super) fn apply(
        &mut self,
        member: Subscriber,
        change: Change,
        sources: &BTreeSet<IpAddr>,
        deadlines: Deadlines,
        room: usize,
    ) -> Outcome {
        let outcome =
            self.members.entry(member).or_default().apply(change, sources, deadlines, room);
        if outcome.has_withdrawn {
            self.leave_ends = self.leave_ends.max(deadlines.withdrawn);
        }
        outcome
    }

    /// Forgets `member`.
    pub(super) fn remove(&mut self, member: Subscriber) {
        self.members.remove(&member);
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
