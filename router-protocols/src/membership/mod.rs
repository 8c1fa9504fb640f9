//! Who has joined which group, as IGMP tells for IPv4 and MLD for IPv6. The router queries each
//! downstream link, and reports upstream what all of them want together (RFC 4605).

mod config;
mod election;
mod filter;
mod group;
mod message;
mod proxy;
mod querier;
mod reporter;
mod startup;
mod version;
pub mod wire;

pub use self::config::{GroupList, MembershipConfig, Timers};
pub(crate) use self::election::Neighbour;
pub use self::filter::Filter;
pub use self::group::Group;
pub use self::message::{Change, GroupRecord, Message, Query};
pub use self::proxy::{Action, Links, Proxies, Proxy};
pub use self::querier::{MAX_MEMBERSHIPS, Querier, is_source_specific};
pub use self::version::Version;
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::old_membership::Record;

#[cfg(test)]
mod tests;
