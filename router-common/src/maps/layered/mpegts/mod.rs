//! The map entries for streams of MPEG-TS. Such a stream is a multiplex: it holds any number of
//! programs, each with video, sound and tables under PIDs of their own.

mod contents;
mod findings;
mod gate;
mod multiplex;
mod video_pids;

pub(crate) use self::contents::{Contents, Marks, Picture, Role, Surroundings};
pub(crate) use self::findings::Findings;
pub use self::gate::MultiplexGate;
pub(crate) use self::gate::VideoGate;
pub use self::multiplex::Multiplex;
pub(crate) use self::multiplex::{
    BPictures, Phase, SideTraffic, TABLE_PIDS, TablePid, TableWatch, Video,
};
pub use self::video_pids::VideoPids;
pub(crate) use self::video_pids::{VIDEOS, position};
