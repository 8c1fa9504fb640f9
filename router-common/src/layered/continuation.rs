//! The fast path for continuations: packets that only carry more of the picture that the one before has carried.
//!
//! Most packets of H.264 and H.265 are such. Their frame has its layer and its verdicts already, so all that is
//! left is to count and to number them. The functions here leave every entry exactly as
//! [`classify`](super::classify) and [`thin`](super::thin) would, without a call. Each of them changes nothing
//! if it returns none.

use bytemuck::Zeroable;

use super::packet_info::PacketInfo;
use super::thinning;
use crate::maps::layered::{Class, FrameVerdict, Gate, Layer, Stream, TRACKS};
use crate::maps::{Link, Numbers, Reason, Settings, Slot, State};
use crate::verifier;
use crate::wire::Packet;
use crate::wire::packet::USUAL_CONTENT;
use crate::wire::rtp::{Header, SEQUENCE_BITS};

/// Classifies the packet that has been [located](PacketInfo::locate) in `info`, if it is a continuation.
#[inline(always)]
pub(crate) fn classify<P: Packet + ?Sized>(
    packet: &P,
    state: &mut impl State,
    info: &mut PacketInfo,
) -> Option<()> {
    let rtp = info.rtp.of(packet);
    info.header = Header::parse(&rtp)?;
    let payload = info.header.payload(&rtp);
    let (head, length) = (payload.first(USUAL_CONTENT)?, payload.len());
    state.stream(&info.key.stream, || false)?.continue_frame(info, head, length)?;
    info.numbers = Numbers { sequence: info.header.sequence, inner: 0 };
    (info.is_continuation, info.is_classified) = (1, 1);
    Some(())
}

/// Takes a continuation through the gate of `slot`, beyond which lies `link`, and returns the verdict. That
/// takes a gate which has had the packet before, and a link with room for this one.
#[inline(always)]
pub(crate) fn thin(
    info: &mut PacketInfo,
    slot: Slot,
    link: &Link,
    settings: &impl Settings,
    state: &mut impl State,
) -> Option<Result<(), Reason>> {
    (info.key.slot, info.renumbered) = (slot, info.numbers);
    let (queue, backlog) = (state.load(slot)?.queue, settings.cut_settings(slot).steady_backlog);
    let overflows = link.would_overflow(queue, backlog, info.now, info.size);
    let verdict =
        state.existing_gate(&info.key)?.continue_frame(info, overflows)?.opaque().result();
    thinning::count_shed(slot, verdict, info.size, state);
    Some(verdict)
}

impl Stream {
    #[inline(always)]
    fn continue_frame(
        &mut self,
        info: &mut PacketInfo,
        head: [u8; 3],
        length: usize,
    ) -> Option<()> {
        let index = verifier::index::<TRACKS>(self.own_track(&info.header)?);
        let (evidence, track) = (&mut self.evidence[index], &mut self.tracks[index]);
        let codec = evidence.recognised().and(info.classifier.candidates());
        info.reader.read_rest_of_slice(head, length, codec)?;
        let is_next = (info.now >= self.mpegts.flawed_until)
            & (evidence.timestamp == info.header.timestamp)
            & track.frames.is_continued_by(&info.header, info.now);
        let frame_id = track.frames.current();
        (is_next && track.frames.get(frame_id).layer != Layer::NONE).then_some(())?;
        evidence.score(info);
        evidence.sequence = info.header.sequence;
        (track.last_seen, track.frames.newest) = (info.now, info.header.sequence);
        track.frames.follow_markers(&info.header);
        info.class =
            Class { frame_id, track: index as u8, generation: track.generation, ..Class::zeroed() };
        info.is_newest = 1;
        track.describe(info);
        self.follow(info);
        self.add_video(info);
        Some(())
    }
}

impl Gate {
    #[inline(always)]
    fn continue_frame(&mut self, info: &mut PacketInfo, overflows: bool) -> Option<FrameVerdict> {
        let source = self.source(info);
        let (verdict, rewrites) = (source.filter.verdict(&info.class), info.classifier.rewrites());
        let is_next = source.numbering.sequence.lead(info.numbers.sequence, SEQUENCE_BITS) == 1;
        let is_settled = (source.generation == info.class.generation.into()) & verdict.is_final();
        (is_settled & (is_next | !rewrites) & !(overflows & verdict.passes())).then_some(())?;
        info.verdict = verdict;
        if rewrites {
            source.numbering.renumber_next(info);
        }
        self.count(info);
        Some(verdict)
    }
}
