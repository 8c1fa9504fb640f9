//! Recognising a datagram of MPEG-TS, and classifying its TS packets.

use bytemuck::Zeroable;

use super::multiplex::{self, NULL_LAYER};
use crate::atomic;
use crate::layered::packet_info::PacketInfo;
use crate::maps::layered::mpegts::{Marks, Multiplex, VIDEOS};
use crate::maps::layered::{Classifier, Layer, Limit, Stream};
use crate::maps::repair::Notice;
use crate::maps::{Reason, Settings, Slot, State};
use crate::verifier::{self, repeat, verified_apart};
use crate::wire::mpegts::{Flaw, Framing, MOST_PACKETS, PACKET, RTP_TYPE, SLOTS};
use crate::wire::rtp::Header;
use crate::wire::{Packet, rewrite};

/// A bound for the steps of reading a datagram. Each step but a few takes a unit of video, and no unit
/// is shorter than its start code.
const MOST_STEPS: usize = MOST_PACKETS * PACKET / 2;

/// Classifies a packet whose stream [may be MPEG-TS](PacketInfo::may_be_mpegts), if it is.
///
/// Afterwards the packet [is MPEG-TS](PacketInfo::is_mpegts) for the gates, or is still located if it
/// may be RTP video. If it is neither, it goes whole.
#[inline(always)]
pub(crate) fn classify<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    info: &mut PacketInfo,
) {
    let may_be_rtp_video = match recognise(packet, info) {
        Likeness::None => true,
        likeness => !read(packet, settings, state, info, likeness == Likeness::Sure),
    };
    if !info.is_mpegts() && (!may_be_rtp_video || info.classifier.candidates().is_empty()) {
        info.classifier = Classifier::NONE;
    }
}

/// Whether the datagram in `info` holds whole TS packets. If so, `info` now says where they lie.
#[inline(always)]
pub(crate) fn is_editable<P: Packet + ?Sized>(packet: &P, info: &mut PacketInfo) -> bool {
    recognise(packet, info) != Likeness::None && info.mpegts.flaw == 0
}

/// How much a datagram looks like MPEG-TS.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Likeness {
    None,
    /// The datagram could be RTP video as well, and counts as MPEG-TS only in a stream that is.
    Some,
    Sure,
}

/// Finds where the TS packets of a datagram lie, and notes that in `info`.
#[inline(never)]
fn recognise<P: Packet + ?Sized>(packet: &P, info: &mut PacketInfo) -> Likeness {
    let udp = info.rtp.of(packet);
    let header = Header::parse(&udp);
    let payload = header.map_or(udp.part(0, udp.len()), |header| header.payload(&udp));
    let Some(Framing { packets, is_confirmed }) = Framing::of(&payload) else {
        return Likeness::None;
    };
    let header_length = payload.start.wrapping_sub(udp.start);
    let packets = match usize::from(packet.segment_size()) {
        size if size != 0 && size < udp.len() => Err(Flaw::Bundled),
        _ if info.fragment.is_first() => Err(Flaw::Oversize),
        _ if payload.end != udp.end || header_length >= PACKET => Err(Flaw::Straddling),
        // Shortening goes by the length in the UDP header, and no receiver takes a datagram with a wrong one.
        _ if rewrite::stated_payload_length(packet, udp.start) != Some(udp.len()) => {
            return Likeness::None;
        }
        _ => packets,
    };
    let ts = &mut info.mpegts;
    (ts.count, ts.flaw) = packets.map_or_else(|flaw| (0, flaw as u8), |count| (count as u8, 0));
    (ts.editor.edit.payload_at, ts.editor.edit.header_length) =
        (udp.start as u16, header_length as u8);
    (ts.ssrc, info.numbers.sequence) = header.map_or((0, 0), |it| (it.ssrc, it.sequence));
    let is_sure = is_confirmed || header.is_none_or(|it| it.payload_type() == RTP_TYPE);
    if is_sure { Likeness::Sure } else { Likeness::Some }
}

