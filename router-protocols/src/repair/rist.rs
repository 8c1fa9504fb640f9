//! The packets of RIST that a router makes: NACKs in a receiver's name, and retransmissions from its cache.
//! [`router_common::wire::rist`] lays them out.

use router_common::repair::Sequence;
use router_common::wire::rist::{RANGE_NAME, RETRANSMISSION, SSRC};
use rtcp_types::prelude::*;
use rtcp_types::utils::parser::parse_length;
use rtcp_types::{App, Nack, ReceiverReport, Sdes, TransportFeedback};

use super::envelope::Envelope;
use crate::parse::{Format, ParseError, TRUNCATED};
use crate::rtcp::encode;

/// The most sequence numbers in one NACK, which may have no more ranges than this (TR-06-1 §5.3.1.2).
pub(super) const MOST_NUMBERS: usize = 16;

/// A receiver in whose name the router asks. A source takes NACKs only from those that it knows.
#[derive(Clone, Debug)]
pub(super) struct Asker {
    /// The addresses with which the receiver's NACK would have left the router.
    pub(super) envelope: Envelope,
    ssrc: u32,
    /// The receiver's source description (SDES), with its name.
    description: Vec<u8>,
    /// Whether the receiver asks for ranges, as librist does, and not with bitmasks.
    pub(super) asks_for_ranges: bool,
}

impl Asker {
    /// The receiver that has sent this `compound` packet of RTCP.
    pub(super) fn of(envelope: Envelope, mut compound: &[u8]) -> Result<Self, ParseError> {
        let ssrc = compound
            .get(4..)
            .and_then(<[u8]>::first_chunk)
            .ok_or(Format::Rtcp.error("SSRC", TRUNCATED))?;
        let mut asker = Self {
            envelope,
            ssrc: u32::from_be_bytes(*ssrc),
            description: Vec::new(),
            asks_for_ranges: true,
        };
        while let Some((part, rest)) =
            compound.get(..4).and_then(|it| compound.split_at_checked(parse_length(it)))
        {
            match part[1] {
                Sdes::PACKET_TYPE => asker.description = part.into(),
                TransportFeedback::PACKET_TYPE => asker.asks_for_ranges = false,
                _ => {}
            }
            compound = rest;
        }
        Ok(asker)
    }

    /// The frame that asks for these `numbers` of the stream `ssrc`. Its report is empty, since the
    /// receiver's own has gone on to the source.
    pub(super) fn nack(&self, ssrc: u32, numbers: &[Sequence]) -> Option<Vec<u8>> {
        let nack = if self.asks_for_ranges {
            let runs = numbers.chunk_by(|one, next| next.since(*one) == 1);
            let ranges: Vec<u8> = runs
                .flat_map(|run| [run[0].0 as u16, run.len() as u16 - 1])
                .flat_map(u16::to_be_bytes)
                .collect();
            encode(&App::builder(ssrc, RANGE_NAME).data(&ranges))
        } else {
            let list =
                numbers.iter().fold(Nack::builder(), |list, it| list.add_rtp_sequence(it.0 as u16));
            encode(&TransportFeedback::builder(&list).sender_ssrc(self.ssrc).media_ssrc(ssrc))
        };
        let report = encode(&ReceiverReport::builder(self.ssrc))?;
        self.envelope.close(&[&report[..], &self.description, &nack?].concat())
    }
}

/// The last byte of an RTP header's SSRC, which holds the mark of a retransmission.
const MARKED_BYTE: usize = SSRC + 3;

pub(super) fn is_retransmission(rtp: &[u8]) -> bool {
    rtp.get(MARKED_BYTE).is_some_and(|byte| byte & RETRANSMISSION as u8 != 0)
}

pub(super) fn retransmission_of(rtp: &[u8]) -> Vec<u8> {
    let mut again = rtp.to_vec();
    again.get_mut(MARKED_BYTE).into_iter().for_each(|byte| *byte |= RETRANSMISSION as u8);
    again
}
