//! What is known about the packet in hand while it passes the gates, and the edits that follow from
//! their verdicts.

use bytemuck::{Pod, Zeroable};

use super::fragment::Fragment;
use super::frames::Order;
use super::mpegts_info::MpegTsInfo;
use super::spread;
use super::tracking::{Tracking, Turn};
use crate::maps::layered::mpegts::Surroundings;
use crate::maps::layered::{Class, Classifier, Forecast, FrameVerdict, GateKey, Layer, Limit};
use crate::maps::{CutSettings, Numbers, Outputs, Queue, Slot};
use crate::units::Time;
use crate::verifier::verified_apart;
use crate::wire::packet::Span;
use crate::wire::pgm::Tsi;
use crate::wire::rtp::{self, Header};
use crate::wire::video::{Codec, Codecs, Flags, PayloadReader, fec};
use crate::wire::{Datagram, Packet, rewrite};

/// What the word of a payload holds that a gate may rewrite, as [`Numbers::inner`].
pub(super) enum InnerField {
    /// The first sequence number that a packet of forward error correction protects.
    FecBase,
    /// The low bits of the picture order count, in the first slice of an H.264 picture.
    PictureOrderCount,
    /// The PictureID of VP8.
    PictureId,
    /// The NAL unit type of an H.265 CRA picture.
    NalType,
}

impl Numbers {
    /// Writes the numbers into an RTP packet. The UDP payload begins at the offset `payload` of the
    /// frame, and the RTP packet at the offset `start` of that payload. `inner_at` counts from the
    /// RTP header, and is zero if the packet has no inner word.
    #[inline(always)]
    pub(crate) fn write<P: Packet + ?Sized>(
        self,
        packet: &mut P,
        payload: usize,
        start: usize,
        inner_at: u16,
    ) -> Option<()> {
        rewrite::set_payload_word(packet, payload, start + rtp::SEQUENCE, self.sequence)?;
        if inner_at == 0 {
            return Some(());
        }
        rewrite::set_payload_word(packet, payload, start + usize::from(inner_at), self.inner)
    }
}

/// The start and the end of a part of a packet, in a form that a map can hold.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Extent {
    pub(super) start: u32,
    pub(super) end: u32,
}

impl Extent {
    #[inline(always)]
    pub(super) fn new<P: ?Sized>(window: &Span<'_, P>) -> Self {
        Self { start: window.start as u32, end: window.end as u32 }
    }

    #[inline(always)]
    pub(super) fn of<P: ?Sized>(self, packet: &P) -> Span<'_, P> {
        Span { packet, start: self.start as usize, end: self.end as usize }
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.end.saturating_sub(self.start) as usize
    }
}

/// All that is known about the packet in hand, so that it is read only once for all its outputs.
///
/// It lies in a map. The verifier forgets what is written there, and so follows all kinds of packet
/// as one.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct PacketInfo {
    /// When the packet crosses the router.
    pub(crate) now: Time,
    /// The interfaces that the packet is routed to.
    pub(super) outputs: Outputs,
    /// The packet's stream, and the output whose gate it is at.
    pub(super) key: GateKey,
    pub(super) class: Class,
    pub(super) header: Header,
    /// The packet's length as an Ethernet frame.
    pub(crate) size: u32,
    /// Where in the frame the RTP packet lies.
    pub(super) rtp: Extent,
    /// Where in the frame the RTP payload lies.
    payload: Extent,
    /// The numbers that the packet has come with.
    pub(crate) numbers: Numbers,
    /// The numbers that the latest gate has given the packet.
    pub(crate) renumbered: Numbers,
    /// How the packet's layer is found; [`Classifier::NONE`] if it belongs to no layered stream.
    pub(super) classifier: Classifier,
    /// The limit of the gate that the packet is at. It is looked up only if that gate has to judge
    /// the packet's frame.
    pub(super) limit: Limit,
    /// The interface that the packet has come by.
    pub(crate) arrival: Slot,
    /// The codecs that the packet has yet to be read as, while its codec is being recognised.
    pub(super) untried: Codecs,
    /// The [spread mark](Datagram::mark) that the packet has come with.
    pub(super) mark: u8,
    /// Non-zero if a spread mark can be written into the packet.
    is_markable: u8,
    /// Non-zero if offload has bundled the packet with packets of another frame.
    pub(super) is_in_mixed_bundle: u8,
    /// Non-zero if the packet is in a bundle and is not the first there, so that it gets the
    /// verdict of the one before.
    pub(super) follows_in_bundle: u8,
    /// Non-zero if the latest gate has had to judge the packet's frame, and so to look at its link.
    pub(super) was_judged: u8,
    /// Non-zero if the packet is [`Order::Newest`].
    pub(super) is_newest: u8,
    /// The verdict that the latest gate has given the packet.
    pub(super) verdict: FrameVerdict,
    /// The verdict on the start of the packet's picture, if the rest has to follow that; otherwise none.
    pub(super) binding: FrameVerdict,
    /// Non-zero if the packet has been classified as MPEG-TS.
    pub(super) is_mpegts: u8,
    /// Non-zero if ingress has classified the packet, once for all its outputs.
    pub(crate) is_classified: u8,
    /// Non-zero if the packet has been classified as a [continuation](super::continuation).
    pub(super) is_continuation: u8,
    padding: [u8; 3],
    pub(super) fragment: Fragment,
    /// What to expect of the next frames of the packet's source.
    pub(super) forecast: Forecast,
    /// A copy of the queue on the link beyond the gate that the packet is at.
    pub(super) queue: Queue,
    /// A copy of the settings for cutting on the link beyond the gate that the packet is at.
    pub(super) cutting: CutSettings,
    pub(super) surroundings: Surroundings,
    pub(crate) tracking: Tracking,
    pub(crate) mpegts: MpegTsInfo,
    pub(super) reader: PayloadReader,
}

