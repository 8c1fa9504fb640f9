//! Membership messages, apart from their form on the wire.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

/// A membership message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A router asks which groups have members.
    Query(Query),
    /// A host states its memberships, with source lists (IGMPv3 or MLDv2).
    Report(Vec<GroupRecord>),
    /// A host states that it is a member of the group (IGMPv1, IGMPv2 or MLDv1).
    LegacyJoin(IpAddr),
    /// A host states that it has left the group (IGMPv2 or MLDv1).
    LegacyLeave(IpAddr),
}

/// A router's question for the members on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    /// The group that is asked about; none in a general query, which asks about all.
    pub group: Option<IpAddr>,
    /// How long hosts may take to answer.
    pub max_response: Duration,
    /// Whether the querier speaks an older version, which has no source lists.
    pub legacy: bool,
}

/// What a report says about one group (RFC 3376 §4.2.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupRecord {
    /// The address of the group.
    pub group: IpAddr,
    /// The record's type, which says what the host means by `sources`.
    pub change: Change,
    /// The source addresses that the record lists.
    pub sources: BTreeSet<IpAddr>,
}

/// The types of group record, numbered as in RFC 3376 §4.2.12.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// MODE_IS_INCLUDE, an answer to a query: the host wants only the listed sources.
    IsInclude = 1,
    /// MODE_IS_EXCLUDE, an answer to a query: the host wants all but the listed sources.
    IsExclude,
    /// CHANGE_TO_INCLUDE_MODE: from now on the host wants only the listed sources. With an empty
    /// list, this is a leave.
    ToInclude,
    /// CHANGE_TO_EXCLUDE_MODE: from now on the host wants all but the listed sources. With an empty
    /// list, this is a join.
    ToExclude,
    /// ALLOW_NEW_SOURCES: the host wants the listed sources in addition to those it had.
    Allow,
    /// BLOCK_OLD_SOURCES: the host no longer wants the listed sources.
    Block,
}

impl Change {
    /// The record type that has `number` on the wire, if there is one.
    pub(super) fn numbered(number: u8) -> Option<Self> {
        use Change::{Allow, Block, IsExclude, IsInclude, ToExclude, ToInclude};
        let all = [IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block];
        all.into_iter().find(|&change| change as u8 == number)
    }
}
