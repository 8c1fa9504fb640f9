//! One packet of a layered stream, as gates see it, and the edits that follow from their verdicts.

use bytemuck::{Pod, Zeroable};

use super::admission::Verdict;
use super::classifier::{Classifier, Codec, Codecs};
use super::fragment::Fragment;
use super::frames::{FrameId, Order};
use super::gop::Forecast;
use super::payload::{Reader, Traits, fec};
use super::{GateKey, Layer, Limit, Passage, spread};
use crate::datagram::{self, Datagram};
use crate::interface::{Outputs, Slot};
use crate::link::Queue;
use crate::packet::{Packet, Window};
use crate::rtp::{self, Header};
use crate::units::Time;
use crate::verifier::verified_apart;

/// The fields of a packet that are renumbered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub(crate) struct Numbers {
    pub(super) sequence: u16,
    /// A word of the payload: the one with a VP8 PictureID, a picture order count or the type of a CRA picture,
    /// or the SN base of FEC.
    pub(super) inner: u16,
}

impl Numbers {
    /// Writes them into the RTP packet at `start` of the UDP payload, which begins at `payload` of the
    /// frame. `inner_at` counts from the RTP header, and is zero if there is no such word.
    #[inline(always)]
    pub(crate) fn write<P: Packet + ?Sized>(
        self,
        packet: &mut P,
        payload: usize,
        start: usize,
        inner_at: u16,
    ) -> Option<()> {
        datagram::set_payload_word(packet, payload, start + rtp::SEQUENCE, self.sequence)?;
        if inner_at == 0 {
            return Some(());
        }
        datagram::set_payload_word(packet, payload, start + usize::from(inner_at), self.inner)
    }
}

/// What classification has found out about a packet.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Label {
    /// The traits of the packet itself.
    pub(super) packet: Traits,
    /// Those of its frame, as far as they are known.
    pub(super) frame: Traits,
    /// Where in the RTP packet [`Numbers::inner`] lies; zero for nowhere.
    pub(super) inner_at: u16,
    /// The layer of its frame, or the base while that is unknown. [`Layer::NONE`] if no gate is to see it.
    pub(super) layer: Layer,
    /// The highest layer that a frame of its source can be in.
    pub(super) top: Layer,
    pub(super) frame_id: FrameId,
    /// The track of its source.
    pub(super) track: u8,
    /// The generation of that track.
    pub(super) generation: u8,
    /// If it is surely the first packet of its frame: the fewest packets that a frame has had.
    pub(super) fewest_packets: u8,
}

/// A part of a packet, in a form that a map can hold.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Extent {
    pub(super) start: u32,
    pub(super) end: u32,
}

impl Extent {
    #[inline(always)]
    pub(super) fn new<P: ?Sized>(window: &Window<'_, P>) -> Self {
        Self { start: window.start as u32, end: window.end as u32 }
    }

    #[inline(always)]
    pub(super) fn of<P: ?Sized>(self, packet: &P) -> Window<'_, P> {
        Window { packet, start: self.start as usize, end: self.end as usize }
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.end.saturating_sub(self.start) as usize
    }
}

