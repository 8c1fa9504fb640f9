//! The replies to `weir show`, which `weir top` and `weir doctor` read as well.
//!
//! Scripts depend on the names and the order of the fields, so a field is only ever added. A new field
//! has to be an `Option` or have `#[serde(default)]`, so that the reply of an older daemon can be read.

mod forwarding;
mod pgm;
mod topic;
mod video;

pub use self::forwarding::{
    ChannelEntry, ChannelOutput, ChannelRate, DropEntry, GroupEntry, InterfaceEntry, MapEntry,
    OverloadEntry,
};
pub use self::pgm::{
    RepairEntry, RepairOutput, RttEntry, RttOutput, SessionName, TransferEntry, TransferOutput,
};
pub use self::topic::{Entries, Entry, JSON_VERSION, Report, Topic};
pub use self::video::{ProgramEntry, QualityEntry, StreamEntry, StreamOutput};
