//! Made-up MPEG-TS for tests and benchmarks, and a reader that checks what a router has left of it.
//!
//! Neither shares code with the data plane. The pictures have real headers, and filler in place of pixels.

mod muxer;
mod picture;
mod reading;

pub use self::muxer::{Muxer, NULL_PACKET, TsPacket};
pub use self::picture::{Picture, PictureKind};
pub use self::reading::Reading;
