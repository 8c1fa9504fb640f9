//! What a video server says in each packet, and what routers tell it (docs/wire.md).

use std::fmt;

use bytes::BufMut;
use router_common::layered::SIGNALLING_MAGIC;
use router_common::quality::{CONGESTED, EXTENSION, STABLE, VERSION};
use router_common::units::Rate;

use crate::parse::{Format, ParseError, Reader, UNKNOWN};

const NOTICE_VERSION: u8 = 1;
/// After the kinds of layer signalling.
const NOTICE: u8 = 4;
const MOST_KILOBITS: u64 = 0xff_ffff;

/// The peak signal-to-noise ratio of a picture, in hundredths of a decibel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Psnr(u16);

impl Psnr {
    /// So many decibels, from 0.01 to 100.
    pub fn from_decibels(decibels: f64) -> Self {
        Self(((decibels * 100.0).round() as u16).clamp(1, 10_000))
    }

    /// In decibels.
    pub fn decibels(self) -> f64 {
        f64::from(self.0) / 100.0
    }
}

impl fmt::Display for Psnr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} dB", self.decibels())
    }
}

/// The state of a flow, a link or a server (§2.1), from the mildest to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum FlowState {
    /// There is room.
    #[default]
    Unsaturated,
    /// There is just enough.
    Stable,
    /// There is too little.
    Congested,
}

impl FlowState {
    /// A word for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unsaturated => "unsaturated",
            Self::Stable => "stable",
            Self::Congested => "congested",
        }
    }
}

/// The RTP header extension: what a server tells every router on the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statement {
    /// The worst that any router has told it during this GOP.
    pub state: FlowState,
    /// Counts the GOPs.
    pub gop: u8,
    /// The rate and the quality of the last whole one.
    pub last: Option<(Rate, Psnr)>,
    /// The rate that it will keep to.
    pub allowed: Rate,
    /// The link that holds it to that; zero if none does.
    pub tightest: u16,
    /// What a notice has to echo.
    pub token: u32,
}

impl Statement {
    /// The element's value.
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

    /// Reads the element's value.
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
    /// The flow's token.
    pub token: u32,
    /// Tells this link from the others on the path. It is never zero.
    pub link: u16,
    /// What to do.
    pub advice: Advice,
}

/// What a server is to do in its next GOP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    /// Rise by `increment`, if this link has the least `spare` for each flow.
    Unsaturated {
        /// The rise.
        increment: Rate,
        /// What the link has to spare for each flow.
        spare: Rate,
    },
    /// Rise by U.
    Stable,
    /// Fall by D.
    Congested,
    /// Send at this rate, or less.
    Grant(Rate),
}

impl Notice {
    /// The UDP payload.
    pub fn encode(&self) -> Vec<u8> {
        let (advice, rates) = match self.advice {
            Advice::Unsaturated { increment, spare } => (0, [increment, spare]),
            Advice::Stable => (1, [Rate::ZERO; 2]),
            Advice::Congested => (2, [Rate::ZERO; 2]),
            Advice::Grant(rate) => (3, [rate, Rate::ZERO]),
        };
        let mut out = SIGNALLING_MAGIC.to_vec();
        out.put_slice(&[NOTICE_VERSION, NOTICE]);
        out.put_u16(self.link);
        out.put_u32(self.token);
        out.put_u32(advice);
        rates.iter().for_each(|rate| out.put_u64(rate.0));
        out
    }

    /// Reads a UDP payload.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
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
        Ok(Self { token, link, advice })
    }
}
