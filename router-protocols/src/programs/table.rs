//! One section of a PAT or a PMT.
//!
//! ```text
//! | table ID (8) | 1 | (3) | length (12) | stream or program number (16) | (2) | version (5) | current |
//! | section number (8) | last section number (8) | body | CRC (32) |
//! body of a PAT:  for each program  | program number (16) | (3) | PID of its PMT (13) |
//! body of a PMT:  | (3) | PID of the PCR (13) | (4) | length (12) | descriptors |
//!                 for each stream   | type (8) | (3) | PID (13) | (4) | length (12) | descriptors |
//! ```

use crc::{CRC_32_MPEG_2, Crc};
use router_common::wire::mpegts::{NULL_PID, PAT_PID, Standard};

use crate::parse::Reader;
use crate::{Format, ParseError};

const PAT: u8 = 0;
const PMT: u8 = 2;
const IS_CURRENT: u8 = 1;
/// The program number under which a PAT lists the network information table.
const NETWORK: u16 = 0;
pub(super) const CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_MPEG_2);

/// A program's number, and the PID of its PMT.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Program {
    pub(super) number: u16,
    pub(super) pmt_pid: u16,
}

/// What a section says.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Section {
    /// The section with this `number` of a PAT whose `last` section has that number.
    Pat { number: u8, last: u8, programs: Vec<Program> },
    /// The PID and the standard of each of a program's videos.
    Pmt { program: Program, videos: Vec<(u16, Standard)> },
}

impl Section {
    /// Reads a section that has come under `pid`; none if it is of another table, or not yet in force.
    pub(super) fn parse(pid: u16, bytes: &[u8]) -> Result<Option<Self>, ParseError> {
        let mut reader = Reader::new(Format::ProgramTable, &bytes[..bytes.len().saturating_sub(4)]);
        let table = reader.u8("table ID")?;
        if table != if pid == PAT_PID { PAT } else { PMT } {
            return Ok(None);
        }
        if CRC.checksum(bytes) != 0 {
            return Err(reader.error("CRC", "does not match the content"));
        }
        reader.u16("length")?;
        let (owner, version) = (reader.u16("program number")?, reader.u8("version")?);
        let [number, last] = reader.array("section numbers")?;
        let section = if table == PAT {
            Self::Pat { number, last, programs: programs(reader)? }
        } else {
            Self::Pmt { program: Program { number: owner, pmt_pid: pid }, videos: videos(reader)? }
        };
        Ok((version & IS_CURRENT != 0).then_some(section))
    }
}

fn programs(mut reader: Reader<'_>) -> Result<Vec<Program>, ParseError> {
    let mut programs = Vec::new();
    while !reader.rest().is_empty() {
        let (number, pmt_pid) = (reader.u16("program number")?, reader.u16("PID")? & NULL_PID);
        programs.extend((number != NETWORK).then_some(Program { number, pmt_pid }));
    }
    Ok(programs)
}

fn videos(mut reader: Reader<'_>) -> Result<Vec<(u16, Standard)>, ParseError> {
    let skip_descriptors = |reader: &mut Reader<'_>| {
        let length = reader.u16("length of the descriptors")? & 0x0fff;
        reader.bytes("descriptors", length.into()).map(drop)
    };
    reader.u16("PID of the PCR")?;
    skip_descriptors(&mut reader)?;
    let mut videos = Vec::new();
    while !reader.rest().is_empty() {
        let (kind, pid) = (reader.u8("stream type")?, reader.u16("PID")? & NULL_PID);
        skip_descriptors(&mut reader)?;
        videos.extend(standard(kind).map(|standard| (pid, standard)));
    }
    Ok(videos)
}

/// The standard of video that a stream type stands for (H.222.0 table 2-34).
fn standard(stream_type: u8) -> Option<Standard> {
    match stream_type {
        0x01 | 0x02 => Some(Standard::MPEG2),
        0x1b => Some(Standard::H264),
        0x24 => Some(Standard::H265),
        _ => None,
    }
}
