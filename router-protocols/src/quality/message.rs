//! What a video server says in each packet, and what routers tell it (docs/wire.md).

use std::fmt;

use bytes::BufMut;
use router_common::layered::SIGNALLING_MAGIC;
use router_common::quality::{CONGESTED, EXTENSION, STABLE, VERSION};
use router_common::units::Rate;

use crate::parse::{Format, ParseError, Reader, UNKNOWN};

const NOTICE_VERSION: u8 = 1;
/// The kind of a notice. The kinds 1 to 3 are those of layer signalling.
const NOTICE: u8 = 4;
/// The highest rate in kbit/s that fits the 24 bits that a statement has for it.
const MOST_KILOBITS: u64 = 0xff_ffff;
/// A bit in the first byte of a statement: the stated rate is the least at which the server can send
/// every frame.
pub(super) const LEAST: u8 = 0x04;

/// The peak signal-to-noise ratio of a picture, in hundredths of a decibel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Psnr(u16);

impl Psnr {
    /// The ratio of `decibels`, which is limited to the range from 0.01 to 100.
    pub fn from_decibels(decibels: f64) -> Self {
        Self(((decibels * 100.0).round() as u16).clamp(1, 10_000))
    }

    /// The ratio in decibels.
    pub fn decibels(self) -> f64 {
        f64::from(self.0) / 100.0
    }
}

impl fmt::Display for Psnr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} dB", self.decibels())
    }
}

/// The state of a flow, a link or a server (§2.1 of the paper). The states are ordered from the
/// mildest to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum FlowState {
    /// The link has capacity to spare.
    #[default]
    Unsaturated,
    /// The link has just enough capacity.
    Stable,
    /// The link has too little capacity.
    Congested,
}

impl FlowState {
    /// The state's name, as reports print it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unsaturated => "unsaturated",
            Self::Stable => "stable",
            Self::Congested => "congested",
        }
    }
}

/// What the present scene of a video needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Demand {
    /// The rate that keeps the pictures as good as they are now.
    pub rate: Rate,
    /// How good the pictures are now.
    pub psnr: Psnr,
    /// Whether the pictures can get no coarser, so that a lower rate would cost frames.
    pub is_least: bool,
}

impl Demand {
    /// The demand of a scene that has the quality `psnr` at `rate`, and could do with less.
    pub fn new(rate: Rate, psnr: Psnr) -> Self {
        Self { rate, psnr, is_least: false }
    }
}

/// What a video server tells every router on the path, in an RTP header extension of each packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statement {
    /// The worst state that any router has told the server during this group of pictures (GOP).
    pub state: FlowState,
    /// Counts the groups of pictures, with wrapping.
    pub gop: u8,
    /// The rate and the quality of the latest pictures, if there have been any. They are those of the
    /// last whole group of pictures, or of a [`Demand`].
    pub last: Option<(Rate, Psnr)>,
    /// The rate that the server will keep to.
    pub allowed: Rate,
    /// The ID of the link that holds the server to the `allowed` rate; zero if no link does.
    pub tightest: u16,
    /// A random number that a router's notice has to echo, to show that the router is on the path.
    pub token: u32,
}

impl Statement {
    /// The statement as the value of an RTP header extension element.
    ///
    /// ```text
    ///  0               1               2               3
    /// +-------+-+-+-+-+---------------+---------------+---------------+
    /// |version|0|L|C|S|   GOP count   |         PSNR, dB/100          |  L: least rate, which
    /// +-------+-+-+-+-+---------------+---------------+---------------+     `Sender` adds
    /// |          rate for that PSNR, kbit/s           |  allowed ...  |  C: congested, S: stable
    /// +-------------------------------+---------------+---------------+
    /// |       ... rate, kbit/s        |         tightest link         |
    /// +-------------------------------+-------------------------------+
    /// |                             token                             |
    /// +---------------------------------------------------------------+
    /// ```
    pub fn encode(&self) -> [u8; EXTENSION] {
        let state = [0, STABLE, CONGESTED][self.state as usize];
        let kilobits = |rate: Rate| (rate.0 / 1000).min(MOST_KILOBITS);
        let (rate, psnr) = self.last.map_or((0, 0), |(rate, psnr)| (kilobits(rate), psnr.0));
        let mut bytes = [0; EXTENSION];
        let out = &mut &mut bytes[..];
        out.put_slice(&[VERSION | state, self.gop]);
        out.put_u16(psnr);
        out.put_uint(rate, 3);
        out.put_uint(kilobits(self.allowed), 3);
        out.put_u16(self.tightest);
        out.put_u32(self.token);
        bytes
    }

