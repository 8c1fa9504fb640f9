//! `priority`: a rate for each branch of one file transfer.
//!
//! The sender gives each packet a priority below the table size L, and sends L of them in the time
//! that its nominal rate takes for L packets. An output that forwards those below its limit thus
//! carries limit/L of that rate, and drops all that any wider output drops.

use crate::atomic;
pub use crate::compat::priority::*;
pub use crate::maps::priority::{Allowance, CHUNK, Need, NeedKey};
use crate::maps::repair::BranchKey;
use crate::maps::{Interface, Reason, Settings, State};
use crate::units::Time;
use crate::wire::pgm::{Pgm, PriorityOption, Sequence};
use crate::wire::{Datagram, Packet};

/// A copy of a packet with the priority option, which is about to leave by one output.
pub(crate) struct RankedPacket<'a> {
    pub(crate) key: BranchKey,
    pub(crate) number: Sequence,
    pub(crate) mark: PriorityOption,
    pub(crate) interface: &'a Interface,
    /// Whether a controller is running, and hears all that receivers beyond the output ask for.
    pub(crate) is_assisted: bool,
    pub(crate) now: Time,
}

impl RankedPacket<'_> {
    /// Decides whether the copy leaves, and if so writes the output's limit and serial number into
    /// it. The error says why it is dropped.
    #[inline(always)]
    pub(crate) fn decide<P: Packet + ?Sized>(
        &self,
        packet: &mut P,
        datagram: &Datagram,
        pgm: &Pgm,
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
        let threshold = floor + ((u64::from(limit - floor) * room) >> 8) as u32;
        let is_spared = mark.round != 0
            && self.is_assisted
            && allowance.steered != 0
            && !self.is_needed(settings);
        let Some(branch) = state.branch(key) else { return Ok(()) };
        if is_spared {
            atomic::add(&mut branch.spared, 1);
            return Err(Reason::SparedRepair);
        }
        if mark.priority >= threshold {
            atomic::add(&mut branch.outranked, 1);
            return Err(Reason::LowPriority);
        }
        atomic::add(&mut branch.kept, 1);
        atomic::count_if(&mut branch.repairs, mark.round != 0);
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
