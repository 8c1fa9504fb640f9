//! What is known of a link that loses packets because more is sent to it than it carries.

use std::time::Duration;

use router_common::maps::RouteKey;
use router_common::units::{Rate, Time};

/// An overload has ended when the link has lost nothing for this long, which is more than a usual GOP.
const OVER_AFTER: Duration = Duration::from_secs(3);

/// The state of a link when it last lost packets.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Overload {
    /// When the link began to lose packets.
    pub since: Time,
    /// When the link last lost a packet.
    pub last: Time,
    /// The rate at which traffic was sent to the link.
    pub load: Rate,
    /// The rate that the link carries, if that is known.
    pub capacity: Option<Rate>,
    /// The part of its packets that the link is estimated to have lost in a second, from 0 to 1.
    pub loss: f64,
    /// The largest channels on the link with their rates, the largest first.
    pub channels: Vec<(RouteKey, Rate)>,
    /// How many channels were on the link, those in `channels` included.
    pub channel_count: usize,
}

impl Overload {
    /// The most channels that are named.
    pub(super) const NAMED: usize = 5;

    /// Whether the overload still lasts.
    pub fn is_current(&self, now: Time) -> bool {
        now - self.last < OVER_AFTER
    }
}
