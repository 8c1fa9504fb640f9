//! The RTCP (RFC 3550 §6) that hosts exchange: a receiver's reports of loss, and a sender's goodbye.

use rtcp_types::prelude::*;
use rtcp_types::{Bye, Compound, ReceiverReport, ReportBlock, SenderReport};

use super::packet::Header;
use crate::rtcp::encode;

/// Counts the packets that a receiver gets of one RTP stream.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reception {
    ssrc: u32,
    /// The newest sequence number, without wrapping. It starts 2^16 higher, to keep clear of zero.
    newest: u64,
    /// How many packets should have arrived, going by their sequence numbers.
    pub expected: u64,
    /// How many packets have arrived.
    pub received: u64,
    /// The value of `expected` at the last report.
    expected_prior: u64,
    /// The value of `received` at the last report.
    received_prior: u64,
}

impl Reception {
    /// Counts a packet. If the packet has another SSRC, its stream is followed from then on.
    pub fn record(&mut self, header: &Header) {
        if self.expected == 0 || header.ssrc != self.ssrc {
            (self.ssrc, self.newest) = (header.ssrc, (1 << 16) + u64::from(header.sequence) - 1);
        }
        let ahead = (header.sequence.wrapping_sub(self.newest as u16) as i16).max(0) as u64;
        (self.newest, self.expected) = (self.newest + ahead, self.expected + ahead);
        self.received = (self.received + 1).min(self.expected);
    }

    /// An RTCP receiver report from the SSRC `own`, on the time since the last report. None if no
    /// packet has been due in that time.
    pub fn report(&mut self, own: u32) -> Option<Vec<u8>> {
        let expected = self.expected - std::mem::replace(&mut self.expected_prior, self.expected);
        let received = self.received - std::mem::replace(&mut self.received_prior, self.received);
        let fraction = (256 * expected.saturating_sub(received)).checked_div(expected)?.min(255);
        let block = ReportBlock::builder(self.ssrc)
            .fraction_lost(fraction as u8)
            .cumulative_lost((self.expected - self.received).min(0x7f_ffff) as u32)
            .extended_sequence_number((self.newest - (1 << 16)) as u32);
        encode(&ReceiverReport::builder(own).add_report_block(block))
    }
}

/// The fraction of the stream `ssrc`, from 0 to 1, that a compound RTCP packet reports as lost. Only
/// its first packet is read, which RFC 3550 §6.1 requires to be a sender or receiver report.
pub(crate) fn reported_loss(bytes: &[u8], ssrc: u32) -> Option<f64> {
    let first = bytes.get(..rtcp_types::utils::parser::parse_length(bytes.get(..4)?))?;
    let is_about = |block: &ReportBlock<'_>| block.ssrc() == ssrc;
    let block = match ReceiverReport::parse(first) {
        Ok(report) => report.report_blocks().find(is_about),
        Err(_) => SenderReport::parse(first).ok()?.report_blocks().find(is_about),
    };
    Some(f64::from(block?.fraction_lost()) / 256.0)
}

/// The RTCP packet that ends the stream `ssrc`: an empty receiver report, and a BYE.
pub fn goodbye(ssrc: u32) -> Vec<u8> {
    let report = Compound::builder().add_packet(ReceiverReport::builder(ssrc));
    encode(&report.add_packet(Bye::builder().add_source(ssrc))).unwrap_or_default()
}
