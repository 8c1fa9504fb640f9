//! Which sources of a group someone wants.

use std::collections::BTreeSet;
use std::iter::Sum;
use std::net::IpAddr;

/// A source filter (RFC 3376 §3): the senders whose packets to a group are wanted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Filter {
    /// Only the listed sources are wanted.
    Include(BTreeSet<IpAddr>),
    /// All sources are wanted, except the listed ones.
    Exclude(BTreeSet<IpAddr>),
}

impl Filter {
    /// The filter of somebody who is not a member: no source is wanted.
    pub const NOTHING: Self = Self::Include(BTreeSet::new());
    /// The filter of an ordinary member: every source is wanted.
    pub const EVERYTHING: Self = Self::Exclude(BTreeSet::new());

    /// The sources that the filter lists, whether to include or to exclude them.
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
    /// The filter that allows every source that any of `filters` allows (RFC 3376 §3.2).
    fn sum<I: Iterator<Item = Self>>(filters: I) -> Self {
        filters.fold(Self::NOTHING, |sum, filter| match (sum, filter) {
            (Self::Include(mut a), Self::Include(b)) => {
                a.extend(b);
                Self::Include(a)
            }
            (Self::Exclude(a), Self::Exclude(b)) => Self::Exclude(&a & &b),
            (Self::Exclude(out), Self::Include(wanted))
            | (Self::Include(wanted), Self::Exclude(out)) => Self::Exclude(&out - &wanted),
        })
    }
}
