//! The options of a PGM packet: those of RFC 3208 §9, PGMCC's, and weir's own (docs/wire.md).
//!
//! OPT_LENGTH comes first, and gives the length of all options. In the last option, the bit E is set.
//!
//! ```text
//!  0               1               2               3
//! +---------------+---------------+---------------+---------------+
//! |  OPT_LENGTH   |       4       |     length of all options     |
//! +-+-------------+---------------+---------------+---------------+
//! |E|    type     |    length     |   reserved    |     flags     |  \  for each
//! +-+-------------+---------------+---------------+---------------+   > further
//! |                   value, of length - 4 bytes ...              |  /  option
//! +---------------------------------------------------------------+
//! ```

use std::net::IpAddr;

use bytes::BufMut;
use router_common::repair::{Rtt, Sequence};
use router_common::wire::pgm::{MAX_LIST, PriorityOption, kind, option};

use super::nla::Nla;
use crate::parse::{Format, ParseError, Reader};

const OPT_JOIN: u8 = 0x03;
const OPT_SYN: u8 = 0x0d;
const OPT_RST: u8 = 0x0f;
const OPT_PGMCC_DATA: u8 = 0x12;
const OPT_PGMCC_FEEDBACK: u8 = 0x13;
/// The length of OPT_LENGTH, and of what comes before the value in every other option.
const OPTION_HEADER: u8 = 4;
/// A [`PriorityOption`] as the priority option carries it.
type MarkWords = [u32; 7];

/// The PGM options that weir knows. Others are skipped when a packet is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// weir's RTT option, which measures round-trip times.
    pub timing: Option<Timing>,
    /// weir's priority option, by which routers thin a file transfer.
    pub mark: Option<PriorityOption>,
    /// The sequence number of the session's first packet (OPT_JOIN).
    pub first: Option<Sequence>,
    /// Whether the session is starting (OPT_SYN).
    pub is_start: bool,
    /// Whether the source has sent its last packet (OPT_FIN).
    pub is_final: bool,
    /// Whether the source has given up (OPT_RST).
    pub is_reset: bool,
    /// The option of PGMCC, the congestion control for PGM.
    pub congestion: Option<Congestion>,
}

/// weir's RTT option. A node puts it on a NAK or a probe, and the node above echoes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// Any of [`option::FROM_ROUTER`] and [`option::ANSWER`].
    pub flags: u8,
    /// The random ID of the node that is measuring, by which that node knows its own echo.
    pub id: u32,
    /// When the measuring node sent the option, in microseconds on its own clock.
    pub timestamp: u32,
    /// Towards the source: the measuring node's round trip to the node above (upRTT). Away from the
    /// source: the longest such round trip of any node on the link (supRTT).
    pub link: Rtt,
    /// Away from the source: the round trip from the echoing node to the source (srcRTT).
    pub source: Rtt,
}

/// The option of PGMCC, the congestion control for PGM, on data or on a receiver's feedback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Congestion {
    /// The source's clock in milliseconds. A receiver echoes it, plus the time that it has waited.
    pub timestamp: u32,
    /// In feedback: the fraction of packets that the receiver loses, in units of 1/65,536.
    pub loss: u16,
    /// On data: the receiver that is to acknowledge it, or the unspecified address to ask for a
    /// volunteer. In feedback: the receiver that sent the feedback.
    pub address: IpAddr,
}

