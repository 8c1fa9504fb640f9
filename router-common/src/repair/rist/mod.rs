//! What differs for RIST, which [`crate::wire::rist`] describes.
//!
//! RIST has no confirmations, and no message that states the window or the path. Its NACKs share their
//! packets with reports that have to reach the source. Sessions, repair state, credit and steering are those
//! of PGM.

mod data;
mod feedback;
mod nack;

pub(crate) use self::data::{arrive, leave};
pub(crate) use self::feedback::Feedback;
