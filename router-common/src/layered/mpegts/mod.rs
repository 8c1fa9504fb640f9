//! Thinning MPEG-TS, in which one datagram may hold parts of several pictures, and sound beside them.
//!
//! Each video of a multiplex has a track, as an RTP source has, and its pictures are judged by the same
//! rules. Only the unit of dropping differs: a gate takes single TS packets out of a datagram.

mod b_pictures;
mod classify;
mod findings;
mod gap;
mod gate;
mod multiplex;
mod side_traffic;
mod tables;
mod video;

pub(crate) use self::classify::classify;
pub(super) use self::classify::is_editable;
pub(crate) use self::gate::{count_load, thin};
pub use self::multiplex::NULL_LAYER;
