//! Which frame each packet of one RTP source belongs to.
//!
//! A frame is what gets one verdict. Mostly that is the packets with one timestamp, but the two fields
//! of an interlaced frame may each have their own.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use super::layer::Layer;
use super::payload::{Content, Field, Syntax, Traits};
use super::recent::Recent;
use super::renumbering::WINDOW;
use crate::rtp::{self, Header};
use crate::units::Time;
use crate::verifier;

/// No frame takes this long to arrive. If its timestamp has not changed by then, it never will.
const LONGEST_FRAME: Duration = Duration::from_secs(1);

/// Tells a frame from the 127 before it. It is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct FrameId(u8);

impl FrameId {
    /// How many frames are remembered, for the sake of packets that come late.
    pub(super) const KEPT: usize = 8;

    /// Its place in an array of [`Self::KEPT`].
    #[inline(always)]
    pub(super) fn index(self) -> usize {
        verifier::index::<{ Self::KEPT }>(self.0)
    }
}

/// What is known of one frame.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Frame {
    /// Those of its first packet with picture data, and of the packets before that.
    pub(super) traits: Traits,
    /// [`Layer::NONE`] until picture data has come.
    pub(super) layer: Layer,
    padding: [u8; 3],
}

/// Where a packet stands among those that have come before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// It has a higher number than all of them.
    Newest,
    /// It is late, or a duplicate.
    Behind,
}

/// The last few frames of one RTP source.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Frames {
    /// When the current frame began.
    began: Time,
    frames: [Frame; FrameId::KEPT],
    /// The frame of each recent timestamp.
    ids: Recent,
    /// The timestamp of the newest packet of video.
    timestamp: u32,
    /// The second field of the current frame, while that is still to come.
    awaited: Field,
    /// What the last sequence parameter set has said.
    pub(super) syntax: Syntax,
    /// The highest sequence number so far.
    pub(super) newest: u16,
    /// The number of the last packet with the marker bit.
    last_marked: u16,
    /// The fewest packets that any frame has had, up to 255; zero until two marker bits have come.
    pub(super) fewest_packets: u8,
    /// Non-zero once a packet has had the marker bit.
    pub(super) has_markers: u8,
    /// Non-zero if the newest packet of video had it.
    is_after_marker: u8,
    /// Non-zero once a frame other than a key frame has had packets ahead of its picture.
    pub(super) has_preambles: u8,
    /// The frame of the newest packet of video.
    current: FrameId,
    /// The last that was given out.
    last_id: FrameId,
    padding: [u8; 6],
}

impl Frames {
    /// For a source whose first packet has this number.
    #[inline(always)]
    pub(super) fn start_at(&mut self, sequence: u16) {
        self.newest = sequence.wrapping_sub(1);
    }

    /// Takes in the sequence number of any packet of the source.
    #[inline(always)]
    pub(super) fn order(&mut self, sequence: u16) -> Order {
        let lead = rtp::lead(sequence, self.newest);
        // If the sender has jumped back, or this is a stray, the next packet is the newest again.
        if lead > 0 || lead <= -2 * WINDOW {
            self.newest = sequence;
        }
        if lead > 0 { Order::Newest } else { Order::Behind }
    }

    #[inline(always)]
    pub(super) fn get(&mut self, id: FrameId) -> &mut Frame {
        &mut self.frames[id.index()]
    }

    #[inline(always)]
    pub(super) fn current(&self) -> FrameId {
        self.current
    }

    /// The frame of a packet that is [`Order::Behind`].
    #[inline(always)]
    pub(super) fn place_late(&mut self, header: &Header) -> FrameId {
        self.ids.find(header.timestamp).map_or_else(|| self.begin(header.timestamp), FrameId)
    }

    /// The frame of a packet that is [`Order::Newest`], which is the current one from then on.
    #[inline(never)]
    pub(super) fn place(&mut self, header: &Header, content: &Content, now: Time) -> FrameId {
        let traits = content.traits;
        if traits.contains(Traits::SYNTAX) {
            self.syntax = content.syntax;
        }
        let field = Field::of(content.slice_header, self.syntax);
        if self.is_second_field(traits, field, header) {
            if header.timestamp != self.timestamp {
                self.ids.push(header.timestamp, self.current.0);
            }
            if traits.contains(Traits::PICTURE) {
                self.awaited = Field::NONE;
            }
        } else {
            if self.is_another_frame(traits, header, now) {
                (self.current, self.began) = (self.begin(header.timestamp), now);
                self.awaited = Field::NONE;
            } else if header.timestamp != self.timestamp {
                (self.current, self.began) = (self.last_id, now);
            }
            if traits.contains(Traits::FIRST) {
                self.awaited = field.partner();
            }
        }
        self.timestamp = header.timestamp;
        self.follow_markers(header);
        self.current
    }

    /// Whether a packet is of the awaited field, or of what comes ahead of that.
    #[inline(always)]
    fn is_second_field(&mut self, traits: Traits, field: Field, header: &Header) -> bool {
        if self.awaited == Field::NONE || traits.intersects(Traits::BEFORE_KEY) {
            return false;
        }
        let may_be_dropped = !self.get(self.current).traits.contains(Traits::REFERENCED);
        if may_be_dropped && traits.contains(Traits::REFERENCED) {
            return false;
        }
        if traits.contains(Traits::FIRST) {
            field == self.awaited
        } else {
            header.timestamp != self.timestamp
        }
    }

    #[inline(always)]
    fn is_another_frame(&mut self, traits: Traits, header: &Header, now: Time) -> bool {
        if header.timestamp != self.timestamp {
            // After a jump back, the frame's first packet has been taken for a late one.
            return self.last_id == self.current || !self.ids.is_newest(header.timestamp);
        }
        // Some senders give all frames one timestamp. What others need must not share an earlier verdict.
        let earlier = self.get(self.current).traits;
        let is_needed = traits.contains(Traits::KEY)
            || traits.contains(Traits::REFERENCED) && !earlier.contains(Traits::REFERENCED);
        let follows_a_picture = traits.contains(Traits::FIRST) && earlier.contains(Traits::PICTURE);
        now.is_past(self.began, LONGEST_FRAME)
            || self.current.0 == 0
            || follows_a_picture
                && (self.awaited != Field::NONE || self.is_after_marker != 0 && is_needed)
    }

    #[inline(always)]
    fn begin(&mut self, timestamp: u32) -> FrameId {
        self.last_id = FrameId(self.last_id.0.wrapping_add(1) | 0x80);
        self.ids.push(timestamp, self.last_id.0);
        *self.get(self.last_id) = Frame::zeroed();
        self.last_id
    }

    #[inline(always)]
    fn follow_markers(&mut self, header: &Header) {
        self.is_after_marker = header.has_marker().into();
        if !header.has_marker() {
            return;
        }
        let packets = header.sequence.wrapping_sub(self.last_marked).min(u8::MAX.into()) as u8;
        if self.has_markers != 0 && (self.fewest_packets == 0 || packets < self.fewest_packets) {
            self.fewest_packets = packets;
        }
        (self.has_markers, self.last_marked) = (1, header.sequence);
    }
}
