//! Reading the fields of a message, and saying what is wrong with one that cannot be read.

use std::fmt;
use std::time::Duration;

use router_common::layered::SIGNALLING_MAGIC;

/// Why some bytes are not a message, or a stored file, of the format that was expected.
///
/// It is displayed as, for example, `bad PGM packet: checksum: does not match the content`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad {format}: {field}: {reason}")]
#[non_exhaustive]
pub struct ParseError {
    /// The kind of message or file that the bytes were read as.
    pub format: Format,
    /// The field in which the fault lies, named as in the format's RFC or in docs/wire.md.
    pub field: &'static str,
    /// What is wrong with the field.
    pub reason: &'static str,
}

/// The kinds of message and stored file that weir reads. docs/wire.md lays out weir's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// The Ethernet, IP and UDP headers around a message.
    Frame,
    /// A membership message of IPv4 (RFC 3376).
    Igmp,
    /// A membership message of IPv6 (RFC 3810).
    Mld,
    /// An announcement of a layered stream, or a request for its layers.
    LayerSignalling,
    /// A packet of the stream that `weir layered send` makes.
    TestStream,
    /// A packet of Pragmatic General Multicast (RFC 3208).
    Pgm,
    /// The description of a file that its sender multicasts.
    FileOffer,
    /// What a file's receiver, or a router, tells the node above it.
    FileResponse,
    /// The file in which a receiver keeps an unfinished download.
    PartialDownload,
    /// The header of an RTP packet (RFC 3550).
    Rtp,
    /// The RTP header extension in which a video server states its rate and quality.
    QualityStatement,
    /// A router's advice to a video server.
    QualityNotice,
    /// A packet of the totally ordered multicast of `weir ordered`.
    Ordered,
    /// The file in which a sequence server of `weir ordered` keeps its decisions.
    SequencerState,
    /// The program association table or a program map table of MPEG-TS (ITU-T H.222.0).
    ProgramTable,
    /// A compound packet of RTCP (RFC 3550 §6).
    Rtcp,
    /// The list of the files and directories that one transfer carries.
    TreeIndex,
    /// A stream sender's call on its receivers to report.
    RollCall,
}

impl Format {
    /// The error for a `field` of this format that is wrong for `reason`.
    pub fn error(self, field: &'static str, reason: &'static str) -> ParseError {
        ParseError { format: self, field, reason }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Frame => "frame",
            Self::Igmp => "IGMP message",
            Self::Mld => "MLD message",
            Self::LayerSignalling => "layer signalling message",
            Self::TestStream => "test stream packet",
            Self::Pgm => "PGM packet",
            Self::FileOffer => "file offer",
            Self::FileResponse => "file response",
            Self::PartialDownload => "partial download",
            Self::Rtp => "RTP packet",
            Self::QualityStatement => "quality statement",
            Self::QualityNotice => "quality notice",
            Self::Ordered => "ordered packet",
            Self::SequencerState => "sequence server's state",
            Self::ProgramTable => "MPEG-TS table",
            Self::Rtcp => "RTCP packet",
            Self::TreeIndex => "index of a tree",
            Self::RollCall => "roll call",
        })
    }
}

/// The reason for a field that the bytes end in, or before.
pub(crate) const TRUNCATED: &str = "is cut short";
/// The reason for a version, or a type code, to which this release gives no meaning.
pub(crate) const UNKNOWN: &str = "is not one that this weir knows";

/// Takes big-endian fields off the front of some bytes. Each method is told the name of its field,
/// which goes into the error if the bytes end too soon.
#[derive(Debug)]
pub(crate) struct Reader<'a> {
    format: Format,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub(crate) fn new(format: Format, bytes: &'a [u8]) -> Self {
        Self { format, rest: bytes }
    }

    /// The bytes that have not been read yet.
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// The error for a `field` of the message being read that is wrong for `reason`.
    pub(crate) fn error(&self, field: &'static str, reason: &'static str) -> ParseError {
        self.format.error(field, reason)
    }

    pub(crate) fn bytes(
        &mut self,
        field: &'static str,
        length: usize,
    ) -> Result<&'a [u8], ParseError> {
        self.rest.split_off(..length).ok_or(self.error(field, TRUNCATED))
    }

    pub(crate) fn array<const N: usize>(
        &mut self,
        field: &'static str,
    ) -> Result<[u8; N], ParseError> {
        let (value, rest) = self.rest.split_first_chunk().ok_or(self.error(field, TRUNCATED))?;
        self.rest = rest;
        Ok(*value)
    }

    /// Reads a field that has to hold the bytes `expected`, and fails with `reason` if it does not.
    pub(crate) fn expect(
        &mut self,
        field: &'static str,
        expected: &[u8],
        reason: &'static str,
    ) -> Result<(), ParseError> {
        let is_right = self.bytes(field, expected.len())? == expected;
        is_right.then_some(()).ok_or(self.error(field, reason))
    }

    /// Reads the magic number and the version that weir's own UDP messages start with.
    pub(crate) fn preamble(&mut self, version: u8) -> Result<(), ParseError> {
        self.expect("magic number", &SIGNALLING_MAGIC, "is not `weir`")?;
        self.expect("version", &[version], UNKNOWN)
    }

    pub(crate) fn u8(&mut self, field: &'static str) -> Result<u8, ParseError> {
        self.array(field).map(u8::from_be_bytes)
    }

    pub(crate) fn u16(&mut self, field: &'static str) -> Result<u16, ParseError> {
        self.array(field).map(u16::from_be_bytes)
    }

    pub(crate) fn u24(&mut self, field: &'static str) -> Result<u32, ParseError> {
        self.array(field).map(|[high, middle, low]| u32::from_be_bytes([0, high, middle, low]))
    }

    pub(crate) fn u32(&mut self, field: &'static str) -> Result<u32, ParseError> {
        self.array(field).map(u32::from_be_bytes)
    }

    pub(crate) fn u64(&mut self, field: &'static str) -> Result<u64, ParseError> {
        self.array(field).map(u64::from_be_bytes)
    }

    /// Reads a time that is given as 16 bits of milliseconds.
    pub(crate) fn millis(&mut self, field: &'static str) -> Result<Duration, ParseError> {
        self.u16(field).map(|millis| Duration::from_millis(millis.into()))
    }
}

/// The text of the error in `result`, for tests to compare.
#[cfg(test)]
pub(crate) fn complaint<T: fmt::Debug>(result: Result<T, ParseError>) -> String {
    result.unwrap_err().to_string()
}

/// A copy of `bytes` with `value` at the offset `at`, for tests.
#[cfg(test)]
pub(crate) fn edited(bytes: &[u8], at: usize, value: u8) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[at] = value;
    bytes
}
