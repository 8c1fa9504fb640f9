//! Reading the tables of MPEG-TS, to tell the data plane which PIDs are video (ITU-T H.222.0 §2.4.4).
//!
//! The program association table (PAT) gives the PID of each program's map table (PMT). A PMT lists the
//! program's video, sound and subtitles. Tables come in sections, each of which may span TS packets.

mod guide;
mod sections;
mod table;

pub use self::guide::{Guide, Guides, ProgramVideo};

#[cfg(test)]
mod tests;
