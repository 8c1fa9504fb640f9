//! The receiver of a test stream. As in the paper, it asks for one more layer at a time up to the
//! announced one, and it counts what arrives.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use router_common::layered::{Layer, SIGNALLING_PORT, StreamKey};
use router_common::units::{Rate, Time};

use super::layer_packet::LayerPacket;
use super::message::{Announcement, LIFETIME, Message};
use super::requester::Requester;
use crate::frame::udp_overhead;
use crate::parse::ParseError;

/// How often [`Receiver::poll_transmit`] is to be called. A new receiver asks for one more layer at
/// each call.
const STEP: Duration = Duration::from_millis(100);
/// A layer that loses a larger fraction of its packets cannot be decoded, and neither can the
/// layers above it (§4 of the paper).
const DECODABLE_LOSS: f64 = 0.2;
/// Once the followed source has been silent for this long, the receiver may follow another.
const SILENCE: Duration = Duration::from_secs(1);

/// What became of one layer's packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LayerReport {
    /// How many of the layer's packets arrived.
    pub received: u64,
    /// The size of the packets that arrived, counted as Ethernet frames.
    pub bytes: u64,
    /// How many of the layer's packets were lost. This is exact for the base layer. Above the base,
    /// a loss is charged to the first layer that shows a gap after it.
    pub lost: u64,
    /// How many of the layer's packets routers left out on purpose. They are counted when the
    /// layer's next packet arrives.
    pub thinned: u64,
}

impl LayerReport {
    /// The fraction of the layer's forwarded packets that did not arrive, from 0 to 1.
    pub fn loss(&self) -> f64 {
        self.lost as f64 / (self.received + self.lost).max(1) as f64
    }
}

/// What arrived of a stream over some period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// The length of the period that the report covers.
    pub period: Duration,
    /// The counts of each layer, from the base up.
    pub layers: [LayerReport; Layer::COUNT],
    /// How many packets of all layers were lost. This is exact, since it comes from the gaps in the
    /// RTP sequence numbers.
    pub lost: u64,
}

impl Report {
    /// The rate of everything that arrived, whether it could be decoded or not.
    pub fn rate(&self) -> Rate {
        Rate::of(self.layers.iter().map(|layer| layer.bytes).sum(), self.period)
    }

    /// The rate of what could be decoded: the layers below the first that lost more than a fifth of
    /// its packets.
    pub fn goodput(&self) -> Rate {
        Layer::TOP.and_below().map(|layer| self.goodput_of(layer)).sum()
    }

    /// One layer's part of the [goodput](Self::goodput).
    pub fn goodput_of(&self, layer: Layer) -> Rate {
        let is_decodable =
            layer.and_below().all(|it| self.layers[it.index()].loss() <= DECODABLE_LOSS);
        Rate::of(if is_decodable { self.layers[layer.index()].bytes } else { 0 }, self.period)
    }

    /// The fraction of all forwarded packets that did not arrive, from 0 to 1.
    pub fn loss(&self) -> f64 {
        let received = self.layers.iter().map(|layer| layer.received).sum();
        LayerReport { received, lost: self.lost, ..LayerReport::default() }.loss()
    }

    /// The highest layer of which anything arrived.
    pub fn top(&self) -> Option<Layer> {
        Layer::TOP.and_below().rfind(|layer| self.layers[layer.index()].received > 0)
    }
}

impl<'a> std::iter::Sum<&'a Self> for Report {
    /// One report that covers the periods of all `reports`.
    fn sum<I: Iterator<Item = &'a Self>>(reports: I) -> Self {
        reports.fold(Self::default(), |mut sum, report| {
            sum.period += report.period;
            sum.lost += report.lost;
            for (sum, layer) in sum.layers.iter_mut().zip(report.layers) {
                sum.received += layer.received;
                sum.bytes += layer.bytes;
                sum.lost += layer.lost;
                sum.thinned += layer.thinned;
            }
            sum
        })
    }
}

/// How far the packet numbers of the followed source have got.
#[derive(Debug)]
struct Position {
    source: IpAddr,
    ssrc: u32,
    last_heard: Time,
    sequence: u16,
    /// How many packets have been lost so far.
    lost: u64,
    /// How many of the lost packets have been charged to some layer.
    charged: u64,
    /// The latest packet of each layer that has had one.
    layers: [Option<LatestPacket>; Layer::COUNT],
}

