//! Recording the packets that `weir explain` is watching.

use crate::maps::{Slot, State, Watch};
use crate::verifier::opaque;
use crate::wire::{Datagram, Packet};

/// Records a packet that arrives on `slot`, if it is watched.
#[inline(always)]
pub(crate) fn note<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    state: &mut impl State,
    slot: impl FnOnce() -> Option<Slot>,
) -> Option<()> {
    let watch = state.watch().filter(|it| it.covers(datagram))?;
    let port = Some(datagram.udp_port(packet)).filter(|&it| watch.port == 0 || it == watch.port)?;
    watch.arrivals |= slot()?.into();
    watch.longest = watch.longest.max(datagram.sent_length(packet));
    let sample = &mut watch.samples[opaque(watch.packets.into()) as usize % Watch::SAMPLES];
    watch.packets = watch.packets.wrapping_add(1);
    (sample.port, sample.ttl, sample.payload) = (port, datagram.ttl.into(), [0; 16]);
    sample.payload = datagram.payload(packet)?.load(0)?;
    Some(())
}
