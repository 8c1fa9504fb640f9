//! The sender of a test stream: layers of constant rates in one group, as in the paper.

use std::ops::RangeInclusive;
use std::time::Duration;

use router_common::layered::{Layer, SIGNALLING_PORT, StreamKey};
use router_common::units::{Rate, Time};

use super::SAMPLE_INTERVAL;
use super::layer_packet::LayerPacket;
use super::message::{ANNOUNCE_INTERVAL, Announcement, Message};
use crate::frame::udp_overhead;

const FRAME_SIZES: RangeInclusive<u32> = 100..=1514;
const MAX_RATE: Rate = Rate::kbit(1_000_000);
/// A sender that was held up for longer than this skips the packets that it missed, instead of
/// sending them in a burst.
const MAX_LAG: Duration = Duration::from_millis(20);
const RTP_TICKS_PER_SECOND: u128 = 90_000;

/// The shape of a test stream: the rate of each layer, and the size of the packets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StreamProfile {
    rates: Vec<Rate>,
    frame_size: u32,
}

/// Why some rates and a packet size make no [`StreamProfile`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadProfile {
    /// There are too few layers or too many.
    #[error("give the rates of 1 to {} layers", Layer::COUNT)]
    Layers,
    /// The rate of a layer is out of range.
    #[error("give each layer from one packet a second to {MAX_RATE}")]
    Rate,
    /// The packet size is out of range.
    #[error("use a packet size from {} to {} bytes", FRAME_SIZES.start(), FRAME_SIZES.end())]
    Size,
}

impl StreamProfile {
    /// A stream with layers of these `rates`, from the base up, in Ethernet frames of `frame_size`
    /// bytes. The rates count whole frames, and the base layer's rate includes the announcements.
    pub fn new(rates: Vec<Rate>, frame_size: u32) -> Result<Self, BadProfile> {
        let slowest = Rate::of(frame_size.into(), Duration::from_secs(1));
        if !(1..=Layer::COUNT).contains(&rates.len()) {
            Err(BadProfile::Layers)
        } else if !FRAME_SIZES.contains(&frame_size) {
            Err(BadProfile::Size)
        } else if !rates.iter().all(|rate| (slowest..=MAX_RATE).contains(rate)) {
            Err(BadProfile::Rate)
        } else {
            Ok(Self { rates, frame_size })
        }
    }
}

impl Default for StreamProfile {
    /// The five layers of the paper's experiments: 100, 100, 200, 400 and 800 kbit/s.
    fn default() -> Self {
        Self { rates: [100, 100, 200, 400, 800].map(Rate::kbit).into(), frame_size: 1000 }
    }
}

/// How far the sending of one layer has got.
#[derive(Debug)]
struct LayerSchedule {
    /// When the layer's next packet is due.
    due: Time,
    /// How many packets of the layer have been sent, with wrapping.
    number: u32,
}

/// Makes the packets of one stream.
#[derive(Debug)]
pub struct Sender {
    profile: StreamProfile,
    announcement: Message,
    next_announcement: Time,
    layers: Vec<LayerSchedule>,
    /// The packet that was sent last, from which the next takes its SSRC and its sequence number.
    last: LayerPacket,
    /// The RTP timestamp of the last packet, without wrapping.
    clock: u128,
}

impl Sender {
    /// Starts to send `stream`. `seed` picks the stream's SSRC, and staggers the packets of its
    /// layers.
    pub fn new(now: Time, stream: StreamKey, profile: StreamProfile, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let top = Layer::clamped(profile.rates.len() as u8);
        let announcement = Announcement {
            previous_hop: None,
            top,
            available: top,
            marked: false,
            referenced: Layer::BASE.bit(),
            rates: std::array::from_fn(|i| profile.rates.get(i).copied().unwrap_or_default()),
        };
        let phase = |rate: &Rate| LayerSchedule {
            due: now + rate.time_for(profile.frame_size).mul_f64(random.f64()),
            number: 0,
        };
        let layers: Vec<_> = profile.rates.iter().map(phase).collect();
        let (ssrc, sequence) = (random.u32(..), random.u16(..));
        Self {
            announcement: Message::Announcement(stream, announcement),
            // Routers heed an announcement only once they have sampled the stream itself.
            next_announcement: now + 2 * SAMPLE_INTERVAL,
            last: LayerPacket { ssrc, timestamp: 0, sequence, layer: Layer::BASE, number: 0 },
            clock: 0,
            layers,
            profile,
        }
    }

    /// When the next packet is due.
    pub fn poll_timeout(&self) -> Time {
        self.layers.iter().map(|layer| layer.due).fold(self.next_announcement, Time::min)
    }

    /// A packet that is due, as the group's port to send it to and the UDP payload. Every packet
    /// has to be sent from the stream's own port.
    pub fn poll_transmit(&mut self, now: Time) -> Option<(u16, Vec<u8>)> {
        let overhead = udp_overhead(self.announcement.stream().group.into());
        if now >= self.next_announcement {
            let payload = self.announcement.encode();
            self.next_announcement = now + ANNOUNCE_INTERVAL;
            let base = Layer::BASE.index();
            self.layers[base].due +=
                self.profile.rates[base].time_for((overhead + payload.len()) as u32);
            return Some((SIGNALLING_PORT, payload));
        }
        let (index, LayerSchedule { due, number }) =
            self.layers.iter_mut().enumerate().min_by_key(|(_, layer)| layer.due)?;
        if *due > now {
            return None;
        }
        let from = if now - *due > MAX_LAG { now } else { *due };
        *due = from + self.profile.rates[index].time_for(self.profile.frame_size);
        *number = number.wrapping_add(1);
        // Routers tell frames apart by their timestamps, so no two may share one.
        self.clock = ((now - Time::ZERO).as_nanos() * RTP_TICKS_PER_SECOND / 1_000_000_000)
            .max(self.clock + 1);
        self.last = LayerPacket {
            timestamp: self.clock as u32,
            sequence: self.last.sequence.wrapping_add(1),
            layer: Layer::clamped(index as u8 + 1),
            number: *number,
            ..self.last
        };
        Some((
            self.announcement.stream().port,
            self.last.encode(self.profile.frame_size as usize - overhead),
        ))
    }
}
