//! Who has joined what: a querier on each downstream link, and their sum reported upstream
//! (RFC 4605).

mod filter;
mod group;
mod message;
mod proxy;
mod querier;
mod reporter;
pub mod wire;

pub use self::filter::Filter;
pub use self::group::Group;
pub use self::message::{Change, GroupRecord, Message, Query};
pub use self::proxy::{Action, Proxies, Proxy};
pub use self::querier::{MAX_MEMBERSHIPS, Querier};
#[expect(deprecated, reason = "a released name keeps its path")]
pub use crate::compat::old_membership::Record;

#[cfg(test)]
mod tests;
