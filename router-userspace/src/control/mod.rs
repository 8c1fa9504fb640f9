//! The control socket: one line of JSON each way (docs/wire.md).

mod client;
mod server;
mod setting;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::client::{NotRunning, ask};
pub use self::server::Server;
pub use self::setting::Setting;
use crate::diagnose::Traffic;
use crate::show::Topic;

const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Show(Topic),
    Set(Setting),
    /// Starts to record some traffic.
    Watch(Traffic),
    /// Ends that, and tells what has become of it.
    Explain(Traffic),
    Decisions {
        since: u64,
    },
    Reload,
    Detach,
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    request: T,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Ok(Value),
    Error(String),
}
