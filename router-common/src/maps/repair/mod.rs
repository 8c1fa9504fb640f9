//! The map entries of `repair`: PGM sessions, the packets that are being repaired, and the packets
//! that are copied to the controller.

mod notice;
mod session;
mod state;

pub use self::notice::{Notice, PuntedPacket};
pub(crate) use self::session::Arrivals;
pub use self::session::{AgeingMax, Branch, BranchKey, Session};
pub(crate) use self::state::RecentEvent;
pub use self::state::{Repair, RepairKey};
