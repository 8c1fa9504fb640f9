//! Sorting the TS packets of a datagram by their PIDs.

use core::time::Duration;

use bytemuck::Zeroable;

use super::findings::{FLAW_MEMORY, MEMORY};
use crate::hash::scatter;
use crate::layered::packet_info::PacketInfo;
use crate::layered::spread;
use crate::maps::layered::Layer;
use crate::maps::layered::mpegts::{self, Findings, Marks, Multiplex, Phase, VIDEOS};
use crate::verifier::{self, repeat, verified_apart};
use crate::wire::mpegts::{NULL_PID, PACKET, PAT_PID, PesHeader, Standard};

/// The layer of null packets. It lies above all pictures, so that null packets are the first to go.
pub const NULL_LAYER: Layer = Layer(spread::LAST_LAYER.0 + 1);
/// A running multiplex has a PCR every tenth of a second. After this long a silence, its sender may have
/// been started anew. It has only paused if its numbers go on where they stopped.
const RESTART: Duration = Duration::from_secs(1);

impl Multiplex {
    /// Forgets the videos, and has the gates forget what they have dropped.
    #[inline(always)]
    fn start_anew(&mut self) {
        (self.pids, self.last.digest) = ([0; VIDEOS], 0);
        self.last.epoch = self.last.epoch.wrapping_add(1);
    }

    /// Whether the datagram in `info` can be read, and belongs to the sender that is being followed.
    #[inline(always)]
    fn accepts(&mut self, info: &PacketInfo) -> bool {
        let (now, ts) = (info.now, &info.mpegts);
        if now.is_past(self.findings.last_seen, RESTART) {
            let due = self.sequence.wrapping_add((ts.editor.edit.header_length != 0).into());
            if (self.ssrc, due) != (ts.ssrc, info.numbers.sequence) {
                self.start_anew();
            }
            (self.findings, self.ssrc) = (Findings::zeroed(), ts.ssrc);
            self.tables.start_anew();
        }
        if self.ssrc != ts.ssrc {
            return false;
        }
        (self.findings.last_seen, self.findings.has_tables) = (now, ts.has_tables);
        self.sequence = info.numbers.sequence;
        if ts.flaw != 0 {
            // A sender that lets packets straddle datagrams also sends some datagrams that look whole.
            (self.findings.flaw, self.findings.flawed_until) = (ts.flaw, now.after(FLAW_MEMORY));
            self.start_anew();
        }
        (now >= self.findings.flawed_until) & info.classifier.rewrites()
    }

    #[inline(always)]
    fn open(&mut self, info: &mut PacketInfo) {
        let is_read = self.accepts(info);
        let ts = &mut info.mpegts;
        (ts.findings, ts.next) = (self.findings, u8::MAX);
        if !is_read {
            return;
        }
        (info.is_mpegts, info.class.layer) = (1, Layer::BASE);
        ts.packet_size = info.size / u32::from(ts.count).max(1);
        let packets = ts.indexes().map(|index| &ts.packets[index]);
        // Neighbouring datagrams of filler differ in a few bits only, which must not cancel each other.
        let mix = |digest: u64, word: u64| scatter(digest ^ word).rotate_left(31);
        let seed = mix(u64::from(info.numbers.sequence) << 8, ts.count.into());
        let digest = packets.fold(seed, |digest, packet| mix(digest, packet.digest()));
        let is_repeated = digest == self.last.digest;
        if !is_repeated || self.served.0 & info.outputs.0 != 0 {
            self.served = Zeroable::zeroed();
        }
        ts.is_first_copy = self.served.is_empty().into();
        self.served |= info.outputs;
        if is_repeated && self.last.marks.contains(Marks::VIDEO) || ts.is_first_copy == 0 {
            ts.contents = self.last;
            return;
        }
        (ts.contents.digest, ts.contents.epoch) = (digest, self.last.epoch);
        (ts.contents.marks, ts.contents.roles) = (Marks::empty(), Zeroable::zeroed());
        (ts.next, ts.has_picture) = (0, 0);
        ts.cursor.finish();
    }

    /// Classifies the TS packet in hand, as far as its header allows.
    #[inline(always)]
    fn sort(&mut self, info: &mut PacketInfo) {
        let (now, ts) = (info.now, &mut info.mpegts);
        ts.role().layer = Layer::BASE;
        let (packet, pid) = (ts.packet(), ts.packet().pid());
        if !packet.is_intact() {
            return;
        }
        if pid == NULL_PID {
            if self.findings.may_drop_nulls(now) {
                (ts.role().marks, ts.role().layer) = (Marks::NULL, NULL_LAYER);
            }
            return;
        }
        if packet.is_scrambled() && ts.listed.standard(pid) != Standard::UNKNOWN {
            self.findings.scrambled_until = now.after(MEMORY);
        }
        self.tables.watch(info);
        if pid != PAT_PID {
            find_video(self, info);
        }
    }

