//! The commands that run on hosts.

mod attendance;
mod ending;
pub mod file;
mod group_args;
pub mod layered;
pub mod ordered;
pub mod pipe;
pub mod video;

pub use self::ending::end;
