//! Finding the frame that each packet of one RTP source belongs to.
//!
//! A frame is what gets one verdict. Mostly that is the packets with one timestamp, but the two
//! fields of an interlaced frame may each have their own.

use core::time::Duration;

use bytemuck::Zeroable;

use super::renumbering::WINDOW;
use crate::maps::layered::{Frame, FrameId, Frames};
use crate::units::Time;
use crate::wire::rtp::{self, Header};
use crate::wire::video::{self, Field, Flags, PayloadInfo};

/// No frame takes this long to arrive. If the timestamp has not changed by then, the sender never
/// changes it.
const LONGEST_FRAME: Duration = Duration::from_secs(1);

/// Where a packet stands among those that have come before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// The packet has a higher sequence number than all before it.
    Newest,
    /// The packet is late, or a duplicate.
    Behind,
}

impl Frames {
    /// Prepares for a source whose first packet has this `sequence` number.
    #[inline(always)]
    pub(super) fn start_at(&mut self, sequence: u16) {
        self.newest = sequence.wrapping_sub(1);
    }

    /// Takes in the sequence number of any packet of the source, and tells where that packet
    /// stands.
    #[inline(always)]
    pub(super) fn order(&mut self, sequence: u16) -> Order {
        let lead = rtp::lead(sequence, self.newest);
        // A number far behind means that the sender has jumped back, or that this is a stray.
        // Either way, taking it as the highest makes the next packet the newest again.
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

    /// The frame of a packet that is [`Order::Newest`]. That frame is the current one from then on.
    #[inline(never)]
    pub(super) fn place(&mut self, header: &Header, content: &PayloadInfo, now: Time) -> FrameId {
        let flags = content.flags;
        if flags.contains(Flags::SYNTAX) {
            self.syntax = content.syntax;
        }
        let field = video::field_of(content, self.syntax);
        if self.is_second_field(flags, field, header) {
            if header.timestamp != self.timestamp {
                self.ids.push(header.timestamp, self.current.0);
            }
            if flags.contains(Flags::PICTURE) {
                self.awaited = Field::NONE;
            }
        } else {
            if self.is_another_frame(flags, header, now) {
                (self.current, self.began) = (self.begin(header.timestamp), now);
                self.awaited = Field::NONE;
            } else if header.timestamp != self.timestamp {
                (self.current, self.began) = (self.last_id, now);
            }
            if flags.contains(Flags::FIRST) {
                self.awaited = field.partner();
            }
        }
        self.timestamp = header.timestamp;
        self.follow_markers(header);
        self.current
    }

    /// Whether a packet belongs to the awaited second field of the current frame, or to that
    /// field's preamble.
    #[inline(always)]
    fn is_second_field(&mut self, flags: Flags, field: Field, header: &Header) -> bool {
        if self.awaited == Field::NONE || flags.intersects(Flags::BEFORE_KEY) {
            return false;
        }
        let may_be_dropped = !self.get(self.current).flags.contains(Flags::REFERENCED);
        if may_be_dropped && flags.contains(Flags::REFERENCED) {
            return false;
        }
        if flags.contains(Flags::FIRST) {
            field == self.awaited
        } else {
            header.timestamp != self.timestamp
        }
    }

    #[inline(always)]
    fn is_another_frame(&mut self, flags: Flags, header: &Header, now: Time) -> bool {
        if header.timestamp != self.timestamp {
            // No new frame begins if one has been begun for this timestamp already. That happens
            // after a jump back, when the frame's first packet is taken for a late one.
            return self.last_id == self.current || !self.ids.is_newest(header.timestamp);
        }
        // Some senders give all frames one timestamp. A picture that others need must still not
        // share the verdict of an earlier one.
        let earlier = self.get(self.current).flags;
        let is_needed = flags.contains(Flags::KEY)
            || flags.contains(Flags::REFERENCED) && !earlier.contains(Flags::REFERENCED);
        let follows_a_picture = flags.contains(Flags::FIRST) && earlier.contains(Flags::PICTURE);
        self.is_over(now)
            || follows_a_picture
                && (self.awaited != Field::NONE || self.is_after_marker != 0 && is_needed)
    }

    /// Whether no packet can belong to the current frame any more.
    #[inline(always)]
    fn is_over(&self, now: Time) -> bool {
        now.is_past(self.began, LONGEST_FRAME) || self.current.0 == 0
    }

    /// Whether a packet that starts no picture is the very next one, and of the current frame.
    #[inline(always)]
    pub(super) fn is_continued_by(&self, header: &Header, now: Time) -> bool {
        (rtp::lead(header.sequence, self.newest) == 1)
            & (header.timestamp == self.timestamp)
            & !self.is_over(now)
    }

    #[inline(always)]
    fn begin(&mut self, timestamp: u32) -> FrameId {
        self.last_id = FrameId(self.last_id.0.wrapping_add(1) | 0x80);
        self.ids.push(timestamp, self.last_id.0);
        *self.get(self.last_id) = Frame::zeroed();
        self.last_id
    }

    #[inline(always)]
    pub(super) fn follow_markers(&mut self, header: &Header) {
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
