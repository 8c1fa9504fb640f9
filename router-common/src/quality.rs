//! `quality`: counting what each video flow offers to each output, and noting what the flow says of
//! its pictures.

use core::time::Duration;

use crate::atomic;
use crate::maps::layered::GateKey;
pub use crate::maps::quality::{Account, EXTENSION};
use crate::maps::{Reason, Settings, State};
use crate::queue::Output;
use crate::units::{Rate, Time};
use crate::wire::datagram::Ports;
use crate::wire::rtp::Header;
use crate::wire::{Datagram, Packet};

/// The ID of the RTP header extension element, unless the config and the sender agree on another.
pub const DEFAULT_EXTENSION_ID: u8 = 13;
/// The version of the header extension element, as it stands in the upper half of the element's
/// first byte.
pub const VERSION: u8 = 0x10;
/// A bit in the first byte of the header extension element: a router has told the sender that its
/// link is stable.
pub const STABLE: u8 = 0x01;
/// A bit in the first byte of the header extension element: a router has told the sender that its
/// link is congested.
pub const CONGESTED: u8 = 0x02;
/// How far a flow may run ahead of its share of a link before its packets are dropped.
const BURST: Duration = Duration::from_millis(250);

/// Accounts for a packet that leaves by `output`, and returns whether it belongs to a `[[quality]]`
/// flow. The error says why the packet is dropped.
#[inline(always)]
pub(crate) fn leave<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
    state: &mut impl State,
    &Output { slot, interface, now }: &Output<'_>,
) -> Result<bool, Reason> {
    let Some(Ports { source: source_port, destination: port }) = datagram.ports(packet) else {
        return Ok(false);
    };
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
    atomic::add(&mut account.offered, bytes.into());
    if let Some(extension) = extension(packet, datagram, rule.quality) {
        (account.extension, account.source_port) = (extension, source_port);
        atomic::count_if(&mut account.stable, extension[0] & STABLE != 0);
        atomic::count_if(&mut account.congested, extension[0] & CONGESTED != 0);
    }
    let rate = Rate(interface.link.capacity.0 / 100 * u64::from(rule.share));
    if rule.share >= 100 || rate == Rate::ZERO {
        return Ok(true);
    }
    if account.paid_until.is_past(now, BURST) {
        atomic::add(&mut account.policed, bytes.into());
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
