//! Video packets as fast as a socket takes them, and a relay for them in userspace.

use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;

use anyhow::Result;
use nix::sys::socket::{self, MsgFlags, MultiHeaders, SockaddrIn, sockopt};
use router_protocols::frame::UDP_OVERHEAD;
use socket2::SockRef;

use crate::Bench;

/// The UDP port that the video is sent to.
pub const PORT: u16 = 5004;
const PACKETS_PER_FRAME: u32 = 8;
/// The most packets that the relay takes at once.
const BATCH: usize = 64;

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
    /// Whether every second video frame is a referenced one, and so in the base layer. Otherwise no
    /// frame after the first packet is referenced.
    pub has_base: bool,
}

impl Pattern {
    /// Writes the RTP and H.264 headers into `packet` that the packet with this `number` has in its
    /// stream.
    ///
    /// Number 0 starts a key frame, by which a router knows the codec at once.
    pub fn write(&self, number: u32, packet: &mut [u8]) {
        let frame = number / PACKETS_PER_FRAME;
        packet[..4].copy_from_slice(&(0x8060_0000 | number & 0xffff).to_be_bytes());
        packet[4..8].copy_from_slice(&frame.to_be_bytes());
        let slice = match number {
            0 => [0x65, 0x88],
            _ if self.has_base && frame.is_multiple_of(2) => [0x41, 0],
            _ => [0x01, 0],
        };
        packet[12..14].copy_from_slice(&slice);
    }
}

/// Has the kernel cut what `socket` sends into datagrams of this `size`, as late as it can.
pub fn bundle_by(socket: &UdpSocket, size: usize) -> Result<()> {
    Ok(socket::setsockopt(socket, sockopt::UdpGsoSegment, &(size as i32))?)
}

/// Sends patterns from one node.
pub struct Generator {
    socket: UdpSocket,
    number: u32,
}

impl Generator {
    /// A generator that sends from `node`.
    pub fn new(bench: &Bench, node: &str) -> Result<Self> {
        Ok(Self { socket: bench.sender(node, 8)?, number: 0 })
    }

    /// Sends a burst to each stream, `rounds` times over, and calls `after` after each burst.
    pub fn send(
        &mut self,
        pattern: Pattern,
        rounds: usize,
        mut after: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        let size = pattern.size - UDP_OVERHEAD;
        bundle_by(&self.socket, size)?;
        let mut burst = vec![0; size * pattern.burst];
        for _ in 0..rounds {
            for packet in burst.chunks_mut(size) {
                pattern.write(self.number, packet);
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
