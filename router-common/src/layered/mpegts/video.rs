//! Finding the pictures of one video in MPEG-TS.
//!
//! A picture starts with a PES packet, and a gate has to judge it there: the PES header holds its time
//! stamp. What kind of picture it is shows only in its first slice, which mostly lies in the same
//! datagram. Otherwise the picture is guessed to be a key frame if it starts like one, and to be a
//! referenced frame if not.

use bytemuck::Zeroable;

use super::findings::{FLAW_MEMORY, MEMORY};
use crate::layered::packet_info::PacketInfo;
use crate::maps::layered::mpegts::{Findings, Marks, Phase, Video};
use crate::maps::layered::{GateKey, Layer, Limit};
use crate::units::{Rate, Time};
use crate::verifier::{self, verified_apart};
use crate::wire::mpegts::{MOST_PACKETS, PACKET, PesHeader, SLOTS, Standard};
use crate::wire::video::{self, Codec, Field, Flags, PayloadInfo};

/// A picture with fewer bytes than this comes in too few datagrams to show its pace.
const LEAST_PACED: u32 = 8 * 1024;
/// A time stamp that lies this far behind the latest, which is ten seconds, has jumped back.
const JUMP: i32 = 10 * 90_000;
/// How many bytes at the start of a slice hold all that may be rewritten.
const SLICE_HEAD: usize = 8;
/// The flags that the units ahead of a picture can give it.
const PREAMBLE: Flags =
    Flags::BEFORE_KEY.union(Flags::PARAMETERS).union(Flags::ONE_KEY_ONLY).union(Flags::SYNTAX);

impl Video {
    /// Gives the entry to a new video.
    #[inline(always)]
    pub(super) fn start(&mut self, now: Time) {
        self.track.start(0, 0, now);
        (self.digest, self.pace, self.bytes, self.header_left) = (0, Rate::ZERO, 0, 0);
        (self.phase, self.layer, self.scanner.standard) =
            (Phase::DONE, Layer::BASE, Standard::UNKNOWN);
        self.picture_period = 0;
        (self.marks_keys, self.marks_others, self.b_pictures) = (0, 0, Zeroable::zeroed());
    }

    /// Takes the TS packet in hand, and sets the cursor on it if it has to be scanned.
    #[inline(always)]
    pub(super) fn take_packet(&mut self, findings: &mut Findings, info: &mut PacketInfo) {
        let ts = &mut info.mpegts;
        let packet = ts.packet();
        let is_new = packet.has_payload() & (packet.digest() != self.digest);
        let is_after_loss = !packet.follows(self.counter);
        // Some encoders give parameter sets a PES packet of their own, which belongs to the next picture.
        let interrupts = is_after_loss
            | packet.is_scrambled()
            | packet.starts_unit() & !self.scanner.has_only_parameters();
        if is_new & interrupts & (self.phase == Phase::STARTED) {
            ts.next = ts.index;
            return self.guess(info);
        }
        let marks = Marks::VIDEO
            | Marks::TIMING.when(packet.has_timing())
            | Marks::PAYLOAD.when(packet.has_payload())
            | Marks::ADVANCES.when(is_new)
            | Marks::ENDS.when(packet.is_stuffed());
        let (counter, pid, video, role) = (packet.counter(), packet.pid(), ts.video, ts.role());
        (role.counter, role.pid) = (counter, pid);
        (role.marks, role.video, role.generation) =
            (role.marks | marks, video, self.track.generation);
        if is_new {
            if is_after_loss {
                self.phase = Phase::DONE;
            }
            take_payload(self, findings, info);
        }
        if marks.contains(Marks::PAYLOAD) {
            info.mpegts.role().layer = self.layer;
        }
    }

    #[inline(always)]
    fn take_payload(&mut self, findings: &mut Findings, info: &mut PacketInfo) {
        let packet = info.mpegts.packet();
        (self.digest, self.counter) = (packet.digest(), packet.counter());
        if packet.is_scrambled() {
            self.give_up(info, info.now.after(MEMORY));
        } else if packet.starts_unit() {
            start_pes(self, findings, info);
        }
        let ts = &mut info.mpegts;
        (self.bytes, self.track.last_seen) = (self.bytes.saturating_add(ts.packet_size), info.now);
        let slot = ts.slot();
        let start = ts.packets[slot].payload_start() + usize::from(self.header_left);
        self.header_left = start.saturating_sub(PACKET) as u16;
        if self.phase != Phase::DONE && start < PACKET {
            ts.cursor.start(&ts.packets[slot], slot, start);
        }
    }

