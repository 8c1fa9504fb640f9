//! `priority`: a rate for each branch of one file transfer.
//!
//! The sender gives each packet a priority below the table size L, and sends L of them in the time
//! that its nominal rate takes for L packets. An output that forwards those below its limit thus
//! carries limit/L of that rate, and drops all that any wider output drops.

use bytemuck::{Pod, Zeroable};

use crate::counter::Reason;
use crate::datagram::Datagram;
use crate::interface::Interface;
use crate::packet::Packet;
use crate::repair::pgm::{Pgm, option};
use crate::repair::{BranchKey, Sequence};
use crate::tables::{Settings, State};
use crate::units::{Rate, Time};

/// The packets that one [`Need`] covers.
pub const CHUNK: u32 = 8192;

/// What the priority option says (docs/wire.md).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Mark {
    /// The packet's priority; zero is the highest.
    pub priority: u32,
    /// The lowest limit on its way so far.
    pub limit: u32,
    /// Counts the packets on that way, so that a gap is real loss.
    pub serial: u32,
    /// The sender's clock in microseconds.
    pub timestamp: u32,
    /// Zero in the first pass, and then the repair round.
    pub round: u32,
    /// L; zero where there is no option.
    pub table: u32,
    /// The sender's nominal rate, in bytes per second.
    pub bytes_per_second: u32,
}

impl Mark {
    /// The rate that `limit` lets through.
    pub fn rate_at(&self, limit: u32) -> Rate {
        Rate(
            8 * (u64::from(self.bytes_per_second) * u64::from(limit)
                / u64::from(self.table.max(1))),
        )
    }

    /// The limit that lets `rate` through.
    pub fn limit_for(&self, rate: Rate) -> u32 {
        let limit = u128::from(rate.0 / 8) * u128::from(self.table)
            / u128::from(self.bytes_per_second.max(1));
        limit.min(self.table.into()) as u32
    }

    #[inline(always)]
    pub(crate) fn read<P: Packet + ?Sized>(packet: &P, pgm: &Pgm) -> Option<Self> {
        let word =
            pgm.first_option::<{ option::PRIORITY_LENGTH as usize }, P>(packet, option::PRIORITY)?;
        Some(Self {
            priority: word(1),
            limit: word(2),
            serial: word(3),
            timestamp: 0,
            round: word(5),
            table: word(6),
            bytes_per_second: word(7),
        })
    }
}

/// What the controller lets one output have of one transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Allowance {
    /// Priorities below this pass. Zero where nobody listens, which holds only while the controller lives.
    pub limit: u32,
    /// Those below this pass however long the queue is, since TCP would fill any queue.
    pub floor: u32,
    /// Non-zero if repairs pass only where a [`Need`] has them.
    pub steered: u32,
}

impl Allowance {
    /// For an output that the controller has not set.
    pub const OPEN: Self = Self { limit: u32::MAX, floor: 0, steered: 0 };
}

/// A part of a transfer, at one output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct NeedKey {
    /// The transfer and the output.
    pub branch: BranchKey,
    /// Which [`CHUNK`] of its packets.
    pub chunk: u32,
}

/// The packets of one chunk that anybody beyond an output has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Need {
    /// The round in which they asked.
    pub round: u32,
    /// A bit for each packet, the first lowest.
    pub packets: [u8; CHUNK as usize / 8],
}

/// A copy of a marked packet that is about to leave.
pub(crate) struct Leaving<'a> {
    pub(crate) key: BranchKey,
    pub(crate) number: Sequence,
    pub(crate) mark: Mark,
    pub(crate) interface: &'a Interface,
    /// Whether a controller hears all that is asked beyond the output.
    pub(crate) is_assisted: bool,
    pub(crate) now: Time,
}

impl Leaving<'_> {
    /// The error says why it is dropped.
    #[inline(always)]
    pub(crate) fn decide<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        (datagram, pgm): (&Datagram, &Pgm),
        settings: &impl Settings,
        state: &mut impl State,
    ) -> Result<(), Reason> {
        let Self { key, mark, interface, now, .. } = self;
        let allowance = settings.allowance(key).filter(|it| it.limit != 0 || self.is_assisted);
        let allowance = allowance.unwrap_or(Allowance::OPEN);
        let limit = allowance.limit.min(mark.limit);
        let room =
            state.load(key.slot).map_or(256, |load| interface.link.headroom(load.queue, *now));
        let floor = allowance.floor.min(limit);
        let guarded = floor + ((u64::from(limit - floor) * room) >> 8) as u32;
        let is_spared = mark.round != 0
            && self.is_assisted
            && allowance.steered != 0
            && !self.is_needed(settings);
        let Some(branch) = state.branch(key) else { return Ok(()) };
        if is_spared {
            branch.spared += 1;
            return Err(Reason::SparedRepair);
        }
        if mark.priority >= guarded {
            branch.outranked += 1;
            return Err(Reason::LowPriority);
        }
        branch.kept += 1;
        branch.repairs += u64::from(mark.round != 0);
        let serial = mark.serial.wrapping_sub((branch.spared + branch.outranked) as u32);
        pgm.set_option_field(packet, datagram, 1, limit);
        pgm.set_option_field(packet, datagram, 2, serial);
        Ok(())
    }

    #[inline(always)]
    fn is_needed(&self, settings: &impl Settings) -> bool {
        let (chunk, place) = (self.number.0 / CHUNK, self.number.0 % CHUNK);
        let need = settings.need(&NeedKey { branch: self.key, chunk });
        need.is_some_and(|it| {
            it.round == self.mark.round && it.packets[place as usize / 8] >> (place % 8) & 1 != 0
        })
    }
}