    /// Reads a statement from the value of an RTP header extension element.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut reader = Reader::new(Format::QualityStatement, bytes);
        let (first, gop, psnr) =
            (reader.u8("version")?, reader.u8("GOP count")?, reader.u16("PSNR")?);
        let rate = Rate::kbit(reader.u24("rate")?.into());
        let allowed = Rate::kbit(reader.u24("allowed rate")?.into());
        let state = match first {
            _ if first & 0xf0 != VERSION => return Err(reader.error("version", UNKNOWN)),
            _ if first & CONGESTED != 0 => FlowState::Congested,
            _ if first & STABLE != 0 => FlowState::Stable,
            _ => FlowState::Unsaturated,
        };
        let last = (psnr != 0 && rate != Rate::ZERO).then_some((rate, Psnr(psnr.min(10_000))));
        Ok(Self {
            state,
            gop,
            last,
            allowed,
            tightest: reader.u16("tightest link")?,
            token: reader.u32("token")?,
        })
    }
}

/// What a router tells a server about one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Notice {
    /// The token from the server's statement.
    pub token: u32,
    /// An ID that tells this link from the others on the path. It is never zero.
    pub link: u16,
    /// What the server is to do about its rate.
    pub advice: Advice,
}

/// What a server is to do with its rate. It takes a step with the next group of pictures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    /// Raise the rate by `increment`, if of all links on the path this one has the least to
    /// `spare`.
    Unsaturated {
        /// How much the rate may rise.
        increment: Rate,
        /// What the link has to spare for each flow.
        spare: Rate,
    },
    /// Raise the rate by the small fixed step (the paper's U).
    Stable,
    /// Lower the rate by the large fixed step (the paper's D).
    Congested,
    /// Send at the given rate, or less.
    Grant(Rate),
}

impl Notice {
    /// The notice as a UDP payload.
    ///
    /// ```text
    /// | "weir" | version | kind | link (2) | token (4) | advice (4) | rate (8) | spare rate (8) |
    /// ```
    pub fn encode(&self) -> Vec<u8> {
        self.encode_with_share(Rate::ZERO)
    }

    /// The notice as a UDP payload. In place of the spare rate, a grant tells the flow's `share`,
    /// which is what it would get if all flows on the link got the same.
    pub(super) fn encode_with_share(&self, share: Rate) -> Vec<u8> {
        let (advice, rates) = match self.advice {
            Advice::Unsaturated { increment, spare } => (0, [increment, spare]),
            Advice::Stable => (1, [Rate::ZERO; 2]),
            Advice::Congested => (2, [Rate::ZERO; 2]),
            Advice::Grant(rate) => (3, [rate, share]),
        };
        let mut out = SIGNALLING_MAGIC.to_vec();
        out.put_slice(&[NOTICE_VERSION, NOTICE]);
        out.put_u16(self.link);
        out.put_u32(self.token);
        out.put_u32(advice);
        rates.iter().for_each(|rate| out.put_u64(rate.0));
        out
    }

    /// Reads a notice from a UDP payload.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        Self::parse_with_share(bytes).map(|(notice, _)| notice)
    }

    /// Reads a notice, and the share that goes with it if it is a grant. A share of zero is unknown.
    pub(super) fn parse_with_share(bytes: &[u8]) -> Result<(Self, Rate), ParseError> {
        let mut reader = Reader::new(Format::QualityNotice, bytes);
        reader.preamble(NOTICE_VERSION)?;
        reader.expect("kind", &[NOTICE], "is not that of a notice")?;
        let (link, token, advice) =
            (reader.u16("link")?, reader.u32("token")?, reader.u32("advice")?);
        let (first, second) = (Rate(reader.u64("rate")?), Rate(reader.u64("spare rate")?));
        let advice = match advice {
            0 => Advice::Unsaturated { increment: first, spare: second },
            1 => Advice::Stable,
            2 => Advice::Congested,
            3 => Advice::Grant(first),
            _ => return Err(reader.error("advice", UNKNOWN)),
        };
        Ok((Self { token, link, advice }, second))
    }
}
