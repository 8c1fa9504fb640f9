//! Choosing the TS packets that the controller is shown: those of the program association table (PAT) and
//! the program map tables (PMTs), when they change and now and then besides.

use core::time::Duration;

use crate::hash::scatter;
use crate::layered::packet_info::PacketInfo;
use crate::maps::layered::mpegts::{Marks, TABLE_PIDS, TablePid, TableWatch};
use crate::units::Time;
use crate::verifier::{self, verified_apart};
use crate::wire::mpegts::{PACKET, PAT_PID, TsPacket};

/// How often an unchanged table is shown again, for a controller that has missed it or has restarted.
const ROUND: Duration = Duration::from_secs(2);
/// How often it is shown again while the controller has not said that it has read the tables.
const IMPATIENT_ROUND: Duration = Duration::from_millis(400);
/// The most TS packets that one stream can have shown in a round.
const MOST_SHOWN: u32 = 256;
/// The first byte of a PMT's section.
const PMT: u8 = 2;

impl TableWatch {
    /// Has every table shown again when it next comes.
    #[inline(always)]
    pub(super) fn start_anew(&mut self) {
        self.round_start = Time::ZERO;
    }

    /// Marks the TS packet in hand if the controller is to be shown it.
    #[inline(always)]
    pub(super) fn watch(&mut self, info: &mut PacketInfo) {
        let entry = self.entry(info.mpegts.packet());
        if info.mpegts.packet().starts_unit() || entry.is_shown != 0 {
            watch_table(self, info);
        }
    }

    #[inline(always)]
    fn entry(&mut self, packet: &TsPacket) -> &mut TablePid {
        // Multiplexers number their PMTs in steps of 1, 10, 16 or 100.
        let hash = scatter(packet.pid().into()) >> (u64::BITS - TABLE_PIDS.ilog2());
        &mut self.pids[verifier::index::<TABLE_PIDS>(hash as usize)]
    }

    /// Takes a packet that starts a unit, and returns whether it is to be shown.
    #[inline(always)]
    fn handle_start(&mut self, packet: &TsPacket) -> bool {
        // The payload begins with the number of bytes that still belong to the section before.
        let (start, pid, round) = (packet.payload_start(), packet.pid(), self.round);
        let pointer = usize::from(packet.byte(start));
        let is_pmt = start + 1 + pointer < PACKET && packet.byte(start + 1 + pointer) == PMT;
        let entry = self.entry(packet);
        let ends_shown = (entry.pid == pid) & (entry.is_shown != 0) & (pointer != 0);
        if pid != PAT_PID && !is_pmt {
            entry.is_shown &= u16::from(entry.pid != pid);
            return ends_shown;
        }
        let digest = packet.content_digest().wrapping_add(round);
        let is_new = (entry.pid != pid) | (entry.digest != digest);
        *entry = TablePid { digest, pid, is_shown: is_new.into() };
        is_new | ends_shown
    }
}

verified_apart! {
    fn watch_table(watch: &mut TableWatch, info: &mut PacketInfo) {
        let (now, ts) = (info.now, &mut info.mpegts);
        if now.is_past(watch.round_start, ROUND) || ts.has_tables == 0 && now.is_past(watch.round_start, IMPATIENT_ROUND) {
            (watch.round_start, watch.round, watch.shown) = (now, watch.round.wrapping_add(1), 0);
        }
        let packet = ts.packet();
        if packet.is_scrambled() | !packet.has_payload() {
            return;
        }
        let is_shown = if packet.starts_unit() { watch.handle_start(packet) } else { watch.entry(packet).pid == packet.pid() };
        if is_shown && watch.shown < MOST_SHOWN {
            watch.shown += 1;
            ts.role().marks |= Marks::TABLE;
        }
    }
}
