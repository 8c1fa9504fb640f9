//! A video server without its encoder. It paces each frame's packets, and tells the encoder what
//! it may spend: on the next frame, or on the next group of pictures (GOP).

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use router_common::units::{Rate, Time};

use super::budget::{Budget, LONGEST_BACKLOG};
use super::message::{Demand, LEAST, Psnr};
use super::picture::{SMALL_RATE, VideoFormat};
use super::rate_control::{Gop, RateControl};
use super::rtp::{self, CLOCK, HEADER, Header};
use crate::frame::udp_overhead;
use crate::pacer::Pacer;

/// Packets leave faster than the rate by this factor, so that a key frame does not delay the next
/// GOP.
const HASTE: f64 = 1.05;
/// For this long after the first packet, packets leave no faster than a small video's. A router on
/// the path can then speak before a high starting rate floods its link.
const OPENING: Duration = Duration::from_millis(150);
/// While nobody reports, the rate rises to this many times the one that suits the video's format.
const UNHEARD_RISE: f64 = 2.0;
/// A demand that has grown by this factor with one frame is sent to the routers out of turn.
const URGENT: f64 = 2.0;
/// The gain at the start. The gain is the encoder's target divided by the rate that results on the
/// link; it starts below 1 to allow for headers.
const FIRST_GAIN: f64 = 0.92;
/// The gain never falls below this, however much the encoder overshoots.
const LEAST_GAIN: f64 = 0.3;
/// The gain never rises above this, however little the encoder puts out.
const MOST_GAIN: f64 = 1.5;
/// The fraction of one GOP's error in rate that is corrected by changing the gain.
const LEARNING: f64 = 0.3;

/// An RTP packet that waits for its turn. It gets its header when it leaves.
#[derive(Debug)]
struct Queued {
    timestamp: u32,
    /// Whether the packet is the last of its frame.
    is_last: bool,
    payload: Vec<u8>,
}

/// Sends one H.264 stream.
#[derive(Debug)]
pub struct Sender {
    /// Decides the rate.
    pub control: RateControl,
    /// The header of the packet that was sent last.
    header: Header,
    first_timestamp: u32,
    extension_id: u8,
    /// How many bytes each packet takes on the link besides its payload.
    overhead: usize,
    queue: VecDeque<Queued>,
    /// How many bytes the queued packets will take on the link.
    backlog: u64,
    /// How many bytes the frames of the present GOP take on the link so far.
    in_gop: u64,
    /// The rate that the present GOP is meant to take on the link.
    gop_rate: Rate,
    /// The factor that turns that rate into the encoder's target.
    gain: f64,
    pacer: Pacer,
    /// When the first packet left.
    started: Option<Time>,
    /// What the encoder has last said that its scene needs.
    demand: Option<Demand>,
    /// Whether the next packet leaves without waiting for its turn.
    is_urgent: bool,
}

impl Sender {
    /// A sender to `destination` that puts its statements in the header extension `extension_id`.
    /// `seed` picks the stream's SSRC, and its first sequence number and timestamp.
    pub fn new(control: RateControl, destination: IpAddr, extension_id: u8, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (ssrc, sequence) = (random.u32(..), random.u16(..));
        Self {
            header: Header { ssrc, sequence, timestamp: 0, is_last: false, statement: None },
            first_timestamp: random.u32(..),
            extension_id,
            overhead: udp_overhead(destination) + HEADER,
            queue: VecDeque::new(),
            backlog: 0,
            in_gop: 0,
            gop_rate: control.rate(),
            gain: FIRST_GAIN,
            pacer: Pacer::default(),
            started: None,
            demand: None,
            is_urgent: false,
            control,
        }
    }

    /// Starts at `start`, or else at the rate that suits `format`, and lets the rate rise from there
    /// even if nobody reports. Call it before the first frame.
    pub fn suit(&mut self, format: VideoFormat, start: Option<Rate>) {
        let suited = format.suited_rate();
        self.control.probe(start.unwrap_or(suited), suited.scaled(UNHEARD_RISE));
        self.gop_rate = self.control.rate();
    }

    /// What the next frame may spend.
    pub fn budget(&self, now: Time) -> Budget {
        Budget {
            rate: self.control.allowed_rate(),
            backlog: self.backlog,
            share: self.control.share(now),
            least: self.control.limits().least,
            overhead: self.overhead,
        }
    }