/// What a receiver remembers of the latest packet of one layer.
#[derive(Clone, Copy, Debug)]
struct LatestPacket {
    /// The packet's number within its layer.
    number: u32,
    /// How many packets of the whole stream had been lost when this one arrived.
    lost_then: u64,
}

/// An announcement of the stream that a receiver follows.
#[derive(Clone, Copy, Debug)]
struct Heard {
    at: Time,
    stream: StreamKey,
    announcement: Announcement,
}

/// Receives one stream.
#[derive(Debug)]
pub struct Receiver {
    group: SocketAddr,
    /// The highest layer that the user wants.
    most: Layer,
    /// The highest layer that the next request asks for.
    wanted: Layer,
    heard: Option<Heard>,
    requester: Requester,
    next_step: Time,
    position: Option<Position>,
    report: Report,
    /// When the period of `report` began.
    since: Time,
    /// What was wrong with the latest packet that could not be read.
    parse_error: Option<ParseError>,
}

impl Receiver {
    /// A receiver that has joined `group`, and wants no layer above `most`.
    pub fn new(now: Time, group: SocketAddr, most: Layer) -> Self {
        Self {
            group,
            most,
            wanted: Layer::BASE,
            heard: None,
            requester: Requester::default(),
            next_step: now,
            position: None,
            report: Report::default(),
            since: now,
            parse_error: None,
        }
    }

    /// The highest layer that the router above can send (the paper's L_max), if that router has
    /// announced it.
    pub fn available(&self) -> Option<Layer> {
        self.heard.map(|heard| heard.announcement.available)
    }

    /// What was wrong with the latest packet that was ignored because it could not be read.
    pub fn parse_error(&self) -> Option<ParseError> {
        self.parse_error
    }

    /// Takes a UDP payload that `source` sent to `port` of the group.
    pub fn handle_packet(&mut self, now: Time, source: IpAddr, port: u16, payload: &[u8]) {
        if port == self.group.port() {
            match LayerPacket::parse(payload) {
                Ok(packet) => {
                    self.count(now, source, packet, (udp_overhead(source) + payload.len()) as u64);
                }
                Err(error) => self.parse_error = Some(error),
            }
        } else if let Ok(Message::Announcement(stream, announcement)) = Message::parse(payload)
            && stream == StreamKey::new(source.into(), self.group.ip().into(), self.group.port())
            && self.position.as_ref().is_none_or(|position| position.source == source)
        {
            self.heard = Some(Heard { at: now, stream, announcement });
        }
    }

    fn count(&mut self, now: Time, source: IpAddr, packet: LayerPacket, bytes: u64) {
        self.position.take_if(|at| at.ssrc != packet.ssrc && now - at.last_heard > SILENCE);
        let at = self.position.get_or_insert(Position {
            source,
            ssrc: packet.ssrc,
            last_heard: now,
            sequence: packet.sequence.wrapping_sub(1),
            lost: 0,
            charged: 0,
            layers: [None; Layer::COUNT],
        });
        // For a live stream a late packet is as good as lost, and its gap has been counted as a
        // loss.
        let lead = packet.sequence.wrapping_sub(at.sequence) as i16;
        if (at.source, at.ssrc) != (source, packet.ssrc)
            || lead <= 0 && now - at.last_heard <= SILENCE
        {
            return;
        }
        let lost = lead.max(1) as u64 - 1;
        (at.sequence, at.last_heard, at.lost) = (packet.sequence, now, at.lost + lost);
        self.report.lost += lost;
        let layer = &mut self.report.layers[packet.layer.index()];
        (layer.received, layer.bytes) = (layer.received + 1, layer.bytes + bytes);
        let latest = LatestPacket { number: packet.number, lost_then: at.lost };
        if let Some(LatestPacket { number, lost_then }) =
            at.layers[packet.layer.index()].replace(latest)
        {
            let missing = (packet.number.wrapping_sub(number) as i32).max(1) as u64 - 1;
            let unexplained = at.lost.saturating_sub(at.charged.max(lost_then));
            let lost = if packet.layer == Layer::BASE { missing } else { missing.min(unexplained) };
            at.charged += lost;
            (layer.lost, layer.thinned) = (layer.lost + lost, layer.thinned + missing - lost);
        }
    }