    /// Lets the TS packet in hand pass unread, and the whole video `until` some time.
    #[inline(always)]
    fn give_up(&mut self, info: &mut PacketInfo, until: Time) {
        (self.phase, self.layer) = (Phase::DONE, Layer::BASE);
        self.track.whole_until = self.track.whole_until.max(until);
        info.mpegts.role().marks |= Marks::UNREADABLE;
    }

    /// Gives up on a video whose pictures do not each start a PES packet.
    #[inline(always)]
    fn handle_unaligned(&mut self, findings: &mut Findings, info: &mut PacketInfo) {
        findings.unaligned_until = info.now.after(FLAW_MEMORY);
        self.give_up(info, findings.unaligned_until);
    }

    #[inline(always)]
    fn start_pes(&mut self, findings: &mut Findings, info: &mut PacketInfo) {
        let (now, packet) = (info.now, info.mpegts.packet());
        let Some(header) = PesHeader::of(packet) else {
            return self.give_up(info, now.after(MEMORY));
        };
        if header.is_scrambled {
            findings.scrambled_until = now.after(MEMORY);
            return self.give_up(info, findings.scrambled_until);
        }
        self.header_left = header.end.wrapping_sub(packet.payload_start()) as u16;
        if !header.is_aligned(packet) {
            // Without a time stamp, the PES packet only continues a long picture.
            if header.timestamp.is_some() {
                self.handle_unaligned(findings, info);
            }
            return;
        }
        let standard = header.standard(packet);
        if standard != Standard::UNKNOWN && standard != self.scanner.standard {
            self.scanner.standard = standard;
            self.track.change_codec(now);
            self.track.gops.await_first_key(now);
        }
        if self.phase == Phase::GUESSED && header.timestamp.is_none() {
            return;
        }
        self.follow_timestamp(header.timestamp);
        self.follow_decoding_time(PesHeader::decoding_time(packet));
        if self.phase != Phase::STARTED {
            self.start_picture(info);
        }
    }

    /// Gives the picture that starts a time stamp of its own. Without a `pts`, it counts as shown last.
    #[inline(always)]
    fn follow_timestamp(&mut self, pts: Option<u32>) {
        let own = pts.filter(|&pts| pts != self.timestamp);
        self.timestamp = own.unwrap_or(self.latest_timestamp.wrapping_add(1));
        if !(-JUMP..0).contains(&(self.timestamp.wrapping_sub(self.latest_timestamp) as i32)) {
            self.latest_timestamp = self.timestamp;
        }
    }

    #[inline(always)]
    fn start_picture(&mut self, info: &PacketInfo) {
        let (bytes, track) = (core::mem::take(&mut self.bytes), &mut self.track);
        track.gops.add(bytes);
        self.b_pictures.handle_end(bytes, self.layer);
        if bytes >= LEAST_PACED {
            // Key frames come fastest where a sender spreads each picture over the same time.
            let was_key = track.frames.get(track.frames.current()).flags.contains(Flags::KEY);
            let faded = Rate(self.pace.0 - if was_key { self.pace.0 / 8 } else { 0 });
            let nanos = track.last_seen.0.saturating_sub(self.picture_start.0);
            self.pace = Rate::of_nanos(bytes, nanos).max(faded);
        }
        (self.phase, self.start_index, self.picture_start) =
            (Phase::STARTED, info.mpegts.index, info.now);
        self.is_random_access = info.mpegts.packet().is_random_access().into();
        self.scanner.restart();
    }

    /// Scans the TS packet in hand as far as its next unit.
    #[inline(always)]
    pub(super) fn advance(&mut self, findings: &mut Findings, info: &mut PacketInfo) {
        let ts = &mut info.mpegts;
        self.scanner.advance(&ts.packets[ts.slot()], &mut ts.cursor);
        if self.scanner.content.flags.contains(Flags::PICTURE) {
            take_slice(self, findings, info);
        }
    }

