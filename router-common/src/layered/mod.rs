//! `layered`: thinning video by layers, and cutting its GOPs short where that is not enough.
//!
//! A packet is [classified](Stream) once, and then meets one [`Gate`] per output.

mod admission;
mod bundle;
mod classifier;
mod fragment;
mod frames;
mod gate;
mod gop;
mod layer;
pub mod layout_1;
mod limit;
mod numbering;
mod obstacle;
mod parameters;
mod payload;
mod picture_order;
mod piece;
mod recent;
mod recognition;
mod renumbering;
mod room;
mod spread;
mod stream;
mod track;

use bytemuck::Zeroable;

use self::bundle::Bundle;
pub use self::classifier::{Classifier, Codec};
pub use self::fragment::Fate;
pub(crate) use self::fragment::follow as follow_first_fragment;
pub use self::gate::{Gate, GateKey};
pub use self::gop::{LONGEST_GOP, MEASURING_TIME};
pub use self::layer::Layer;
pub use self::limit::{Budget, Limit};
pub use self::obstacle::Obstacle;
use self::piece::Label;
pub(crate) use self::piece::{Numbers, Piece};
pub(crate) use self::stream::Passage;
pub use self::stream::{Stream, StreamKey};
use crate::counter::Reason;
use crate::datagram::Datagram;
use crate::interface::Slot;
use crate::link::Link;
use crate::packet::Packet;
use crate::tables::{Settings, State};
use crate::verifier::repeat;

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

/// Labels the packet that has been [located](Piece::locate) in `piece`, and adds it to its stream's totals.
#[inline(never)]
pub(crate) fn classify<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    piece: &mut Piece,
) {
    (piece.label, piece.key.slot) = (Label::zeroed(), Slot::NONE);
    if !piece.read(packet) {
        return;
    }
    let may_start = || piece.header.is_dynamic() && settings.has_room(piece.arrival);
    let Some(stream) = state.stream(&piece.key.stream, may_start) else {
        if piece.header.is_dynamic() {
            state.count(piece.arrival, Reason::TableFull, piece.size);
        }
        return;
    };
    stream.label(piece, |key| settings.limit(key).unwrap_or(Limit::OPEN));
    piece::find_numbers(piece);
}

/// Takes a labelled packet through the gate of `slot`. If it passes, `piece` has the numbers that close
/// the gaps there.
#[inline(always)]
pub(crate) fn thin(
    piece: &mut Piece,
    (slot, link): (Slot, &Link),
    settings: &impl Settings,
    state: &mut impl State,
) -> Result<(), Reason> {
    (piece.key.slot, piece.renumbered) = (slot, piece.numbers);
    let Some(load) = state.load(slot) else { return Ok(()) };
    piece.queue = *load.queue;
    let Some(gate) = state.gate(&piece.key) else {
        state.count(slot, Reason::TableFull, piece.size);
        return Ok(());
    };
    let verdict = gate.decide(piece, link, |key| settings.limit(key).unwrap_or(Limit::OPEN));
    if piece.fragment.is_first() {
        fragment::remember(piece, slot, state);
    }
    if let Some(load) = state.load(slot) {
        if matches!(verdict, Err(Reason::Shed | Reason::Cut)) {
            load.totals.shed_bytes += u64::from(piece.whole_size());
        }
        if piece.was_judged != 0 {
            load.queue.take_verdicts(&piece.queue);
        }
    }
    if piece.was_judged != 0
        && verdict == Err(Reason::Cut)
        && let Some(stream) = state.stream(&piece.key.stream, || false)
    {
        stream.handle_cut(slot);
    }
    verdict
}

/// Under TC: classifies a located packet, takes it through the gate of `slot`, and rewrites it.
///
/// The datagrams of a bundle are all classified before the first meets the gate, so that what comes ahead
/// of a picture shares its verdict.
#[inline(always)]
pub(crate) fn thin_in_place<P: Packet + ?Sized>(
    packet: &mut P,
    piece: &mut Piece,
    (slot, link): (Slot, &Link),
    settings: &impl Settings,
    state: &mut impl State,
) -> Result<(), Reason> {
    let bundle = Bundle::new(packet, piece);
    let count = bundle.count().min(bundle::MOST_DATAGRAMS);
    if count > 1 {
        repeat(count, |index| {
            bundle.select(index, piece);
            piece.is_in_mixed_bundle |= u8::from(!bundle.is_like_first(packet, piece));
            true
        });
    }
    let rounds_ahead = crate::verifier::opaque(if count > 1 { count as u64 } else { 0 }) as usize;
    repeat(rounds_ahead + count, |round| {
        let index = round.checked_sub(rounds_ahead);
        let start = bundle.select(index.unwrap_or(round), piece);
        classify(packet, settings, state, piece);
        if index.is_some()
            && piece.layer() != Layer::NONE
            && thin(piece, (slot, link), settings, state).is_ok()
            && piece.renumbered != piece.numbers
        {
            piece.renumbered.write(packet, bundle.start(), start, piece.inner_at());
        }
        true
    });
    bundle::verdict(piece)?;
    if piece.is_in_mixed_bundle == 0 {
        piece.write_mark(packet);
    } else if piece.layer() != Layer::NONE {
        state.count(slot, Reason::Bundled, packet.size());
    }
    Ok(())
}
