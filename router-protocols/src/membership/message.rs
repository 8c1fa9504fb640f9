//! Membership messages, apart from their form on the wire.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

/// A membership message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A router asks who is there.
    Query(Query),
    /// A host states its memberships, with source lists (IGMPv3).
    Report(Vec<GroupRecord>),
    /// A host is a member (IGMPv1 or v2).
    LegacyJoin(IpAddr),
    /// A host has left (IGMPv2).
    LegacyLeave(IpAddr),
}

/// A router's question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    /// The group asked about, or all.
    pub group: Option<IpAddr>,
    /// How long hosts may take to answer.
    pub max_response: Duration,
    /// Whether the router knows no source lists.
    pub legacy: bool,
}

/// What a report says about one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupRecord {
    /// The group.
    pub group: IpAddr,
    /// What `sources` are.
    pub change: Change,
    /// The sources concerned.
    pub sources: BTreeSet<IpAddr>,
}

/// The kinds of record, numbered as in RFC 3376 §4.2.12.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// An answer: these sources are wanted.
    IsInclude = 1,
    /// An answer: all but these are wanted.
    IsExclude,
    /// From now on, only these.
    ToInclude,
    /// From now on, all but these.
    ToExclude,
    /// These as well.
    Allow,
    /// These no longer.
    Block,
}

impl Change {
    pub(super) fn numbered(number: u8) -> Option<Self> {
        use Change::{Allow, Block, IsExclude, IsInclude, ToExclude, ToInclude};
        let all = [IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block];
        all.into_iter().find(|&change| change as u8 == number)
    }
}
