//! The keys and values of the BPF maps, and the traits through which verdicts reach them.
//!
//! No decision is made here. The entries that belong to one mechanism are laid out here too, so that
//! all that [`crate::LAYOUT_VERSION`] covers is in one folder. That mechanism's module gives them their
//! behaviour, and exports them.

mod access;
pub(crate) mod channel;
mod counter;
mod flow_cache;
pub(crate) mod front;
mod interface;
pub(crate) mod layered;
mod link;
pub(crate) mod priority;
pub(crate) mod quality;
pub(crate) mod repair;
mod replication;
mod rule;
pub mod sizes;
mod watch;

pub use self::access::{Settings, State};
pub use self::counter::{Counter, Reason};
pub use self::flow_cache::{FlowCacheEntry, ForwardingDecision};
pub use self::front::{FrontKey, FrontTable, Place, SharedMemory, Tag};
pub(crate) use self::interface::RecentOutputs;
pub use self::interface::{
    ChannelSettings, Interface, InterfaceSettings, Outputs, RoutingSettings, Slot,
};
pub(crate) use self::link::Reservation;
pub use self::link::{CutSettings, Link, Load, LoadMut, Queue, Totals, TotalsEntry};
pub(crate) use self::replication::Numbers;
pub use self::replication::{HeaderRewrite, ReplicationGroup};
pub use self::rule::{Boundary, LocalMembers, RouteKey, Rule, Rules};
pub use self::watch::{Sample, Watch};
