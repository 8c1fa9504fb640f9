//! weir's PGM option that gives each packet of a file transfer a priority.

use bytemuck::{Pod, Zeroable};

use super::constants::option;
use super::header::Pgm;
use crate::units::Rate;
use crate::wire::Packet;

/// The fields of the priority option (docs/wire.md).
///
/// Priorities run from zero to below `table`. A router forwards to each output only the packets
/// whose priority is below that output's limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct PriorityOption {
    /// The packet's priority; zero is the highest.
    pub priority: u32,
    /// The lowest limit of any output that the packet has passed so far.
    pub limit: u32,
    /// A count of the packets that have been forwarded on the packet's path. Packets dropped for
    /// their priority are not counted, so a gap in it is real loss.
    pub serial: u32,
    /// The sender's clock in microseconds.
    pub timestamp: u32,
    /// Zero in the first pass over the file, and afterwards the number of the repair round.
    pub round: u32,
    /// How many priorities there are (the paper's L); zero in a value that stands for no option.
    pub table: u32,
    /// The sender's nominal rate, in bytes per second. An output that passes all priorities carries
    /// this much.
    pub bytes_per_second: u32,
}

impl PriorityOption {
    /// The rate that passes an output whose limit is `limit`.
    pub fn rate_at(&self, limit: u32) -> Rate {
        Rate(
            8 * (u64::from(self.bytes_per_second) * u64::from(limit)
                / u64::from(self.table.max(1))),
        )
    }

    /// The limit at which `rate` passes an output.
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