/// Reads a datagram that has been recognised, and adds it to its stream's totals. Returns whether its
/// stream is one of MPEG-TS, which it becomes if the datagram `is_sure` to be that.
#[inline(never)]
fn read<P: Packet + ?Sized>(
    packet: &P,
    settings: &impl Settings,
    state: &mut impl State,
    info: &mut PacketInfo,
    is_sure: bool,
) -> bool {
    info.key.slot = Slot::NONE;
    copy_in(packet, settings, info);
    let multiplex = match state.multiplex(&info.key.stream, false) {
        Some(multiplex) => multiplex,
        None if !is_sure => return false,
        None => {
            // The controller finds a multiplex by its stream's entry, so that is made first.
            let has_stream = start_stream(settings, state, info);
            let Some(multiplex) = state.multiplex(&info.key.stream, has_stream) else {
                state.count(info.arrival, Reason::TableFull, info.size);
                return true;
            };
            multiplex
        }
    };
    multiplex::open(multiplex, info);
    if info.mpegts.next == 0 {
        repeat(MOST_STEPS, |_| step(multiplex, settings, info));
        multiplex::close(multiplex, info);
        show_tables(packet, state, info);
    }
    report(settings, state, info);
    true
}

/// Copies the datagram's TS packets, and the list of its stream's videos.
#[inline(never)]
fn copy_in<P: Packet + ?Sized>(packet: &P, settings: &impl Settings, info: &mut PacketInfo) {
    let ts = &mut info.mpegts;
    repeat(usize::from(ts.count).min(MOST_PACKETS), |index| {
        ts.packets[verifier::index::<SLOTS>(index)]
            .load(packet, ts.editor.edit.packet_at(index))
            .is_some()
    });
    match settings.video_pids(&info.key.stream) {
        Some(listed) => {
            ts.has_tables = 1;
            verifier::assign(&mut ts.listed, listed);
        }
        None => (ts.has_tables, ts.listed) = (0, Zeroable::zeroed()),
    }
}

#[inline(never)]
fn start_stream(settings: &impl Settings, state: &mut impl State, info: &PacketInfo) -> bool {
    state.stream(&info.key.stream, || settings.has_room(info.arrival)).is_some()
}

/// Takes the next TS packet, or the next unit of video in the packet in hand. Returns whether there is
/// more to read.
#[inline(always)]
fn step(multiplex: &mut Multiplex, settings: &impl Settings, info: &mut PacketInfo) -> bool {
    if info.mpegts.cursor.is_done() {
        multiplex::take_packet(multiplex, info);
    }
    let video = &mut multiplex.videos[verifier::index::<VIDEOS>(info.mpegts.video)];
    if !info.mpegts.cursor.is_done() {
        video.advance(&mut multiplex.findings, info);
    }
    if info.mpegts.has_picture != 0 {
        // A datagram may hold several pictures, so it carries no spread mark.
        video.classify(&mut multiplex.findings, info, |key| {
            settings.limit(key).unwrap_or(Limit::OPEN).marked(false)
        });
    }
    !multiplex::is_read(info)
}

/// Copies the datagram to the controller, if it holds a table that the controller is to read.
#[inline(never)]
fn show_tables<P: Packet + ?Sized>(packet: &P, state: &mut impl State, info: &PacketInfo) {
    let contents = &info.mpegts.contents;
    if contents.marks.contains(Marks::TABLE) {
        let bit =
            |index: usize| u8::from(contents.roles[index].marks.contains(Marks::TABLE)) << index;
        let notice = Notice {
            table_packets: (0..MOST_PACKETS).fold(0, |set, index| set | bit(index)),
            expendable: 1,
            ..Notice::new(info.now, Zeroable::zeroed(), info.arrival)
        };
        state.notify(&notice, packet);
    }
}

/// Brings the stream's entry, which the controller reads, up to date.
#[inline(never)]
fn report(settings: &impl Settings, state: &mut impl State, info: &mut PacketInfo) {
    if let Some(stream) = state.stream(&info.key.stream, || settings.has_room(info.arrival)) {
        count_layers(stream, info);
    }
    if info.mpegts.flaw == Flaw::Bundled as u8 {
        state.count(info.arrival, Reason::Bundled, info.size);
    }
}

verified_apart! {
    fn count_layers(stream: &mut Stream, info: &PacketInfo) {
        stream.follow(info);
        let ts = &info.mpegts;
        verifier::assign(&mut stream.mpegts, &ts.findings);
        if !info.is_mpegts() || ts.is_first_copy == 0 {
            return;
        }
        // Null packets go all or none. Any that stayed would only lengthen the queue.
        stream.referenced = Layer::BASE.bit() | NULL_LAYER.bit();
        for role in ts.indexes().map(|index| &ts.contents.roles[index]) {
            let layer = verifier::index::<{ Layer::COUNT }>(role.layer.index());
            atomic::add(&mut stream.bytes[layer], ts.packet_size.into());
        }
    }
}
