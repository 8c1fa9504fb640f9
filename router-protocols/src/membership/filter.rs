//! Which sources of a group someone wants.

use std::collections::BTreeSet;
use std::iter::Sum;
use std::net::IpAddr;

/// The most sources in one filter. A longer list gives way to a filter that lets more through.
pub(super) const MAX_SOURCES: usize = 64;

/// A source filter (RFC 3376 §3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Filter {
    /// These sources only.
    Include(BTreeSet<IpAddr>),
    /// All but these.
    Exclude(BTreeSet<IpAddr>),
}

impl Filter {
    /// No source: not a member.
    pub const NOTHING: Self = Self::Include(BTreeSet::new());
    /// Every source.
    pub const EVERYTHING: Self = Self::Exclude(BTreeSet::new());

    /// The sources that it names.
    pub fn sources(&self) -> &BTreeSet<IpAddr> {
        let (Self::Include(sources) | Self::Exclude(sources)) = self;
        sources
    }

    /// Whether `source` is wanted.
    pub fn allows(&self, source: IpAddr) -> bool {
        self.sources().contains(&source) == matches!(self, Self::Include(_))
    }
}

impl Sum for Filter {
    /// The filter that allows what any of them does (RFC 3376 §3.2).
    fn sum<I: Iterator<Item = Self>>(filters: I) -> Self {
        filters.fold(Self::NOTHING, |sum, filter| match (sum, filter) {
            (Self::Include(a), Self::Include(b)) => match &a | &b {
                both if both.len() > MAX_SOURCES => Self::EVERYTHING,
                both => Self::Include(both),
            },
            (Self::Exclude(a), Self::Exclude(b)) => Self::Exclude(&a & &b),
            (Self::Exclude(out), Self::Include(wanted))
            | (Self::Include(wanted), Self::Exclude(out)) => Self::Exclude(&out - &wanted),
        })
    }
}
