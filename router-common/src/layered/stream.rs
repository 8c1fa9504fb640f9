//! A stream as it arrives: which layer each frame is in, and how much each layer carries.

use core::fmt;
use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::classifier::Classifier;
use super::content::{Content, Role};
use super::layer::{Label, Layer};
use super::recent::Recent;
use crate::address::Address;
use crate::interface::{Outputs, Slot};
use crate::rtp::Header;
use crate::units::Time;

/// How long the followed RTP source is silent before another on the same port takes its place.
const SSRC_SILENCE: Duration = Duration::from_millis(300);
/// An output counts as one for between one and two of these after its last packet.
const OUTPUT_MEMORY: Duration = Duration::from_millis(250);
/// The lowest of the four layers that unreferenced frames are spread over.
pub(super) const FIRST_SPREAD_LAYER: u8 = 2;
/// In a frame's note, beside its layer: the layer was spread.
const NOTE_SPREAD: u8 = 0x80;

/// What tells one stream from another (the paper's session S_i).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct StreamKey {
    /// The group.
    pub group: Address,
    /// The sender.
    pub source: Address,
    /// The UDP destination port.
    pub port: u16,
    padding: u16,
}

impl StreamKey {
    /// The stream that `source` sends to `group` and `port`.
    #[inline(always)]
    pub fn new(source: Address, group: Address, port: u16) -> Self {
        Self { group, source, port, padding: 0 }
    }
}

impl fmt::Display for StreamKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let group = core::net::SocketAddr::new(self.group.into(), self.port);
        write!(f, "{} > {group}", self.source)
    }
}

/// When and where a packet crosses the router.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Passage {
    pub(crate) now: Time,
    pub(crate) arrival: Slot,
    pub(crate) outputs: Outputs,
}

/// The data plane's state of one stream. A NIC hands one stream to one CPU, so it needs no lock.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Stream {
    /// The bytes that have arrived in each layer.
    pub bytes: [u64; Layer::COUNT],
    /// When its last packet came.
    pub last_seen: Time,
    outputs_since: Time,
    newer_outputs: Outputs,
    older_outputs: Outputs,
    frames: Recent,
    ssrc: u32,
    /// How it is read.
    pub classifier: Classifier,
    last_sequence: u16,
    /// The interface it comes by.
    pub arrival: Slot,
    /// The [bits](Layer::bit) of the layers with frames that others depend on.
    pub referenced: u8,
    spread_count: u8,
    pub(super) top_sublayer: u8,
    padding: [u8; 6],
}

impl Stream {
    /// The interfaces that it has lately been routed to, thinned or not.
    pub fn outputs(&self) -> Outputs {
        self.newer_outputs | self.older_outputs
    }

    /// Notes a packet's passage, unless it is from an RTP source other than the followed one.
    #[inline(always)]
    pub(super) fn follow(
        &mut self,
        header: &Header,
        classifier: Classifier,
        Passage { now, arrival, outputs }: Passage,
    ) -> Option<()> {
        let is_new = self.classifier == Classifier::NONE;
        if is_new || header.ssrc != self.ssrc {
            if !is_new && !now.is_past(self.last_seen, SSRC_SILENCE) {
                return None;
            }
            self.ssrc = header.ssrc;
            self.last_sequence = header.sequence.wrapping_sub(1);
            self.frames = Recent::zeroed();
            self.referenced = 0;
            self.top_sublayer = 0;
        }
        if now.is_past(self.outputs_since, OUTPUT_MEMORY) {
            self.outputs_since = now;
            self.older_outputs = self.newer_outputs;
            self.newer_outputs = Outputs::NONE;
        }
        self.newer_outputs |= outputs;
        self.last_seen = now;
        self.arrival = arrival;
        self.classifier = classifier;
        Some(())
    }

    /// Labels a packet of `size` bytes. Doing so again for each copy of it changes nothing.
    ///
    /// `mark` gives the choice of a weir further up, where one has spread the frames already.
    #[inline(always)]
    pub(super) fn label(
        &mut self,
        header: &Header,
        content: Content,
        size: u32,
        mark: impl FnOnce() -> Option<u8>,
    ) -> Label {
        let known = self.frames.find(header.timestamp);
        let (note, role) = match content {
            Content::Parameters => (Layer::BASE.0, Role::PLAIN),
            Content::Accessory => (known.unwrap_or(Layer::BASE.0), Role::DISCARDABLE),
            Content::Picture { sublayer, role } => {
                let is_base = role.has(Role::KEY) || sublayer == 0 && !role.has(Role::DISCARDABLE);
                let note = match known {
                    _ if is_base => Layer::BASE.0,
                    Some(note) => note,
                    None if sublayer > 0 => sublayer + 1,
                    None => self.spread(mark()),
                };
                if known.is_none() {
                    self.frames.push(header.timestamp, note);
                }
                (note, role)
            }
        };
        let layer = Layer(note & !NOTE_SPREAD);
        if !role.has(Role::DISCARDABLE) {
            self.referenced |= layer.bit();
        }
        if header.sequence != self.last_sequence {
            self.last_sequence = header.sequence;
            self.bytes[layer.index()] += u64::from(size);
        }
        Label::new(layer, role | Role::SPREAD.given(note & NOTE_SPREAD))
    }

    /// The note for the next unreferenced frame. Reversing the bits of their count puts the frames
    /// of any number of layers at even distances.
    #[inline(always)]
    fn spread(&mut self, mark: Option<u8>) -> u8 {
        let count = self.spread_count;
        self.spread_count = count.wrapping_add(1);
        let reversed = (count & 1) << 1 | count >> 1 & 1;
        (FIRST_SPREAD_LAYER + mark.unwrap_or(reversed)) | NOTE_SPREAD
    }
}
