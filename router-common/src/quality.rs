//! `quality`: what each video flow offers to each output, and what it says of its pictures.

use core::time::Duration;

use bytemuck::{Pod, Zeroable};

use crate::counter::Reason;
use crate::datagram::Datagram;
use crate::interface::{Interface, Slot};
use crate::layered::GateKey;
use crate::packet::Packet;
use crate::rtp::Header;
use crate::tables::{Settings, State};
use crate::units::{Rate, Time};

/// The length of the RTP header extension element (docs/wire.md).
pub const EXTENSION: usize = 16;
/// Its ID, unless the config and the sender agree on another.
pub const DEFAULT_EXTENSION_ID: u8 = 13;
/// The upper half of its first byte.
pub const VERSION: u8 = 0x10;
/// In its first byte: a router has told the sender that its link is stable.
pub const STABLE: u8 = 0x01;
/// Or congested.
pub const CONGESTED: u8 = 0x02;
/// How far a flow may run ahead of its share.
const BURST: Duration = Duration::from_millis(250);

/// The data plane's state of one flow at one output. A NIC hands one flow to one CPU.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Account {
    /// When its last packet came.
    pub last_seen: Time,
    /// What it has offered, in bytes on the link.
    pub offered: u64,
    /// The part of that which was beyond its share, and dropped.
    pub policed: u64,
    /// Packets that said [`STABLE`]. Counts, so that no state hides between two readings.
    pub stable: u64,
    /// Packets that said [`CONGESTED`].
    pub congested: u64,
    /// When what has passed would have left at the rate of its share.
    paid_until: Time,
    /// The latest extension element; all zero if there has been none.
    pub extension: [u8; EXTENSION],
    /// The port that it comes from.
    pub source_port: u16,
    /// The most that it may have of the link, in percent.
    pub share: u8,
    padding: [u8; 5],
}

/// Accounts for a packet that leaves by `slot`, and returns whether it belongs to a flow. The error
/// says why it does not leave.
#[inline(always)]
pub(crate) fn leave<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    (slot, interface): (Slot, &Interface),
    now: Time,
) -> Result<bool, Reason> {
    let Some((source_port, port)) = datagram.ports(packet) else { return Ok(false) };
    let rule =
        settings.rules(&datagram.destination).and_then(|it| it.quality(&datagram.source, port));
    let (Some(rule), Some(key)) = (rule, GateKey::of(packet, datagram, slot)) else {
        return Ok(false);
    };
    let Some(account) = state.account(&key) else {
        state.count(slot, Reason::TableFull, packet.size());
        return Ok(false);
    };
    let bytes = packet.size().wrapping_add(interface.link.overhead);
    (account.last_seen, account.share) = (now, rule.share);
    account.offered += u64::from(bytes);
    if let Some(extension) = extension(packet, datagram, rule.quality) {
        (account.extension, account.source_port) = (extension, source_port);
        account.stable += u64::from(extension[0] & STABLE != 0);
        account.congested += u64::from(extension[0] & CONGESTED != 0);
    }
    let rate = Rate(interface.link.capacity.0 / 100 * u64::from(rule.share));
    if rule.share >= 100 || rate == Rate::ZERO {
        return Ok(true);
    }
    if account.paid_until.is_past(now, BURST) {
        account.policed += u64::from(bytes);
        return Err(Reason::OverShare);
    }
    account.paid_until = Time(account.paid_until.0.max(now.0) + rate.nanos_for(bytes));
    Ok(true)
}

#[inline(always)]
fn extension<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    id: u8,
) -> Option<[u8; EXTENSION]> {
    let rtp = datagram.payload(packet)?;
    Header::parse(&rtp)
        .filter(Header::is_dynamic)?
        .extension(&rtp, id)
        .filter(|it: &[u8; EXTENSION]| it[0] & 0xf0 == VERSION)
}
