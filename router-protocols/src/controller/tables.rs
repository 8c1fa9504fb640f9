//! Reads the tables that the data plane has found in MPEG-TS, and tells it which PIDs are video.

use router_common::layered::StreamKey;
use router_common::repair::PuntedPacket;
use router_common::units::Time;
use router_common::wire::mpegts::PACKET;

use super::effect::{Effect, MapFailure};
use super::maps::{KeyedMap, MapAccess};
use crate::frame::{self, Payload, Received};
use crate::programs::Guides;

/// Takes a datagram that holds parts of tables. Returns what is to be logged, if anything.
pub(super) fn handle_notice(
    now: Time,
    record: &PuntedPacket,
    guides: &mut Guides,
    maps: &mut impl MapAccess,
) -> Option<Effect> {
    let Received { from, to, payload: Payload::Udp(port, payload) } = frame::parse(record.frame())?
    else {
        return None;
    };
    let stream = StreamKey::new(from.into(), to.into(), port);
    let (guide, mut effect) = (guides.open(now, stream)?, None);
    // Any RTP header is shorter than a TS packet.
    let (_, packets) = payload.as_rchunks::<PACKET>();
    for (packet, index) in packets.iter().zip(0..u8::BITS) {
        if record.notice.table_packets >> index & 1 != 0
            && let Err(error) = guide.handle_packet(packet)
        {
            effect = Some(Effect::IgnoredTable(stream, error));
        }
    }
    let current = maps.video_pids().get(stream);
    if let Some(wanted) = guide.video_pids(now, current).filter(|&it| Some(it) != current)
        && let Err(error) = maps.video_pids().set(stream, wanted)
    {
        effect = Some(Effect::Failure(MapFailure::Limits(error)));
    }
    effect
}
