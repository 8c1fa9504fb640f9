//! `layered`: thinning video by layers.
//!
//! A packet is [classified](Stream) once, which gives it a [`Label`], and then meets one [`Gate`]
//! per output. Under XDP there is one more gate at ingress, set to the most that any output wants.

mod classifier;
mod content;
mod gate;
mod h264;
mod h265;
mod layer;
mod marking;
mod nal;
mod recent;
mod renumbering;
mod stream;
mod vp8;
mod vp9;

pub use self::classifier::{Classifier, Codec};
pub use self::gate::{Gate, GateKey, Limit};
pub use self::layer::{Label, Layer};
pub use self::stream::{Passage, Stream, StreamKey};
use crate::counter::Reason;
use crate::datagram::Datagram;
use crate::interface::Slot;
use crate::packet::Packet;
use crate::rtp::Header;
use crate::tables::{Settings, State};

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

#[inline(always)]
fn classifier(datagram: &Datagram, port: u16, settings: &impl Settings) -> Option<Classifier> {
    settings.rules(&datagram.destination)?.classifier(&datagram.source, port)
}

/// Finds the layer of a packet, and adds it to its stream's totals.
#[inline(always)]
pub(crate) fn classify<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    passage: Passage,
) -> Label {
    try_classify(packet, datagram, settings, state, passage).unwrap_or(Label::NONE)
}

#[inline(always)]
fn try_classify<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    passage: Passage,
) -> Option<Label> {
    let key = GateKey::of(packet, datagram, Slot::NONE)?;
    let classifier = classifier(datagram, key.stream.port, settings)?;
    let rtp = datagram.payload(packet)?;
    let header = Header::parse(&rtp)?;
    let Some(stream) = state.stream(&key.stream, || settings.has_room(passage.arrival)) else {
        state.count(passage.arrival, Reason::TableFull, packet.size());
        return None;
    };
    stream.follow(&header, classifier, passage)?;
    let (content, picture_id) = classifier.read(&rtp, &header, &mut stream.top_sublayer);
    // Later fragments have no header to thin them by, so a fragmented frame goes whole.
    let content = if datagram.fragmented { content.kept_whole() } else { content };
    let mark = || settings.limit(&key).filter(Limit::is_marked).and_then(|_| datagram.mark(packet));
    let label = stream.label(&header, content, packet.size(), mark);
    Some(if classifier.rewrites() { label.rewritten(picture_id) } else { label })
}

/// Takes a labelled packet through the gate of `slot`, and closes the gaps that thinning left.
#[inline(always)]
pub(crate) fn thin<P: Packet + ?Sized>(
    packet: &mut P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    label: Label,
    slot: Slot,
    guarded: Layer,
) -> Result<(), Reason> {
    if label.layer == Layer::NONE {
        return Ok(());
    }
    let Some(key) = GateKey::of(packet, datagram, slot) else { return Ok(()) };
    let Some(header) = datagram.payload(packet).and_then(|rtp| Header::parse(&rtp)) else {
        return Ok(());
    };
    let Some(gate) = state.gate(&key) else {
        state.count(slot, Reason::TableFull, packet.size());
        return Ok(());
    };
    let limit = settings.limit(&key).unwrap_or(Limit::OPEN);
    let verdict = gate.decide(&header, label, limit, guarded, packet.size());
    if label.is_rewritten() {
        gate.renumber(packet, datagram, &header, label, verdict.is_ok());
    }
    verdict
}