impl PacketInfo {
    /// Starts on a new packet of `size` bytes, which so far belongs to no layered stream.
    #[inline(always)]
    pub(crate) fn clear(&mut self, Transit { now, arrival, outputs }: Transit, size: u32) {
        (self.now, self.arrival, self.outputs, self.size) = (now, arrival, outputs, size);
        (self.classifier, self.class.layer) = (Classifier::NONE, Layer::NONE);
        (self.fragment, self.is_mpegts) = (Fragment::WHOLE, 0);
        (self.is_classified, self.is_continuation) = (0, 0);
        self.tracking.turn = Turn::NONE;
    }

    /// Notes that the packet, which has this `header` and lies at `rtp`, belongs to the `session` of RIST
    /// whose highest number is `lead`.
    #[inline(always)]
    pub(crate) fn track<P: ?Sized>(
        &mut self,
        session: Tsi,
        lead: u16,
        turn: Turn,
        header: Header,
        rtp: &Span<'_, P>,
    ) {
        let tracking = &mut self.tracking;
        (tracking.branch.tsi, tracking.lead, tracking.turn, tracking.has_met_gate) =
            (session, lead, turn, 0);
        (self.header, self.rtp) = (header, Extent::new(rtp));
        if tracking.is_replayed() {
            self.classifier = Classifier::NONE;
        }
    }

    /// Notes what the IP and UDP headers say of a packet, and the `classifier` that is to read it, if any.
    #[inline(always)]
    pub(crate) fn locate<P: Packet + ?Sized>(
        &mut self,
        packet: &P,
        datagram: &Datagram,
        classifier: Classifier,
    ) -> Option<()> {
        if let Some(fragment) = Fragment::of(packet, datagram) {
            self.fragment = fragment;
        }
        let rtp = datagram.payload(packet).filter(|_| classifier != Classifier::NONE)?;
        (self.key, self.rtp) = (GateKey::of(packet, datagram, Slot::NONE)?, Extent::new(&rtp));
        (self.mark, self.is_markable) = (datagram.mark(packet)?, datagram.is_markable().into());
        (self.is_in_mixed_bundle, self.follows_in_bundle) = (0, 0);
        (self.classifier, self.verdict) = (classifier, FrameVerdict::NONE);
        (self.binding, self.surroundings) = (FrameVerdict::NONE, Surroundings::zeroed());
        Some(())
    }

    /// Copies from the packet all that classification reads of it. Returns whether the packet is
    /// RTP.
    #[inline(always)]
    pub(super) fn read<P: Packet + ?Sized>(&mut self, packet: &P) -> bool {
        if !self.read_header(packet) {
            return false;
        }
        if self.classifier.candidates() == Codec::FrameMarking.into() {
            self.read_marks(packet);
        }
        self.read_payload(packet);
        true
    }

    // The three steps of `read` are functions of their own, since the verifier forgets a function's
    // stack when it returns.
    #[inline(never)]
    fn read_header<P: Packet + ?Sized>(&mut self, packet: &P) -> bool {
        let Some(header) = Header::parse(&self.rtp.of(packet)) else { return false };
        (self.header, self.payload) = (header, Extent::new(&header.payload(&self.rtp.of(packet))));
        true
    }

    #[inline(never)]
    fn read_marks<P: Packet + ?Sized>(&mut self, packet: &P) {
        self.reader.copy_marks(&self.rtp.of(packet), &self.header, self.classifier.extension_id());
    }