    #[inline(always)]
    fn take_slice(&mut self, findings: &mut Findings, info: &mut PacketInfo) {
        let flags = self.scanner.content.flags;
        if self.phase == Phase::CHECKING {
            self.check(findings, info);
        } else if flags.contains(Flags::FIRST) {
            if self.is_random_access != 0 {
                self.marks_others = flags.contains(Flags::PREDICTED).into();
                self.marks_keys = self.marks_others ^ 1;
            }
            info.reader.content = self.scanner.content;
            info.reader.content.flags |= self.random_access();
            info.mpegts.has_picture = 1;
        } else {
            self.handle_unaligned(findings, info);
        }
        self.scanner.content = PayloadInfo::zeroed();
        if self.phase == Phase::DONE {
            info.mpegts.cursor.finish();
        }
    }

    /// The flag that the random access indicator gives the current picture, if the indicator tells
    /// anything in this video.
    #[inline(always)]
    fn random_access(&self) -> Flags {
        let is_gradual = self.scanner.content.flags.contains(Flags::GRADUAL_REFRESH);
        Flags::RECOVERY_POINT.when((self.is_random_access > self.marks_others) & !is_gradual)
    }

    /// Takes a slice that follows the first of its PES packet. The only other picture that may start
    /// there is the second field of the first.
    #[inline(always)]
    fn check(&mut self, findings: &mut Findings, info: &mut PacketInfo) {
        let (content, frames) = (&self.scanner.content, &mut self.track.frames);
        self.track.has_slices |= u8::from(content.flags.contains(Flags::LATER_SLICE));
        // Nothing pairs the fields of H.265, which are never thinned.
        let is_unpaired = self.scanner.standard == Standard::H265 && frames.syntax.has_fields != 0;
        if !content.flags.contains(Flags::FIRST) || is_unpaired {
            return;
        }
        // Only the parameter sets ahead of a key frame tell fields from frames.
        let may_be_field = self.track.gops.awaits_first_key(info.now)
            & !content.flags.intersects(Flags::KEY | Flags::BEFORE_KEY);
        if may_be_field {
            return;
        }
        let awaited = core::mem::replace(&mut frames.awaited, Field::NONE);
        if awaited == Field::NONE || awaited != video::field_of(content, frames.syntax) {
            self.handle_unaligned(findings, info);
        }
    }

    /// Has the current picture classified by what has come ahead of its first slice.
    #[inline(always)]
    pub(super) fn guess(&mut self, info: &mut PacketInfo) {
        guess(self, info);
    }

    /// Has the track classify the picture that is waiting in `info`. `upstream` looks up the limit of the
    /// stream's input.
    #[inline(always)]
    pub(super) fn classify(
        &mut self,
        findings: &mut Findings,
        info: &mut PacketInfo,
        upstream: impl FnOnce(&GateKey) -> Limit,
    ) {
        prepare(self, info);
        self.track.classify(info, upstream);
        describe_picture(self, findings, info);
    }

    #[inline(always)]
    fn prepare(&mut self, info: &mut PacketInfo) {
        let standard = self.scanner.standard;
        if info.mpegts.listed.standard(info.mpegts.packet().pid()) != standard {
            self.track.whole_until = self.track.whole_until.max(Time(info.now.0 + 1));
        }
        info.reader.codec =
            if standard == Standard::H265 { Codec::H265 } else { Codec::H264 }.into();
        (info.header, info.is_newest, info.mpegts.has_picture) = (Zeroable::zeroed(), 1, 0);
        info.header.timestamp = self.timestamp;
        // The word that tells of a cut can be rewritten only if it lies in the TS packet in which its
        // slice begins, and that packet in this datagram.
        let [packet, offset] = self.scanner.unit_at.to_be_bytes();
        if packet == 0 || usize::from(offset) + SLICE_HEAD > PACKET {
            info.reader.content.forgo_splicing();
        }
    }

