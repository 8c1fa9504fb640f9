//! The state of a running router, for everything that only reports on it.

use std::collections::BTreeMap;

use router_common::maps::Slot;
use router_common::units::Time;
use router_protocols::controller::Status;

use crate::config::{Config, Forwarding};
use crate::dataplane::Maps;
use crate::netlink::Device;

/// The controller's status at one moment, together with what only the daemon knows.
///
/// Everything in it is borrowed and read-only, so a report copies only the parts that it shows.
#[derive(Clone, Copy)]
pub struct RouterStatus<'a> {
    /// The time at which the status was taken, on the clock of the kernel programs.
    pub now: Time,
    /// The links, memberships, streams and sessions that the controller knows.
    pub controller: Status<'a>,
    /// The config that is in force.
    pub config: &'a Config,
    /// The forwarding mode in use, which the config may have left to weir.
    pub forwarding: Forwarding,
    /// The device of each configured interface that is present and has weir's programs.
    pub devices: &'a BTreeMap<Slot, Device>,
    /// The BPF maps, which hold the counters and the data plane's own state.
    pub maps: &'a Maps,
}