    #[inline(never)]
    fn read_payload<P: Packet + ?Sized>(&mut self, packet: &P) {
        self.reader.copy(&self.payload.of(packet), self.classifier.candidates());
    }

    #[inline(always)]
    fn find_numbers(&mut self) {
        self.numbers = Numbers { sequence: self.header.sequence, inner: 0 };
        let content = &self.reader.content;
        let inner_at = match self.class.packet {
            flags if flags.contains(Flags::FEC) => fec::BASE,
            flags
                if flags.contains(Flags::PICTURE) && content.word_at | content.splice_mask != 0 =>
            {
                content.word_at
            }
            _ => return,
        };
        self.numbers.inner = (self.reader.payload.bytes_from(inner_at.into()) >> 48) as u16;
        self.class.inner_at =
            inner_at.wrapping_add(self.payload.start.wrapping_sub(self.rtp.start) as u16);
    }

    /// What [`Numbers::inner`] is in this packet, if it has such a word.
    #[inline(always)]
    pub(super) fn inner_field(&self) -> Option<InnerField> {
        let content = &self.reader.content;
        if self.class.packet.contains(Flags::FEC) {
            Some(InnerField::FecBase)
        } else if content.order_field.mask != 0 {
            Some(InnerField::PictureOrderCount)
        } else if self.class.inner_at == 0 {
            None
        } else if content.splice_mask == 0 {
            Some(InnerField::PictureId)
        } else {
            Some(InnerField::NalType)
        }
    }

    #[inline(always)]
    pub(super) fn order(&self) -> Order {
        if self.is_newest != 0 { Order::Newest } else { Order::Behind }
    }

    /// Whether the packet belongs to a layered stream, and so is to be classified.
    #[inline(always)]
    pub(crate) fn is_located(&self) -> bool {
        self.classifier != Classifier::NONE
    }

    #[inline(always)]
    pub(crate) fn is_classified(&self) -> bool {
        self.is_classified != 0
    }

    #[inline(always)]
    pub(crate) fn is_continuation(&self) -> bool {
        self.is_continuation != 0
    }

    /// Whether the packet has been classified as MPEG-TS, and so goes through the gates for that.
    #[inline(always)]
    pub(crate) fn is_mpegts(&self) -> bool {
        self.is_mpegts != 0
    }

    /// Whether the packet's stream may be MPEG-TS.
    #[inline(always)]
    pub(crate) fn may_be_mpegts(&self) -> bool {
        self.classifier.reads_mpeg_ts()
    }

    /// Notes that `slot` gets no copy of the packet, so that it does not count as an output of its stream.
    #[inline(always)]
    pub(crate) fn leave_out(&mut self, slot: Slot) {
        self.outputs = self.outputs.without(slot);
    }

    /// Whether the packet is an IP fragment other than the first.
    #[inline(always)]
    pub(crate) fn is_later_fragment(&self) -> bool {
        self.fragment.is_later()
    }

    /// The packet's size together with any IP fragments that are to follow it.
    #[inline(always)]
    pub(super) fn whole_size(&self) -> u32 {
        self.size.wrapping_add(self.fragment.later_bytes)
    }

    #[inline(always)]
    pub(crate) fn layer(&self) -> Layer {
        self.class.layer
    }

    #[inline(always)]
    pub(crate) fn inner_at(&self) -> u16 {
        self.class.inner_at
    }

    /// Gives a continuation the sequence number that the latest gate has worked out for it, if that is new.
    #[inline(always)]
    pub(crate) fn write_sequence<P: Packet + ?Sized>(&self, packet: &mut P) {
        if self.renumbered != self.numbers {
            self.renumbered.write(packet, self.rtp.start as usize, 0, 0);
        }
    }

    /// Writes the spread mark, which tells the weirs below which layer an unreferenced frame was dealt to.
    #[inline(always)]
    pub(crate) fn write_mark<P: Packet + ?Sized>(&self, packet: &mut P) {
        let is_spread = self.class.layer > Layer::BASE && self.class.frame.contains(Flags::SPREAD);
        if is_spread && self.classifier.rewrites() && self.is_markable != 0 {
            rewrite::set_mark(packet, self.class.layer.0.wrapping_sub(spread::FIRST_LAYER.0));
        }
    }
}

verified_apart! {
    /// Notes the numbers of a packet that has been classified.
    pub(super) fn find_numbers(info: &mut PacketInfo) {
        info.find_numbers();
    }
}

/// When and where a packet crosses the router.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transit {
    pub(crate) now: Time,
    pub(crate) arrival: Slot,
    pub(crate) outputs: Outputs,
}
