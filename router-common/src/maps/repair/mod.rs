//! The map entries of `repair`: sessions, the packets that are being repaired, the forms that thinning has
//! given to packets, and the packets that are copied to the controller.

mod history;
mod key;
mod notice;
mod protocol;
mod receiver;
mod session;
mod state;

pub(crate) use self::history::{
    Details, Form, FormKind, FrameEdit, FramesAtGap, HistoryHead, VideosAtGap,
};
pub use self::history::{HistoryKey, HistoryPage};
pub use self::key::BranchKey;
pub use self::notice::{Notice, PuntedPacket};
pub use self::protocol::Protocol;
pub use self::receiver::ReportTimes;
pub(crate) use self::session::Arrivals;
pub use self::session::{AgeingMax, Branch, Session};
pub(crate) use self::state::RecentEvent;
pub use self::state::{Repair, RepairKey};