    /// Tells the gates of the picture that the track has classified.
    #[inline(always)]
    fn describe(&mut self, findings: &mut Findings, info: &mut PacketInfo) {
        let (class, content, ts) = (info.class, &info.reader.content, &mut info.mpegts);
        let (is_start, is_guess) =
            (self.phase == Phase::STARTED, !class.packet.contains(Flags::FIRST));
        self.start_index = if is_start { self.start_index } else { ts.index };
        let first = verifier::index::<SLOTS>(self.start_index);
        let [packet, offset] = self.scanner.unit_at.to_be_bytes();
        let picture = &mut ts.contents.pictures[first];
        (picture.class, picture.forecast) = (class, info.forecast);
        picture.forecast.key_bytes = info.forecast.key_bytes.max(self.track.gops.first_key_bytes());
        self.b_pictures.describe(picture, self.timestamp != self.latest_timestamp);
        (picture.timestamp, picture.pace) = (self.timestamp, self.pace);
        (picture.order_field, picture.splice_mask) = (content.order_field, content.splice_mask);
        (picture.word_packet, picture.word_at) =
            (packet.wrapping_sub(1), offset.wrapping_add(content.word_at as u8));
        let holder = &ts.packets[verifier::index::<SLOTS>(picture.word_packet)];
        picture.word = (holder.bytes_from(picture.word_at.into()) >> 48) as u16;
        let mark = if is_start { Marks::STARTS } else { Marks::REVISES }
            | Marks::MAY_FOLLOW_LOST.when(core::mem::take(&mut self.may_follow_lost) != 0);
        ts.contents.roles[first].marks |= mark;
        ts.contents.marks |= mark;
        self.layer = class.layer;
        // Another picture in the same PES packet would matter if this one were thinned, or resumed at.
        let is_checked = class.layer > Layer::BASE
            || class.frame.contains(Flags::KEY)
            || self.track.frames.awaited != Field::NONE;
        self.phase = match (is_guess, is_checked) {
            (true, _) => Phase::GUESSED,
            (false, true) => Phase::CHECKING,
            (false, false) => Phase::DONE,
        };
        if self.phase == Phase::DONE {
            ts.cursor.finish();
        }
        if info.now >= self.track.whole_until {
            findings.handle_picture(info.now, ts.video, &self.track);
        }
    }
}

verified_apart! {
    fn take_payload(video: &mut Video, findings: &mut Findings, info: &mut PacketInfo) {
        video.take_payload(findings, info);
    }

    fn start_pes(video: &mut Video, findings: &mut Findings, info: &mut PacketInfo) {
        video.start_pes(findings, info);
    }

    fn take_slice(video: &mut Video, findings: &mut Findings, info: &mut PacketInfo) {
        video.take_slice(findings, info);
    }

    fn guess(video: &mut Video, info: &mut PacketInfo) {
        let mut flags = video.scanner.content.flags & PREAMBLE | video.random_access();
        // Where key frames have the random access indicator, parameter sets alone promise none.
        flags -= Flags::SEQUENCE_PARAMETERS.when(video.marks_keys > video.is_random_access);
        let may_be_second_field = video.track.frames.awaited != Field::NONE;
        flags |= Flags::NEEDED.when(!flags.intersects(Flags::BEFORE_KEY) & !may_be_second_field);
        info.reader.content = video.scanner.content.preamble(flags);
        info.mpegts.has_picture = 1;
    }

    fn prepare(video: &mut Video, info: &mut PacketInfo) {
        video.prepare(info);
    }

    fn describe_picture(video: &mut Video, findings: &mut Findings, info: &mut PacketInfo) {
        video.describe(findings, info);
        give_layer(video, info);
    }

    /// Gives the TS packets of the current picture that have been sorted already their layer.
    fn give_layer(video: &Video, info: &mut PacketInfo) {
        let ts = &mut info.mpegts;
        let (first, own) = (usize::from(video.start_index), ts.video);
        for (index, role) in ts.contents.roles[..MOST_PACKETS].iter_mut().enumerate() {
            let is_its = (index >= first) & (role.video == own) & role.marks.contains(Marks::PAYLOAD);
            role.layer.0 ^= (role.layer.0 ^ video.layer.0) & verifier::mask(is_its) as u8;
        }
    }
}
