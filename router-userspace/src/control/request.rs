//! What a command can ask of the daemon, and the wrappers of requests and replies on the socket.

use std::net::IpAddr;

use bytemuck::Zeroable;
use router_common::maps::{RouteKey, Watch};
use serde::{Deserialize, Serialize};

use super::report::Topic;
use super::setting::Setting;

/// The version of the protocol on the control socket.
pub const SOCKET_VERSION: u32 = 1;

/// A request to the daemon. Where no reply is named, the reply is `()`, which is null in JSON.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Report on one topic. The reply is a [`super::report::Report`].
    Show(Topic),
    /// Change a setting until the next reload or restart.
    Set(Setting),
    /// Have the data plane start to record some traffic.
    Watch(Traffic),
    /// End the recording that `Watch` has started. The reply is an
    /// [`super::explanation::Explanation`] of what became of the traffic.
    Explain(Traffic),
    /// List the decisions from number `since` on. The reply is a [`super::decision::DecisionPage`].
    Decisions { since: u64 },
    /// Read the config file again.
    Reload,
    /// Take the programs off the interfaces, and exit.
    Detach,
}

/// The packets that one source sends to one group.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub source: IpAddr,
    pub group: IpAddr,
    /// The UDP port, or `None` for every port.
    pub port: Option<u16>,
}

impl Traffic {
    /// The map entry that makes the data plane record this traffic.
    pub fn watch(&self) -> Watch {
        let key = RouteKey { group: self.group.into(), source: self.source.into() };
        Watch { key, port: self.port.unwrap_or(0), ..Watch::zeroed() }
    }
}

/// A request as it is sent, with the version of the protocol.
#[derive(Serialize, Deserialize)]
pub struct VersionedRequest<T> {
    pub version: u32,
    pub request: T,
}

/// A reply as it is sent: the answer, or a message that says why there is none.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply<T> {
    Ok(T),
    Error(String),
}