    /// The index of the video that the TS packet in hand continues, or [`VIDEOS`]. A video whose sender has
    /// been started anew is forgotten.
    #[inline(always)]
    fn known_video(&mut self, info: &PacketInfo) -> usize {
        let packet = info.mpegts.packet();
        let index = mpegts::position(&self.pids, packet.pid());
        let entry = verifier::index::<VIDEOS>(index);
        let video = &self.videos[entry];
        let has_jumped = packet.has_payload() & !packet.follows(video.counter);
        if (index < VIDEOS) & has_jumped & info.now.is_past(video.track.last_seen, RESTART) {
            self.pids[entry] = 0;
            return VIDEOS;
        }
        index
    }

    /// Starts to follow the PID of the TS packet in hand, if that starts a picture of a known standard.
    /// Returns the index of the new video, or [`VIDEOS`].
    #[inline(always)]
    fn adopt(&mut self, info: &PacketInfo) -> usize {
        let packet = info.mpegts.packet();
        let header =
            PesHeader::of(packet).filter(|_| packet.starts_unit() & !packet.is_scrambled());
        if header.is_none_or(|header| header.standard(packet) == Standard::UNKNOWN) {
            return VIDEOS;
        }
        repeat(VIDEOS, |index| {
            let index = verifier::index::<VIDEOS>(index);
            let video = &mut self.videos[index];
            let is_free = self.pids[index] == 0 || info.now.is_past(video.track.last_seen, MEMORY);
            if is_free {
                self.pids[index] = packet.pid();
                video.start(info.now);
            }
            !is_free
        });
        mpegts::position(&self.pids, packet.pid())
    }

    /// Classifies a picture whose first slice has not come by the end of the datagram, if the TS packet in
    /// hand has started one.
    #[inline(always)]
    fn finish_packet(&mut self, info: &mut PacketInfo) {
        let role = *info.mpegts.role();
        info.mpegts.contents.marks |= role.marks;
        if role.marks.contains(Marks::VIDEO) {
            let video = &mut self.videos[verifier::index::<VIDEOS>(role.video)];
            (info.mpegts.video, video.scanner.unit_at) = (role.video, 0);
            if video.phase == Phase::STARTED {
                video.guess(info);
            }
        }
    }
}

/// Whether [`take_packet`] has been through the datagram twice, and nothing is left to do.
#[inline(always)]
pub(super) fn is_read(info: &PacketInfo) -> bool {
    info.mpegts.next >= info.mpegts.count.wrapping_mul(2)
}

verified_apart! {
    /// Starts on a datagram. If its TS packets have to be classified, the next of them is then the first.
    pub(super) fn open(multiplex: &mut Multiplex, info: &mut PacketInfo) {
        multiplex.open(info);
    }

    /// Takes the next TS packet in hand. Each is taken twice: first to be sorted, and after all have been,
    /// to be finished.
    pub(super) fn take_packet(multiplex: &mut Multiplex, info: &mut PacketInfo) {
        let ts = &mut info.mpegts;
        let again = ts.next.checked_sub(ts.count);
        (ts.index, ts.next) = (again.unwrap_or(ts.next), ts.next.wrapping_add(1));
        if again.is_some() {
            multiplex.finish_packet(info);
        } else {
            multiplex.sort(info);
        }
    }

    fn find_video(multiplex: &mut Multiplex, info: &mut PacketInfo) {
        let mut index = multiplex.known_video(info);
        if index >= VIDEOS {
            index = multiplex.adopt(info);
        }
        if index < VIDEOS {
            info.mpegts.video = index as u8;
            multiplex.videos[verifier::index::<VIDEOS>(index)].take_packet(&mut multiplex.findings, info);
        }
    }

    /// Ends a datagram whose TS packets have been classified.
    pub(super) fn close(multiplex: &mut Multiplex, info: &mut PacketInfo) {
        let ts = &mut info.mpegts;
        let roles = ts.indexes().map(|index| &ts.contents.roles[index]);
        let staying = roles.fold(verifier::opaque(0), |count, role| {
            let may_go = role.marks.intersects(Marks::NULL | Marks::PAYLOAD) & !role.marks.contains(Marks::TIMING);
            (count + 1).wrapping_add(verifier::mask(may_go))
        }) as u32;
        let headers = info.size.wrapping_sub(u32::from(ts.count) * PACKET as u32);
        multiplex.side.add(info.now, if staying == 0 { 0 } else { headers.wrapping_add(staying * PACKET as u32) });
        ts.contents.surroundings = multiplex.side.surroundings();
        (multiplex.last, ts.findings) = (ts.contents, multiplex.findings);
    }
}
