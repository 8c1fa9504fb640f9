//! Video packets as fast as a socket takes them, and a relay for them in userspace.

use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;

use anyhow::Result;
use nix::sys::socket::{self, MsgFlags, MultiHeaders, SockaddrIn, sockopt};
use router_common::wire::mpegts::{PACKET, Standard};
use router_protocols::frame::UDP_OVERHEAD;
use router_sim::mpegts::{Muxer, Picture, PictureKind, TsPacket};
use socket2::SockRef;

use crate::Bench;

/// The UDP port that the video is sent to.
pub const PORT: u16 = 5004;
const PACKETS_PER_FRAME: u32 = 8;
/// The length of an Ethernet frame with seven TS packets.
pub const MULTIPLEX_SIZE: usize = UDP_OVERHEAD + 7 * PACKET;
/// The part of the datagrams of MPEG-TS that is left where only the base layer passes.
pub const MULTIPLEX_BASE: f64 = 9.0 / 14.0;
/// The most packets that the relay takes at once.
const BATCH: usize = 64;

/// The kind of H.264 that a [`Generator`] sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// RTP in which every second frame is referenced, and so in the base layer. Each frame is one slice, in
    /// fragments.
    Layered,
    /// The same, but no frame after the first is referenced.
    Unreferenced,
    /// Like [`Self::Layered`], but with a whole slice in each packet.
    Slices,
    /// MPEG-TS in which every second picture is referenced. Its frames have [`MULTIPLEX_SIZE`].
    Multiplex,
}

/// The traffic that a [`Generator`] sends.
#[derive(Clone, Copy, Debug)]
pub struct Pattern {
    /// The group of the first stream.
    pub group: Ipv4Addr,
    /// The number of streams. They go to consecutive groups, and take turns to send a burst each.
    pub streams: u32,
    /// The length of each Ethernet frame.
    pub size: usize,
    /// How many packets reach the router together, as they do from a busy NIC.
    pub burst: usize,
    /// What the packets hold.
    pub content: Content,
}

impl Pattern {
    /// Writes the RTP and H.264 headers into `packet` that the packet with this `number` has in its
    /// stream.
    ///
    /// Number 0 starts a key frame, by which a router knows the codec at once.
    pub fn write(&self, number: u32, packet: &mut [u8]) {
        const FRAGMENT: u8 = 28;
        let (frame, index) = (number / PACKETS_PER_FRAME, number % PACKETS_PER_FRAME);
        let (is_first, is_last) = (index == 0, index == PACKETS_PER_FRAME - 1);
        packet[..2].copy_from_slice(&[0x80, u8::from(is_last) << 7 | 96]);
        packet[2..4].copy_from_slice(&(number as u16).to_be_bytes());
        packet[4..8].copy_from_slice(&frame.to_be_bytes());
        // The NAL unit's header, and the start of the header of a picture's first slice.
        let [unit, slice] = match frame {
            0 => [0x65, 0x88],
            _ if self.content != Content::Unreferenced && frame.is_multiple_of(2) => [0x41, 0x9a],
            _ => [0x01, 0x9e],
        };
        let position = u8::from(is_first) << 7 | u8::from(is_last) << 6;
        packet[12..15].copy_from_slice(&match self.content {
            Content::Slices => [unit, if is_first { slice } else { 0 }, 0],
            _ => [unit & 0x60 | FRAGMENT, position | unit & 0x1f, slice],
        });
    }
}

/// A GOP of H.264 in which every second picture is unreferenced. It can be repeated without a jump of any
/// continuity counter.
///
/// Each picture takes seven datagrams, with a PCR and three TS packets of sound or tables among them. So
/// where unreferenced pictures are thinned, two of their datagrams are shortened, and five dropped.
fn multiplex() -> Vec<u8> {
    const VIDEO: u16 = 0x100;
    let (mut muxer, mut packets) = (Muxer::default(), Vec::<TsPacket>::new());
    let kinds = [PictureKind::Unreferenced, PictureKind::Referenced].into_iter().cycle();
    for kind in [PictureKind::Key].into_iter().chain(kinds).take(32) {
        let picture = Picture { pcr_in: Some(0), ..Picture::new(Standard::H264, kind, 46) };
        let video = muxer.picture(VIDEO, picture);
        packets.extend(muxer.tables(&[(VIDEO, Standard::H264)]).iter().chain(&video[..22]));
        packets.extend([muxer.sound(VIDEO + 1)].iter().chain(&video[22..]));
    }
    packets.into_flattened()
}