    /// Tells the routers, from the next packet on, what the present scene needs.
    pub fn restate(&mut self, now: Time, demand: Demand) {
        let known = self.demand.replace(demand).map_or(demand.rate, |old| old.rate);
        // At the rate of a still scene, the next packet's turn can be a fifth of a second away.
        self.is_urgent |= self.control.is_advised(now) && demand.rate > known.scaled(URGENT);
        self.control.restate(demand);
    }

    /// Takes a UDP payload, and returns whether it was a notice with the right token.
    pub fn handle_notice(&mut self, now: Time, bytes: &[u8]) -> bool {
        let old = self.pace(now);
        let is_notice = self.control.handle_notice(now, bytes);
        self.pacer.change_rate(now, old, self.pace(now));
        is_notice
    }

    /// The rate at which packets leave. A grant holds at once: packets that wait here are not lost.
    fn pace(&self, now: Time) -> Rate {
        let rate = self.control.allowed_rate();
        let is_opening = self.started.is_none_or(|started| now - started < OPENING);
        match is_opening && !self.control.is_advised(now) {
            true => rate.min(SMALL_RATE.max(self.control.limits().least)).scaled(HASTE),
            false => rate.scaled(HASTE),
        }
    }

    /// The bit rate to set the encoder to.
    pub fn target(&self) -> Rate {
        self.gop_rate.scaled(self.gain)
    }

    /// Whether the encoder has so overrun its targets that the next frame should be left out.
    pub fn is_behind(&self) -> bool {
        Rate::of(self.backlog, LONGEST_BACKLOG) > self.control.rate()
    }

    /// Queues the NAL units, without start codes, of the frame that is shown at `time`.
    pub fn push_frame<'a>(&mut self, time: Duration, units: impl IntoIterator<Item = &'a [u8]>) {
        let ticks = (time.as_secs_f64() * f64::from(CLOCK)).round() as u64;
        let timestamp = self.first_timestamp.wrapping_add(ticks as u32);
        let mut payloads = units.into_iter().flat_map(rtp::payloads).peekable();
        while let Some(payload) = payloads.next() {
            self.backlog += (self.overhead + payload.len()) as u64;
            self.in_gop += (self.overhead + payload.len()) as u64;
            self.queue.push_back(Queued { timestamp, is_last: payloads.peek().is_none(), payload });
        }
    }

    /// Ends a group of pictures that lasted `length` and had the quality `psnr`, and returns its
    /// figures. [`Self::target`] then gives the target for the next group.
    pub fn end_gop(&mut self, now: Time, length: Duration, psnr: Psnr) -> Gop {
        let gop = Gop { rate: Rate::of(std::mem::take(&mut self.in_gop), length), psnr };
        let error = (self.gop_rate.0 as f64 / gop.rate.0.max(1) as f64).clamp(0.5, 2.0);
        self.gain = (self.gain * error.powf(LEARNING)).clamp(LEAST_GAIN, MOST_GAIN);
        let rate = self.control.next_gop(now, gop);
        self.demand.into_iter().for_each(|demand| self.control.restate(demand));
        // The backlog is worked off over the next two GOPs.
        self.gop_rate = (rate - Rate::of(self.backlog, 2 * length)).max(rate.scaled(0.5));
        gop
    }

    /// Takes a UDP payload that came to the RTCP port, and heeds any loss that it reports.
    pub fn handle_rtcp(&mut self, now: Time, bytes: &[u8]) {
        if let Some(loss) = rtp::reported_loss(bytes, self.header.ssrc) {
            self.control.handle_loss(now, loss);
        }
    }

    /// When the next packet is due, if any waits.
    pub fn poll_timeout(&self) -> Option<Time> {
        (!self.queue.is_empty()).then_some(if self.is_urgent { Time::ZERO } else { self.pacer.due })
    }

    /// The next RTP packet, if it is due.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Vec<u8>> {
        let Queued { timestamp, is_last, payload } =
            self.queue.pop_front_if(|_| self.is_urgent || self.pacer.due <= now)?;
        (self.started, self.is_urgent) = (self.started.or(Some(now)), false);
        self.pacer.send(now, self.pace(now), self.overhead + payload.len());
        self.backlog -= (self.overhead + payload.len()) as u64;
        let statement = Some((self.extension_id, self.control.statement()));
        let sequence = self.header.sequence.wrapping_add(1);
        self.header = Header { sequence, timestamp, is_last, statement, ..self.header };
        let flags = if self.demand.is_some_and(|it| it.is_least) { LEAST } else { 0 };
        Some(self.header.encode_with_flags(flags, &payload))
    }

    /// The RTCP packet that ends the stream.
    pub fn goodbye(&self) -> Vec<u8> {
        rtp::goodbye(self.header.ssrc)
    }
}
