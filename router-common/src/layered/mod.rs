//! `layered`: thinning video by layers.
//!
//! A packet is [classified](Stream) once, and then meets one [`Gate`] per output.

mod classifier;
mod content;
mod gate;
mod h264;
mod h265;
mod layer;
mod marking;
mod nal;
mod piece;
mod recent;
mod renumbering;
mod stream;
mod vp8;
mod vp9;

pub use self::classifier::{Classifier, Codec};
pub use self::gate::{Gate, GateKey, Limit};
pub(crate) use self::layer::Label;
pub use self::layer::Layer;
pub(crate) use self::piece::{Numbers, Piece};
pub(crate) use self::stream::Passage;
pub use self::stream::{Stream, StreamKey};
use crate::counter::Reason;
use crate::datagram::Datagram;
use crate::interface::{Interface, Slot};
use crate::packet::Packet;
use crate::rtp::Header;
use crate::tables::{Settings, State};
use crate::units::Time;

/// The UDP port that announcements and requests go to.
pub const SIGNALLING_PORT: u16 = 5447;
/// What each of them starts with.
pub const SIGNALLING_MAGIC: [u8; 4] = *b"weir";

/// Whether a packet announces a stream that this router thins. Its source port is the stream's.
#[inline(always)]
pub(crate) fn is_announcement<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
) -> bool {
    let Some((stream_port, SIGNALLING_PORT)) = datagram.ports(packet) else { return false };
    let magic = datagram.payload(packet).and_then(|payload| payload.load(0));
    magic.map(u32::from_ne_bytes) == Some(u32::from_ne_bytes(SIGNALLING_MAGIC))
        && classifier(datagram, stream_port, settings).is_some()
}

/// How the layers of what `datagram` sends to `port` are found.
#[inline(always)]
pub(crate) fn classifier(
    datagram: &Datagram,
    port: u16,
    settings: &impl Settings,
) -> Option<Classifier> {
    settings.rules(&datagram.destination)?.classifier(&datagram.source, port)
}

/// Describes a packet in `piece` and adds it to its stream's totals, unless it is in no layer.
#[inline(always)]
pub(crate) fn classify<P: Packet + ?Sized>(
    (packet, datagram): (&P, &Datagram),
    classifier: Classifier,
    settings: &impl Settings,
    state: &mut impl State,
    passage: Passage,
    piece: &mut Piece,
) -> Option<()> {
    let rtp = datagram.payload(packet).filter(|_| classifier != Classifier::NONE)?;
    let header = Header::parse(&rtp)?;
    piece.key = GateKey::of(packet, datagram, Slot::NONE)?;
    (piece.ssrc, piece.timestamp) = (header.ssrc, header.timestamp);
    piece.numbers = Numbers { sequence: header.sequence, picture_id: 0 };
    let Some(stream) = state.stream(&piece.key.stream, || settings.has_room(passage.arrival))
    else {
        state.count(passage.arrival, Reason::TableFull, piece.size);
        return None;
    };
    stream.follow(&header, classifier, passage)?;
    let (content, picture_id) = classifier.read(&rtp, &header, &mut stream.top_sublayer);
    // Later fragments have no header to thin them by, so a fragmented frame goes whole.
    let content = if datagram.fragmented { content.kept_whole() } else { content };
    let mark =
        || settings.limit(&piece.key).filter(Limit::is_marked).and_then(|_| datagram.mark(packet));
    let label = stream.label(&header, content, piece.size, mark);
    piece.label = label;
    if classifier.rewrites() {
        if picture_id != 0 {
            piece.numbers.picture_id = rtp.word(picture_id.into()).unwrap_or(0) as u16;
        }
        piece.label = label.rewritten(picture_id);
    }
    Some(())
}

/// Takes a packet through the gate of `slot`, and returns the numbers that close the gaps there.
#[inline(always)]
pub(crate) fn thin(
    piece: &mut Piece,
    (slot, interface): (Slot, &Interface),
    settings: &impl Settings,
    state: &mut impl State,
    now: Time,
) -> Result<Numbers, Reason> {
    piece.key.slot = slot;
    let guarded =
        state.load(slot).map_or(Layer::TOP, |load| interface.link.guarded_layer(load.queue, now));
    let Some(gate) = state.gate(&piece.key) else {
        state.count(slot, Reason::TableFull, piece.size);
        return Ok(piece.numbers);
    };
    let verdict = gate.decide(piece, || settings.limit(&piece.key).unwrap_or(Limit::OPEN), guarded);
    let numbers = gate.renumber(piece, verdict.is_ok());
    if verdict == Err(Reason::Shed)
        && let Some(load) = state.load(slot)
    {
        load.totals.shed_bytes += u64::from(piece.size);
    }
    verdict.map(|()| numbers)
}
