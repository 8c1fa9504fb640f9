//! The packets of `weir layered send`: RTP with frame marking, one frame each (docs/wire.md).

use bytes::BufMut;
use router_common::layered::{Classifier, Layer};

use crate::parse::{Format, ParseError, Reader, UNKNOWN};

/// The first two bytes of the RTP header: version 2 with an extension, the marker bit, and payload
/// type 96.
const RTP: u16 = 0x90e0;
/// The start of a header extension with one-byte element headers (RFC 8285) that is one word long.
const EXTENSION: u32 = 0xbede_0001;
/// The frame marking (RFC 9626) of the base layer: the packet both starts and ends a frame.
const BASE_MARKS: u8 = 0xc0;
/// The frame marking of the upper layers: the packet starts and ends a frame that can be discarded,
/// and that depends on the base layer alone.
const UPPER_MARKS: u8 = 0xd8;
/// The bits of the frame marking that hold the temporal layer ID, which is the layer less 1.
const SUBLAYER: u8 = 0x07;
const VERSION: u8 = 1;
/// How many bytes a packet has before its filler.
pub(super) const HEADER: usize = 28;

/// The fields of one packet of a test stream.
///
/// ```text
///  0               1               2               3
/// +---------------+---------------+---------------+---------------+
/// |            0x90e0             |        sequence number        |
/// +-------------------------------+-------------------------------+
/// |                           timestamp                           |
/// +---------------------------------------------------------------+
/// |                             SSRC                              |
/// +---------------------------------------------------------------+
/// |                          0xbede0001                           |
/// +-------+-------+-+-+-+-+-+-----+-------------------------------+
/// |  ID   |   0   |S|E|I|D|B| TID |               0               |  frame marking
/// +-------+-------+-+-+-+-+-+-----+-------------------------------+
/// |    version    |                       0                       |
/// +---------------+-----------------------------------------------+
/// |                  count of the layer's packets                 |
/// +---------------------------------------------------------------+
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LayerPacket {
    pub(super) ssrc: u32,
    pub(super) timestamp: u32,
    /// The RTP sequence number. Routers close the gaps that their thinning leaves, so any gap that
    /// remains is real loss.
    pub(super) sequence: u16,
    pub(super) layer: Layer,
    /// Counts the packets of this layer at the sender. Routers do not change it.
    pub(super) number: u32,
}

impl LayerPacket {
    /// The packet as a UDP payload, filled up with zeros to `size` bytes.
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
