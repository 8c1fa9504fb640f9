//! Recognising the streams that the config has thinned, and their announcements.
//!
//! An announcement tells the routers and receivers below which layers a stream has. A router sends
//! its own, so it forwards none for a stream that it thins.

use crate::maps::layered::Classifier;
use crate::maps::{RouteKey, Rules, Settings};
use crate::verifier::verified_apart;
use crate::wire::datagram::Ports;
use crate::wire::{Address, Datagram, Packet};

/// The UDP port that announcements and requests go to.
pub const SIGNALLING_PORT: u16 = 5447;

/// The bytes that every announcement and request starts with.
pub const SIGNALLING_MAGIC: [u8; 4] = *b"weir";

/// Whether a packet announces a stream that this router thins. An announcement's UDP source port is
/// the port of its stream.
#[inline(always)]
pub(crate) fn is_announcement<P: Packet + ?Sized>(
    packet: &P,
    datagram: &Datagram,
    settings: &impl Settings,
) -> bool {
    let Some(Ports { source: stream_port, destination: SIGNALLING_PORT }) = datagram.ports(packet)
    else {
        return false;
    };
    let magic = datagram.payload(packet).and_then(|payload| payload.load(0));
    magic.map(u32::from_ne_bytes) == Some(u32::from_ne_bytes(SIGNALLING_MAGIC))
        && settings
            .rules(&datagram.destination)
            .is_some_and(|it| it.classifier(&datagram.source, stream_port).is_some())
}

/// How the layers are found in what `channel` has on `port`; [`Classifier::NONE`] if the config does not have
/// that thinned.
#[inline(always)]
pub(crate) fn classifier(channel: &RouteKey, port: u16, settings: &impl Settings) -> Classifier {
    let found = |rules| bytemuck::cast(find_classifier(rules, &channel.source, &port) as u32);
    settings.rules(&channel.group).map_or(Classifier::NONE, found)
}

verified_apart! {
    /// The bits of the classifier that `rules` give to what `source` sends to `port`.
    fn find_classifier(rules: &Rules, source: &Address, port: &u16) -> u64 {
        bytemuck::cast::<_, u32>(rules.classifier(source, *port).unwrap_or(Classifier::NONE)).into()
    }
}