impl Options {
    /// The options' bytes for a packet of type `kind`. `further_naks` go into OPT_NAK_LIST.
    pub(super) fn encode(&self, kind: u8, further_naks: &[Sequence]) -> Vec<u8> {
        let (mut out, mut last) = (Vec::new(), 0);
        let mut put = |kind: u8, flags: u8, value: &dyn Fn(&mut Vec<u8>)| {
            if out.is_empty() {
                out.extend([option::LENGTH, OPTION_HEADER, 0, 0]);
            }
            last = out.len();
            out.extend([kind, 0, 0, flags]);
            value(&mut out);
            let total = out.len() as u16;
            out[last + 1] = (out.len() - last) as u8;
            out[2..4].copy_from_slice(&total.to_be_bytes());
        };
        if let Some(Timing { flags, id, timestamp, link, source }) = self.timing {
            put(option::RTT, flags, &|out| put_words(out, [id, timestamp, link.0, source.0]));
        }
        if let Some(mark) = self.mark {
            put(option::PRIORITY, 0, &|out| put_words(out, bytemuck::cast::<_, MarkWords>(mark)));
        }
        if !further_naks.is_empty() {
            put(option::NAK_LIST, 0, &|out| {
                put_words(out, further_naks.iter().take(MAX_LIST - 1).map(|number| number.0));
            });
        }
        if let Some(first) = self.first {
            put(OPT_JOIN, 0, &|out| out.put_u32(first.0));
        }
        if let Some(Congestion { timestamp, loss, address }) = self.congestion {
            let kind = if kind::is_feedback(kind) { OPT_PGMCC_FEEDBACK } else { OPT_PGMCC_DATA };
            put(kind, 0, &|out| {
                out.put_u32(timestamp);
                Nla { reserved: loss, address }.put(out);
            });
        }
        for (kind, is_set) in
            [(OPT_SYN, self.is_start), (option::FIN, self.is_final), (OPT_RST, self.is_reset)]
        {
            if is_set {
                put(kind, 0, &|_| {});
            }
        }
        if let Some(kind) = out.get_mut(last) {
            *kind |= option::END;
        }
        out
    }

    /// Takes on the options that fill `reader`, and returns the numbers in their OPT_NAK_LIST.
    pub(super) fn read(&mut self, mut reader: Reader<'_>) -> Result<Vec<Sequence>, ParseError> {
        let total = reader.rest().len();
        reader.expect("OPT_LENGTH", &[option::LENGTH, OPTION_HEADER], "is not the first option")?;
        if usize::from(reader.u16("OPT_LENGTH")?) != total {
            return Err(reader.error("OPT_LENGTH", "differs from the room that options have"));
        }
        let mut further_naks = Vec::new();
        while !reader.rest().is_empty() {
            let [kind, length, _, flags] = reader.array("option header")?;
            let Some(length) = length.checked_sub(OPTION_HEADER) else {
                return Err(reader.error("option length", "is less than the option's header"));
            };
            let value = &mut Reader::new(Format::Pgm, reader.bytes("option value", length.into())?);
            match kind & !option::END {
                option::RTT => {
                    let [id, timestamp, link, source] = get_words(value, "RTT option")?;
                    let (link, source) = (Rtt(link), Rtt(source));
                    self.timing = Some(Timing { flags, id, timestamp, link, source });
                }
                option::PRIORITY => {
                    let words: MarkWords = get_words(value, "priority option")?;
                    self.mark = Some(bytemuck::cast(words));
                }
                option::NAK_LIST => {
                    let words = value.rest().as_chunks().0.iter();
                    further_naks = words.map(|&word| Sequence(u32::from_be_bytes(word))).collect();
                }
                OPT_JOIN => self.first = Some(Sequence(value.u32("OPT_JOIN")?)),
                OPT_PGMCC_DATA | OPT_PGMCC_FEEDBACK => {
                    let timestamp = value.u32("PGMCC option")?;
                    // A packet is still of use if PGMCC names no receiver in it.
                    self.congestion = Nla::parse(value, "PGMCC option").ok().map(|nla| {
                        Congestion { timestamp, loss: nla.reserved, address: nla.address }
                    });
                }
                OPT_SYN => self.is_start = true,
                option::FIN => self.is_final = true,
                OPT_RST => self.is_reset = true,
                _ => {}
            }
            if kind & option::END != 0 {
                return Ok(further_naks);
            }
        }
        Err(reader.error("options", "end without one that is marked as the last"))
    }
}

fn put_words(out: &mut Vec<u8>, words: impl IntoIterator<Item = u32>) {
    words.into_iter().for_each(|word| out.put_u32(word));
}

fn get_words<const N: usize>(
    reader: &mut Reader<'_>,
    field: &'static str,
) -> Result<[u32; N], ParseError> {
    let mut words = [0; N];
    for word in &mut words {
        *word = reader.u32(field)?;
    }
    Ok(words)
}
