//! `ordered`: every member may send, and all deliver the same messages in the same order.
//!
//! The members are divided into *domains*. Each domain has a *sequence server*, which issues a
//! number for every message, and then multicasts its *ruling* on that number: the message is kept,
//! in a certain *round*, or the number is void. Members deliver the kept messages by round, then by
//! domain, then by number. A number is *stable* once no node needs its message any more.
//!
//! After Hosoya, Mizuno and Sato, "A Congestion Control Algorithm for Adaptive Multicast Protocol".
//! docs/ordered.md argues why the order holds.

mod allocation;
mod census;
mod delivery;
mod group;
mod inbox;
mod journal;
mod limits;
mod log;
mod member;
pub mod merge;
mod outbox;
mod packet;
mod parts;
mod region;
mod report;
mod revision;
mod round_trip;
mod sequence;
mod sequencer;
mod server;
mod throttle;
mod tree;
mod wire;

pub use self::delivery::{Behind, Delivery};
pub use self::group::{BadGroup, Group, Rejected, Site};
pub use self::journal::{BadJournal, Write, check_journal};
pub use self::limits::{MAX_MESSAGE, MAX_PART, WINDOW};
pub use self::member::{Member, MemberConfig, Trouble};
pub use self::sequence::{Number, Round};
pub use self::server::Server;
pub use self::throttle::Controls;

#[cfg(test)]
mod tests;
