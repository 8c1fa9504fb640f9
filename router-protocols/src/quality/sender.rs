//! A video server without its encoder. It paces each frame's packets, and finds the encoder's
//! target for each group of pictures (GOP).

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use router_common::units::{Rate, Time};

use super::message::Psnr;
use super::rate_control::{Gop, RateControl};
use super::rtp::{self, CLOCK, HEADER, Header};
use crate::frame::udp_overhead;
use crate::pacer::Pacer;

/// Packets leave faster than the rate by this factor, so that a key frame does not delay the next
/// GOP.
const HASTE: f64 = 1.05;
/// While the queued packets would take longer than this to send, frames should be left out.
const LONGEST_BACKLOG: Duration = Duration::from_secs(1);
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
    /// Decides the rate of each group of pictures.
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
    budget: Rate,
    /// The factor that turns the budget into the encoder's target.
    gain: f64,
    pacer: Pacer,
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
            budget: control.rate(),
            gain: FIRST_GAIN,
            pacer: Pacer::default(),
            control,
        }
    }

    /// The bit rate to set the encoder to.
    pub fn target(&self) -> Rate {
        self.budget.scaled(self.gain)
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
        let error = (self.budget.0 as f64 / gop.rate.0.max(1) as f64).clamp(0.5, 2.0);
        self.gain = (self.gain * error.powf(LEARNING)).clamp(LEAST_GAIN, MOST_GAIN);
        let rate = self.control.next_gop(now, gop);
        // The backlog is worked off over the next two GOPs.
        self.budget = (rate - Rate::of(self.backlog, 2 * length)).max(rate.scaled(0.5));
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
        (!self.queue.is_empty()).then_some(self.pacer.due)
    }

    /// The next RTP packet, if it is due.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Vec<u8>> {
        let Queued { timestamp, is_last, payload } =
            self.queue.pop_front_if(|_| self.pacer.due <= now)?;
        let statement = self.control.statement();
        // A lower grant holds at once: packets that wait here are not lost.
        let pace = self.control.rate().min(statement.allowed).scaled(HASTE);
        self.pacer.send(now, pace, self.overhead + payload.len());
        self.backlog -= (self.overhead + payload.len()) as u64;
        let statement = Some((self.extension_id, statement));
        let sequence = self.header.sequence.wrapping_add(1);
        self.header = Header { sequence, timestamp, is_last, statement, ..self.header };
        Some(self.header.encode(&payload))
    }

    /// The RTCP packet that ends the stream.
    pub fn goodbye(&self) -> Vec<u8> {
        rtp::goodbye(self.header.ssrc)
    }
}