/// All that is known about the packet in hand, so that it is read only once.
///
/// It lies in a map. The verifier forgets what is written there, and so follows all cases as one.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Piece {
    /// When it crosses the router.
    pub(crate) now: Time,
    /// The interfaces that it is routed to.
    pub(super) outputs: Outputs,
    /// Its stream, and the output whose gate it is at.
    pub(super) key: GateKey,
    pub(super) label: Label,
    pub(super) header: Header,
    /// Its length as an Ethernet frame.
    pub(crate) size: u32,
    /// Where the RTP packet lies.
    pub(super) rtp: Extent,
    /// Where the payload of that lies.
    payload: Extent,
    /// The numbers that it has come with.
    pub(crate) numbers: Numbers,
    /// Those that it leaves the last gate with.
    pub(crate) renumbered: Numbers,
    /// [`Classifier::NONE`] if it belongs to no layered stream.
    pub(super) classifier: Classifier,
    /// The limit of the gate that it is at, if that has to judge its frame.
    pub(super) limit: Limit,
    /// The interface that it has come by.
    pub(crate) arrival: Slot,
    /// The codecs that it has yet to be read as.
    pub(super) untried: Codecs,
    /// The [mark](Datagram::mark) that it has come with.
    pub(super) mark: u8,
    /// Non-zero if it can have a mark written.
    is_markable: u8,
    /// Non-zero if offload has bundled it with packets of another frame.
    pub(super) is_in_mixed_bundle: u8,
    /// Non-zero if it is in a bundle and not the first there, so that it shares the last verdict.
    pub(super) follows_in_bundle: u8,
    /// Non-zero if the last gate has had to look at its link to decide.
    pub(super) was_judged: u8,
    /// Non-zero if it is [`Order::Newest`].
    pub(super) is_newest: u8,
    /// The verdict of the last gate.
    pub(super) verdict: Verdict,
    padding: [u8; 7],
    pub(super) fragment: Fragment,
    /// What to expect of its source.
    pub(super) forecast: Forecast,
    /// A copy of the queue beyond the gate that it is at.
    pub(super) queue: Queue,
    pub(super) reader: Reader,
}

impl Piece {
    /// Makes it a packet of `size` bytes that belongs to no layered stream.
    #[inline(always)]
    pub(crate) fn clear(&mut self, Passage { now, arrival, outputs }: Passage, size: u32) {
        (self.now, self.arrival, self.outputs, self.size) = (now, arrival, outputs, size);
        (self.classifier, self.label.layer) = (Classifier::NONE, Layer::NONE);
        self.fragment = Fragment::WHOLE;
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
        (self.classifier, self.verdict) = (classifier, Verdict::NONE);
        Some(())
    }

    /// Takes from the packet all that is read of it. Returns whether it is RTP.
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

    // These are functions of their own, since the verifier forgets a function's stack when it returns.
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
        let inner_at = match self.label.packet {
            traits if traits.contains(Traits::FEC) => fec::BASE,
            traits
                if traits.contains(Traits::PICTURE)
                    && content.word_at | content.splice_mask != 0 =>
            {
                content.word_at
            }
            _ => return,
        };
        self.numbers.inner = (self.reader.payload.bytes_from(inner_at.into()) >> 48) as u16;
        self.label.inner_at =
            inner_at.wrapping_add(self.payload.start.wrapping_sub(self.rtp.start) as u16);
    }

    #[inline(always)]
    pub(super) fn order(&self) -> Order {
        if self.is_newest != 0 { Order::Newest } else { Order::Behind }
    }

    /// Whether it is to be classified.
    #[inline(always)]
    pub(crate) fn is_located(&self) -> bool {
        self.classifier != Classifier::NONE
    }

    /// Whether it is an IP fragment other than the first.
    #[inline(always)]
    pub(crate) fn is_later_fragment(&self) -> bool {
        self.fragment.is_later()
    }

    /// Its size together with any fragments that are to follow.
    #[inline(always)]
    pub(super) fn whole_size(&self) -> u32 {
        self.size.wrapping_add(self.fragment.later_bytes)
    }

    #[inline(always)]
    pub(crate) fn layer(&self) -> Layer {
        self.label.layer
    }

    #[inline(always)]
    pub(crate) fn inner_at(&self) -> u16 {
        self.label.inner_at
    }

    /// Tells the routers below which layer a spread frame is in.
    #[inline(always)]
    pub(crate) fn write_mark<P: Packet + ?Sized>(&self, packet: &mut P) {
        let is_spread = self.label.layer > Layer::BASE && self.label.frame.contains(Traits::SPREAD);
        if is_spread && self.classifier.rewrites() && self.is_markable != 0 {
            datagram::set_mark(packet, self.label.layer.0.wrapping_sub(spread::FIRST_LAYER.0));
        }
    }
}

verified_apart! {
    /// Notes the numbers of a packet that has been labelled.
    pub(super) fn find_numbers(piece: &mut Piece) {
        piece.find_numbers();
    }
}
