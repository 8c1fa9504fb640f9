//! Packing pictures, sound and tables into TS packets.

use std::collections::BTreeMap;

use crc::{CRC_32_MPEG_2, Crc};
use router_common::wire::mpegts::{NULL_PID, PACKET, PAT_PID, SYNC, Standard};

use super::picture::{Picture, PictureKind};

/// The bytes of one TS packet.
pub type TsPacket = [u8; PACKET];

/// A packet that only pads a stream.
pub const NULL_PACKET: TsPacket = {
    let mut packet = [0xff; PACKET];
    (packet[0], packet[1], packet[3]) = (SYNC, (NULL_PID >> 8) as u8, 0x10);
    packet
};

/// The most bytes that follow the header of a TS packet.
const PAYLOAD: usize = PACKET - 4;
/// How far the clock of 90 kHz advances from one PES packet to the next.
const FRAME_TICKS: u64 = 3600;
/// The PID of the PMT of the first program. Each further program has the next.
const FIRST_PMT_PID: u16 = 0x1000;

/// A multiplexer. Its caller may interleave the packets of different PIDs at will.
#[derive(Debug, Default)]
pub struct Muxer {
    /// How many packets each PID has had.
    counts: BTreeMap<u16, u8>,
    clock: u64,
}

impl Muxer {
    /// The PAT and the PMTs for a program with each of `videos`, which are given by PID and standard.
    pub fn tables(&mut self, videos: &[(u16, Standard)]) -> Vec<TsPacket> {
        let words =
            |words: &[u16]| words.iter().flat_map(|it| it.to_be_bytes()).collect::<Vec<_>>();
        let (mut pat, mut pmts) = (Vec::new(), Vec::new());
        for (&(pid, standard), number) in videos.iter().zip(1..) {
            let stream_type = match standard {
                Standard::H264 => 0x1b,
                Standard::H265 => 0x24,
                _ => 0x02,
            };
            // The PID of the PCR and that of the video are both followed by no descriptors.
            let (entry, pmt_pid) = (words(&[0xe000 | pid, 0xf000]), FIRST_PMT_PID + number - 1);
            pat.extend(words(&[number, 0xe000 | pmt_pid]));
            pmts.extend(self.section(
                pmt_pid,
                2,
                number,
                &[&entry[..], &[stream_type], &entry].concat(),
            ));
        }
        [self.section(PAT_PID, 0, 1, &pat), pmts].concat()
    }

    /// The packets of one picture of the video under `pid`.
    pub fn picture(&mut self, pid: u16, picture: Picture) -> Vec<TsPacket> {
        // The rest of the last packet is left for the PES header, a PCR and stuffing.
        let pes = self.pes(0xe0, &picture.coded((picture.packets * PAYLOAD).saturating_sub(40)));
        self.packets(pid, &pes, picture.kind == PictureKind::Key, picture.pcr_in)
    }

    /// The packets of a picture that is shown just before the last one that was not reordered.
    pub fn reordered_picture(&mut self, pid: u16, picture: Picture) -> Vec<TsPacket> {
        let clock = self.clock;
        self.clock = clock.saturating_sub(FRAME_TICKS * 3 / 2);
        let packets = self.picture(pid, picture);
        self.clock = clock;
        packets
    }

    /// One packet of the sound under `pid`.
    pub fn sound(&mut self, pid: u16) -> TsPacket {
        let pes = self.pes(0xc0, &[0xff, 0xf1, 0x50, 0x40]);
        self.packets(pid, &pes, false, None)[0]
    }

    fn section(&mut self, pid: u16, table: u8, owner: u16, body: &[u8]) -> Vec<TsPacket> {
        let length = (0xb000 | (body.len() as u16 + 9)).to_be_bytes();
        let section = [&[table][..], &length, &owner.to_be_bytes(), &[0xc1, 0, 0], body].concat();
        let crc = Crc::<u32>::new(&CRC_32_MPEG_2).checksum(&section).to_be_bytes();
        let mut unit = [&[0][..], &section, &crc].concat();
        unit.resize(unit.len().next_multiple_of(PAYLOAD), 0xff);
        self.packets(pid, &unit, false, None)
    }

    /// A PES packet with the next time stamp, and of no stated length.
    fn pes(&mut self, stream_id: u8, content: &[u8]) -> Vec<u8> {
        self.clock += FRAME_TICKS;
        let time = self.clock;
        let stamp = 0x21_0001_0001
            | (time >> 30 & 7) << 33
            | (time >> 15 & 0x7fff) << 17
            | (time & 0x7fff) << 1;
        [&[0, 0, 1, stream_id, 0, 0, 0x80, 0x80, 5], &stamp.to_be_bytes()[3..], content].concat()
    }

    /// Divides a `unit` over packets, of which the one with the index `pcr_in` gets a PCR.
    fn packets(
        &mut self,
        pid: u16,
        mut unit: &[u8],
        is_random_access: bool,
        pcr_in: Option<usize>,
    ) -> Vec<TsPacket> {
        let mut packets = Vec::new();
        while !unit.is_empty() {
            let (is_first, has_pcr) = (packets.is_empty(), pcr_in == Some(packets.len()));
            let flags = u8::from(is_first && is_random_access) << 6 | u8::from(has_pcr) << 4;
            let pcr = (self.clock << 15 | 0x7e00).to_be_bytes();
            let used = if has_pcr { 8 } else { 2 * usize::from(flags != 0) };
            let payload;
            (payload, unit) = unit.split_at(unit.len().min(PAYLOAD - used));
            let mut adaptation = vec![(PAYLOAD - payload.len()).wrapping_sub(1) as u8, flags];
            adaptation.extend(if has_pcr { &pcr[2..] } else { &[] });
            adaptation.resize(PAYLOAD - payload.len(), 0xff);
            let count = self.counts.entry(pid).or_default();
            let [high, low] = (u16::from(is_first) << 14 | pid).to_be_bytes();
            let control = u8::from(!adaptation.is_empty()) << 5 | 0x10 | *count & 0x0f;
            *count = count.wrapping_add(1);
            let mut packet = [0; PACKET];
            packet
                .copy_from_slice(&[&[SYNC, high, low, control], &adaptation[..], payload].concat());
            packets.push(packet);
        }
        packets
    }
}
