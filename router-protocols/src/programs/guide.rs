//! What the tables of each stream of MPEG-TS say at present.

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::layered::{StreamKey, VideoPids};
use router_common::maps::sizes::MAX_MULTIPLEXES;
use router_common::units::Time;
use router_common::wire::mpegts::{PACKET, Standard};

use super::sections::Assembler;
use super::table::{Program, Section};
use crate::ParseError;

/// The most programs of one stream that are followed.
const MOST_PROGRAMS: usize = 128;
/// The most videos of one program that are kept.
const MOST_VIDEOS: usize = 16;
/// Within this time the data plane has shown every table of a stream once.
const LEARNING_TIME: Duration = Duration::from_secs(3);

/// One video of a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProgramVideo {
    /// The number of the program.
    pub program: u16,
    /// The PID that the video has.
    pub pid: u16,
    /// How the video is coded.
    pub standard: Standard,
}

/// The programs of one stream.
#[derive(Debug)]
pub struct Guide {
    first_heard: Time,
    assembler: Assembler,
    /// The programs that the PAT lists, each with the number of its section there.
    programs: BTreeMap<Program, u8>,
    /// The videos in each PMT. One that the PAT does not list yet is kept, as it may come first.
    videos: BTreeMap<Program, Vec<(u16, Standard)>>,
    /// Whether the PAT and a PMT that it lists have been read at some time.
    is_known: bool,
}

impl Guide {
    /// The videos of all programs whose PMT has been read.
    pub fn videos(&self) -> impl Iterator<Item = ProgramVideo> {
        self.programs.keys().flat_map(|program| {
            let videos = self.videos.get(program).into_iter().flatten();
            videos.map(|&(pid, standard)| ProgramVideo { program: program.number, pid, standard })
        })
    }

    /// The list for the data plane, which has `current`; none until the tables have been read.
    ///
    /// The videos that an earlier controller has listed stay until all tables have had time to come.
    pub(crate) fn video_pids(&self, now: Time, current: Option<VideoPids>) -> Option<VideoPids> {
        let is_learning = now - self.first_heard < LEARNING_TIME
            && self.programs.keys().any(|program| !self.videos.contains_key(program));
        let inherited = current.iter().filter(|_| is_learning).flat_map(VideoPids::iter);
        let by_pid: BTreeMap<_, _> =
            inherited.chain(self.videos().map(|video| (video.pid, video.standard))).collect();
        self.is_known.then(|| by_pid.into_iter().collect())
    }

    /// Takes a TS packet of a table. The error is about the last section in it that cannot be read.
    pub(crate) fn handle_packet(&mut self, packet: &[u8; PACKET]) -> Result<(), ParseError> {
        let ((pid, sections), mut result) = (self.assembler.push(packet), Ok(()));
        for section in sections {
            match Section::parse(pid, &section) {
                Ok(section) => section.into_iter().for_each(|it| self.handle_section(it)),
                Err(error) => result = Err(error),
            }
        }
        result
    }

    fn handle_section(&mut self, section: Section) {
        match section {
            Section::Pat { number, last, programs } => {
                self.programs.retain(|_, &mut section| section != number && section <= last);
                let room = MOST_PROGRAMS - self.programs.len();
                self.programs.extend(programs.into_iter().take(room).map(|it| (it, number)));
                if number == last {
                    self.videos.retain(|program, _| self.programs.contains_key(program));
                }
            }
            Section::Pmt { program, mut videos } => {
                if self.videos.len() < MOST_PROGRAMS || self.programs.contains_key(&program) {
                    videos.truncate(MOST_VIDEOS);
                    self.videos.insert(program, videos);
                }
            }
        }
        self.is_known |= self.programs.keys().any(|program| self.videos.contains_key(program));
    }
}

/// The guide of every stream of MPEG-TS that crosses the router.
#[derive(Debug, Default)]
pub struct Guides(BTreeMap<StreamKey, Guide>);

impl Guides {
    /// The guide of `stream`, if any of its tables has come.
    pub fn get(&self, stream: &StreamKey) -> Option<&Guide> {
        self.0.get(stream)
    }

    /// The guide of `stream`. If there is none, it is made, unless there are too many.
    pub(crate) fn open(&mut self, now: Time, stream: StreamKey) -> Option<&mut Guide> {
        let new = || Guide {
            first_heard: now,
            assembler: Assembler::default(),
            programs: BTreeMap::new(),
            videos: BTreeMap::new(),
            is_known: false,
        };
        let has_room = self.0.len() < MAX_MULTIPLEXES as usize || self.0.contains_key(&stream);
        has_room.then(|| self.0.entry(stream).or_insert_with(new))
    }

    /// Forgets the guides of the streams that have ended, and returns those streams.
    pub(crate) fn expire(&mut self, is_running: impl Fn(&StreamKey) -> bool) -> Vec<StreamKey> {
        self.0.extract_if(.., |stream, _| !is_running(stream)).map(|(stream, _)| stream).collect()
    }
}
