//! The packets of `weir layered send`: RTP with frame marking, one frame each (docs/wire.md).

use bytes::BufMut;
use router_common::layered::{Classifier, Layer};

use crate::parse::{Format, ParseError, Reader, UNKNOWN};

/// Version 2 with an extension, and payload type 96 with the marker bit.
const RTP: u16 = 0x90e0;
/// A one-byte extension block of one word.
const EXTENSION: u32 = 0xbede_0001;
/// Start and end of a frame that nothing depends on but, in the base layer, the layers above.
const BASE_MARKS: u8 = 0xc0;
const UPPER_MARKS: u8 = 0xd8;
const SUBLAYER: u8 = 0x07;
const VERSION: u8 = 1;
/// Everything before the filler.
pub(super) const HEADER: usize = 28;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LayerPacket {
    pub(super) ssrc: u32,
    pub(super) timestamp: u32,
    /// Routers renumber this, so a gap in it is real loss.
    pub(super) sequence: u16,
    pub(super) layer: Layer,
    /// Counts the packets of one layer as they were sent.
    pub(super) number: u32,
}

impl LayerPacket {
    /// A UDP payload of `size` bytes.
    pub(super) fn encode(&self, size: usize) -> Vec<u8> {
        let marks = if self.layer == Layer::BASE { BASE_MARKS } else { UPPER_MARKS };
        let mut out = Vec::with_capacity(size);
        out.put_u16(RTP);
        out.put_u16(self.sequence);
        out.put_u32(self.timestamp);
        out.put_u32(self.ssrc);
        out.put_u32(EXTENSION);
        out.put_slice(&[
            Classifier::DEFAULT_EXTENSION_ID << 4,
            marks | self.layer.index() as u8,
            0,
            0,
        ]);
        out.put_slice(&[VERSION, 0, 0, 0]);
        out.put_u32(self.number);
        out.resize(size.max(HEADER), 0);
        out
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut reader = Reader::new(Format::TestStream, bytes);
        reader.expect("RTP header", &RTP.to_be_bytes(), "is not that of `weir layered send`")?;
        let sequence = reader.u16("sequence number")?;
        let (timestamp, ssrc) = (reader.u32("timestamp")?, reader.u32("SSRC")?);
        reader.expect(
            "header extension",
            &EXTENSION.to_be_bytes(),
            "is not frame marking alone",
        )?;
        let [_, marks, _, _] = reader.array("frame marking")?;
        let [VERSION, _, _, _] = reader.array("version")? else {
            return Err(reader.error("version", UNKNOWN));
        };
        let layer = Layer::clamped((marks & SUBLAYER) + 1);
        Ok(Self { ssrc, timestamp, sequence, layer, number: reader.u32("packet count")? })
    }
}
