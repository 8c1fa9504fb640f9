//! RIST on a [`Tree`]: stock senders and receivers, and counts of what crossed the wires.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};

use crate::pgm::{self, Traffic, Tree};
use crate::{Process, Weir, Wire, wait_until};

/// The group and the port of the data.
pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 3, 3, 3), 5004);
/// The table of a config that has weir assist [`GROUP`].
pub const TABLE: &str = "[[reliable]]\ngroup = '239.3.3.3'\nport = 5004\nprotocol = 'rist'";
/// Where on the source the sender takes MPEG-TS in UDP.
pub const INPUT: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 6000);
/// Where on its host each receiver hands the stream on.
const OUTPUT: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::LOCALHOST, 7000);
/// The settings with which GStreamer's receiver does not ask for packets that only wait in a long queue.
pub const PATIENCE: &str = "reorder-section=500 receiver-buffer=2000";

/// A stock implementation of RIST.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    /// GStreamer's `ristsink` and `ristsrc`, which multicast their NACKs.
    GStreamer,
    /// The same, with the settings [`PATIENCE`].
    PatientGStreamer,
    /// librist's `ristsender` and `ristreceiver`, which unicast theirs.
    Librist,
}

impl Peer {
    fn command(self, tree: &Tree, node: &str, words: &str) -> Command {
        let program = if self == Self::Librist { "env" } else { "gst-launch-1.0" };
        tree.bench.command_line(node, Path::new(program), words)
    }

    /// Starts the sender, and waits until it listens on [`INPUT`]. That of librist sends with TTL 1.
    pub fn send(self, tree: &Tree) -> Result<Process> {
        let (address, port) = (GROUP.ip(), GROUP.port());
        let words = match self {
            Self::GStreamer | Self::PatientGStreamer => format!(
                "udpsrc address={} port={} caps=video/mpegts,systemstream=true,packetsize=188 ! rtpmp2tpay \
                 ! ristsink address={address} port={port} multicast-ttl=8",
                INPUT.ip(),
                INPUT.port()
            ),
            Self::Librist => {
                format!("ristsender -p 0 -i udp://@{INPUT} -o rist://{GROUP}?miface=eth0")
            }
        };
        let sender = Process::start(&mut self.command(tree, "source", &words))?;
        wait_until("the sender", || {
            Ok(tree.bench.run("source", "ss -lnu")?.contains(&INPUT.to_string()))
        })?;
        Ok(sender)
    }

    /// Starts this many receivers on `each` branch, and waits until they have joined. Each has a host of its
    /// own, as librist's source tells them apart by their addresses.
    pub fn receive(self, tree: &Tree, routers: &[Weir<'_>], each: u8) -> Result<Vec<Receiver>> {
        let start = |leaf: usize, index: u8| {
            let node = if index == 0 { format!("leaf{leaf}") } else { tree.add_host(leaf, index)? };
            let socket = tree.bench.enter(&node, || Ok(UdpSocket::bind(OUTPUT)?))?;
            socket.set_nonblocking(true)?;
            setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
            let words = match self {
                Self::GStreamer | Self::PatientGStreamer => format!(
                    "ristsrc address={} port={} multicast-ttl=8 {} ! rtpmp2tdepay ! udpsink host={} port={} sync=false",
                    GROUP.ip(),
                    GROUP.port(),
                    if self == Self::GStreamer { "" } else { PATIENCE },
                    OUTPUT.ip(),
                    OUTPUT.port()
                ),
                Self::Librist => {
                    format!("ristreceiver -p 0 -i rist://@{GROUP}?miface=eth0 -o udp://{OUTPUT}")
                }
            };
            let process = Process::start(&mut self.command(tree, &node, &words))?;
            Ok((node, Receiver { _process: process, socket, stream: Vec::new() }))
        };
        let places =
            (0..tree.branches.len()).flat_map(|leaf| (0..each).map(move |index| (leaf, index)));
        let (nodes, receivers): (Vec<_>, _) =
            places.map(|(leaf, index)| start(leaf, index)).collect::<Result<_>>()?;
        // Each receiver has a socket for RTP and one for RTCP.
        tree.wait_for_members(*GROUP.ip(), routers, &nodes, 2)?;
        Ok(receivers)
    }
}

/// Has the source's packets leave with a TTL that crosses a router, as the manual says.
pub fn raise_ttl(tree: &Tree) -> Result<()> {
    tree.bench.filter("source", "output", &format!("ip daddr {} ip ttl set 8", GROUP.ip()))
}

/// A stock receiver, and what it has delivered.
pub struct Receiver {
    _process: Process,
    socket: UdpSocket,
    stream: Vec<u8>,
}

impl Receiver {
    /// All that the receiver has delivered so far.
    pub fn stream(&mut self) -> &[u8] {
        let mut datagram = [0; 2048];
        while let Ok(size) = self.socket.recv(&mut datagram) {
            self.stream.extend(&datagram[..size]);
        }
        &self.stream
    }
}

/// What a frame of RIST holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// The packet with this sequence number, as it is first sent.
    Original(u16),
    /// The same, as it is sent again.
    Retransmission(u16),
    /// RTCP that starts with a receiver report, and asks for these sequence numbers.
    Feedback(Vec<u16>),
}

impl Content {
    /// What `frame` holds; none if it is not RIST, or is a sender's report. This owes nothing to weir's parser.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let word = |bytes: &[u8], at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let mut rest = pgm::bytes(frame).filter(|it| it.len() >= 8 && it[0] >> 6 == 2)?;
        if word(frame, 36) == GROUP.port() {
            let kind = if rest.get(11)? & 1 == 0 { Self::Original } else { Self::Retransmission };
            return Some(kind(word(rest, 2)));
        }
        (rest[1] == 201).then_some(())?;
        let mut numbers = Vec::new();
        while rest.len() >= 4 {
            let (part, later) = rest.split_at_checked(4 + 4 * usize::from(word(rest, 2)))?;
            for entry in part.get(12..).unwrap_or_default().chunks(4) {
                let (first, more) = (word(entry, 0), word(entry, 2));
                let steps: Vec<u16> = match (part[0] & 0x1f, part[1], &part[8..12]) {
                    (1, 205, _) => (0..=16)
                        .filter(|step| (u32::from(more) << 1 | 1) >> step & 1 != 0)
                        .collect(),
                    (0, 204, b"RIST") => (0..=more).collect(),
                    _ => Vec::new(),
                };
                numbers.extend(steps.into_iter().map(|step| first.wrapping_add(step)));
            }
            rest = later;
        }
        Some(Self::Feedback(numbers))
    }
}

/// A rule for [`Wire::lose`] that loses data and retransmissions with this `probability`.
pub fn losing(seed: u64, probability: f64) -> impl FnMut(&[u8]) -> bool + Send + use<> {
    let mut random = fastrand::Rng::with_seed(seed);
    move |frame| {
        matches!(Content::of(frame), Some(Content::Original(_) | Content::Retransmission(_)))
            && random.f64() < probability
    }
}

/// Counts what `wire` has recorded. The NACKs are those that go towards the source.
pub fn traffic(wire: &Wire) -> Traffic {
    let mut traffic = Traffic::default();
    for crossing in wire.record() {
        match Content::of(&crossing.frame) {
            Some(Content::Retransmission(_)) => traffic.repairs += 1,
            Some(Content::Original(number)) if crossing.is_lost => {
                _ = traffic.lost.insert(number.into());
            }
            Some(Content::Feedback(numbers)) if !crossing.is_outward => {
                traffic.naks += numbers.len();
            }
            _ => {}
        }
    }
    traffic
}