/// Has the kernel cut what `socket` sends into datagrams of this `size`, as late as it can. Zero
/// turns that off.
pub fn bundle_by(socket: &UdpSocket, size: usize) -> Result<()> {
    Ok(socket::setsockopt(socket, sockopt::UdpGsoSegment, &(size as i32))?)
}

/// Sends patterns from one node.
pub struct Generator {
    socket: UdpSocket,
    number: u32,
    /// The loop of MPEG-TS that is sent over and over.
    multiplex: Vec<u8>,
}

impl Generator {
    /// A generator that sends from `node`.
    pub fn new(bench: &Bench, node: &str) -> Result<Self> {
        Ok(Self { socket: bench.sender(node, 8)?, number: 0, multiplex: multiplex() })
    }

    /// Sends a burst to each stream, `rounds` times over, and calls `after` after each burst.
    pub fn send(
        &mut self,
        pattern: Pattern,
        rounds: usize,
        mut after: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        let size = pattern.size - UDP_OVERHEAD;
        bundle_by(&self.socket, if pattern.burst == 1 { 0 } else { size })?;
        let mut burst = vec![0; size * pattern.burst];
        for _ in 0..rounds {
            for packet in burst.chunks_mut(size) {
                if pattern.content == Content::Multiplex {
                    let start = self.number as usize * size % self.multiplex.len();
                    packet.copy_from_slice(&self.multiplex[start..][..size]);
                } else {
                    pattern.write(self.number, packet);
                }
                self.number = self.number.wrapping_add(1);
            }
            for group in (pattern.group.to_bits()..).take(pattern.streams as usize) {
                self.socket.send_to(&burst, (Ipv4Addr::from_bits(group), PORT))?;
                after()?;
            }
        }
        Ok(())
    }
}

/// Copies one group to several interfaces, with `recvmmsg` and `sendmmsg`.
pub struct Relay {
    input: UdpSocket,
    outputs: Vec<UdpSocket>,
    buffers: Vec<[u8; 1500]>,
    read_headers: MultiHeaders<SockaddrIn>,
    write_headers: MultiHeaders<SockaddrIn>,
}

impl Relay {
    /// A relay on `node` that copies `group` to the interfaces with the addresses in `outputs`.
    pub fn new(bench: &Bench, node: &str, group: Ipv4Addr, outputs: &[Ipv4Addr]) -> Result<Self> {
        let group = SocketAddrV4::new(group, PORT);
        let output = |address: &Ipv4Addr| {
            let socket = bench.sender(node, 8)?;
            SockRef::from(&socket).set_multicast_if_v4(address)?;
            socket.connect(group)?;
            Ok(socket)
        };
        Ok(Self {
            input: bench.member(node, group, None)?,
            outputs: outputs.iter().map(output).collect::<Result<_>>()?,
            buffers: vec![[0; 1500]; BATCH],
            read_headers: MultiHeaders::preallocate(BATCH, None),
            write_headers: MultiHeaders::preallocate(BATCH, None),
        })
    }

    /// Copies one batch of the packets that have arrived to every output.
    pub fn pump(&mut self) -> Result<()> {
        let (reading, writing) = (&mut self.read_headers, &mut self.write_headers);
        let flags = MsgFlags::empty();
        let mut slices: Vec<_> = self.buffers.iter_mut().map(|it| [IoSliceMut::new(it)]).collect();
        let received = socket::recvmmsg(self.input.as_raw_fd(), reading, &mut slices, flags, None)?;
        let sizes: Vec<_> = received.map(|message| message.bytes).collect();
        let packets: Vec<_> =
            self.buffers.iter().zip(sizes).map(|(it, size)| [IoSlice::new(&it[..size])]).collect();
        for output in &self.outputs {
            socket::sendmmsg(output.as_raw_fd(), writing, &packets, [None; BATCH], [], flags)?;
        }
        Ok(())
    }
}