    /// When [`Self::poll_transmit`] is next to be called.
    pub fn poll_timeout(&self) -> Time {
        self.next_step
    }

    /// A request that is due, as its destination and its UDP payload.
    pub fn poll_transmit(&mut self, now: Time) -> Option<(SocketAddr, Vec<u8>)> {
        if now < self.next_step {
            return None;
        }
        self.next_step = now + STEP;
        self.heard.take_if(|heard| now - heard.at > LIFETIME);
        let Heard { stream, announcement, .. } = self.heard?;
        let router = announcement.previous_hop?;
        let request = self.requester.poll(now, self.wanted);
        // Once the receiver has all available layers, it asks for all that it would ever want, and
        // leaves the rate to the routers.
        let next =
            if self.wanted < announcement.available { self.wanted.above() } else { Layer::TOP };
        self.wanted = next.min(self.most);
        Some(((router, SIGNALLING_PORT).into(), Message::Request(stream, request?).encode()))
    }

    /// What has arrived since this method was last called.
    pub fn take_report(&mut self, now: Time) -> Report {
        let period = now - std::mem::replace(&mut self.since, now);
        Report { period, ..std::mem::take(&mut self.report) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOURCE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(10, 0, 0, 2));

    fn receiver(most: u8) -> Receiver {
        Receiver::new(Time::ZERO, "239.1.1.1:5004".parse().unwrap(), Layer(most))
    }

    #[test]
    fn loss_and_thinning_are_told_apart_and_goodput_ends_below_a_broken_layer() {
        let mut receiver = receiver(8);
        // Layer 2 is thinned once, and then loses a packet; layer 3 is whole.
        for (sequence, layer, number) in
            [(1, 1, 1), (2, 2, 1), (3, 2, 3), (5, 3, 1), (6, 2, 5), (7, 1, 2)]
        {
            let packet =
                LayerPacket { ssrc: 7, timestamp: 0, sequence, layer: Layer(layer), number };
            receiver.handle_packet(Time::ZERO, SOURCE, 5004, &packet.encode(958));
        }
        let report = receiver.take_report(Time::ZERO + Duration::from_secs(1));
        assert_eq!(report.layers[1], LayerReport { received: 3, bytes: 3000, lost: 1, thinned: 1 });
        assert_eq!(
            (report.lost, report.rate(), report.goodput()),
            (1, Rate::kbit(48), Rate::kbit(16))
        );
    }

    #[test]
    fn a_packet_of_another_stream_has_its_fault_named() {
        let mut receiver = receiver(8);
        receiver.handle_packet(Time::ZERO, SOURCE, 5004, &[0x47; 188]);
        assert_eq!(
            receiver.parse_error().unwrap().to_string(),
            "bad test stream packet: RTP header: is not that of `weir layered send`"
        );
    }

    #[test]
    fn it_climbs_to_the_announced_layer_and_then_asks_for_all_that_it_wants() {
        for (most, expected) in [(8, [1, 2, 3, 8, 8]), (2, [1, 2, 2, 2, 2])] {
            let mut receiver = receiver(most);
            let announcement = Announcement {
                previous_hop: Some([10, 0, 1, 1].into()),
                top: Layer(5),
                available: Layer(3),
                marked: false,
                referenced: 1,
                rates: [Rate::ZERO; Layer::COUNT],
            };
            let stream = StreamKey::new(SOURCE.into(), receiver.group.ip().into(), 5004);
            let payload = Message::Announcement(stream, announcement).encode();
            receiver.handle_packet(Time::ZERO, SOURCE, SIGNALLING_PORT, &payload);
            let sent = (0..20).filter_map(|step| receiver.poll_transmit(Time::ZERO + STEP * step));
            let wanted = sent.take(5).map(|(_, payload)| match Message::parse(&payload) {
                Ok(Message::Request(_, request)) => request.wanted().0,
                other => panic!("{other:?}"),
            });
            assert_eq!(wanted.collect::<Vec<_>>(), expected);
        }
    }
}
