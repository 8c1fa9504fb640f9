//! Sending and hearing control messages on each interface.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use libc::{
    BPF_ABS, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET,
    BPF_W,
};
use router_common::layered::SIGNALLING_PORT;
use router_common::maps::Slot;
use router_common::wire::{ETHERNET, VLAN_ID};
use socket2::{Domain, SockAddr, SockAddrStorage, SockFilter, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::topology::Devices;
use crate::netlink::Device;

const MAX_FRAME: u32 = 9216;
/// The most frames that wait for the controller. Each interface's reader waits its turn, so a flood
/// on one interface overflows only that interface's socket.
const BACKLOG: usize = 16;
/// The size of each socket's buffers. It has room for the reports of thousands of groups at once.
const BUFFER: usize = 2 << 20;

/// The control messages that have arrived, each as an Ethernet frame with the slot of its interface.
pub type Frames = mpsc::Receiver<(Slot, Vec<u8>)>;

/// The packet socket on one interface. Unlike an IP socket, it tells the ports of a bridge apart, and
/// can send from any address.
struct Tap {
    socket: Arc<AsyncFd<Socket>>,
    index: u32,
    /// How many bytes of an Ethernet header the device's frames lack: either all of them or zero.
    missing: usize,
    reader: AbortHandle,
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

/// All sockets by which the controller's messages come and go.
pub struct Sockets {
    taps: BTreeMap<Slot, Tap>,
    frames: mpsc::Sender<(Slot, Vec<u8>)>,
    /// The UDP socket that sends unicast messages over IPv4. Because it is bound to the signalling
    /// port, the kernel does not answer the requests that the taps read with "port unreachable".
    ipv4: Socket,
    /// The UDP socket that sends unicast messages over IPv6, unless the machine has no IPv6.
    ipv6: Option<Socket>,
}

impl Sockets {
    pub fn open() -> Result<(Self, Frames)> {
        let (sender, frames) = mpsc::channel(BACKLOG);
        let ipv4 = open_unicast(Ipv4Addr::UNSPECIFIED.into()).with_context(|| {
            format!("cannot bind UDP port {SIGNALLING_PORT}; stop the program that holds it")
        })?;
        let ipv6 = open_unicast(Ipv6Addr::UNSPECIFIED.into()).ok();
        Ok((Self { taps: BTreeMap::new(), frames: sender, ipv4, ipv6 }, frames))
    }

    /// Listens on `devices` and on no others. A device that has taken over the index of a `deleted`
    /// device gets a new socket.
    pub fn follow(&mut self, devices: &Devices, deleted: &BTreeSet<u32>) -> Result<()> {
        let is_current = |slot: &Slot, index| devices.get(slot).is_some_and(|it| it.index == index);
        self.taps.retain(|slot, tap| is_current(slot, tap.index) && !deleted.contains(&tap.index));
        for (&slot, device) in devices {
            if !self.taps.contains_key(&slot) {
                let tap = Tap::open(slot, device, self.frames.clone());
                self.taps.insert(
                    slot,
                    tap.with_context(|| format!("cannot listen on {}", device.name))?,
                );
            }
        }
        Ok(())
    }

    pub fn send_frame(&self, slot: Slot, frame: &[u8]) -> io::Result<()> {
        let (Some(tap), Some(&[.., high, low])) =
            (self.taps.get(&slot), frame.first_chunk::<ETHERNET>())
        else {
            return Ok(());
        };
        let address = link_address(tap.index, u16::from_be_bytes([high, low]));
        tap.socket.get_ref().send_to(&frame[tap.missing..], &address).map(drop)
    }

    pub fn send_unicast(&self, to: SocketAddr, payload: &[u8]) -> io::Result<()> {
        let socket = self.ipv6.as_ref().filter(|_| to.is_ipv6()).unwrap_or(&self.ipv4);
        socket.send_to(payload, &to.into()).map(drop)
    }
}

fn open_unicast(any: IpAddr) -> io::Result<Socket> {
    let address = SocketAddr::new(any, SIGNALLING_PORT);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if any.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.attach_filter(&[SockFilter::new(BPF_RET as u16, 0, 0, 0)])?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn link_address(index: u32, protocol: u16) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is an address type of this platform.
    let address = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    address.sll_family = libc::AF_PACKET as u16;
    address.sll_protocol = protocol.to_be();
    address.sll_ifindex = index as i32;
    // SAFETY: the storage holds an address of this family and size.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) }
}

fn set_option(socket: &Socket, level: i32, name: i32, value: i32) -> io::Result<()> {
    let (descriptor, size) = (std::os::fd::AsRawFd::as_raw_fd(socket), size_of::<i32>() as u32);
    // SAFETY: the value is as long as is said, and outlives the call.
    let status =
        unsafe { libc::setsockopt(descriptor, level, name, (&raw const value).cast(), size) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

impl Tap {
    fn open(
        slot: Slot,
        device: &Device,
        frames: mpsc::Sender<(Slot, Vec<u8>)>,
    ) -> io::Result<Self> {
        let missing = if device.is_bare() { ETHERNET } else { 0 };
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.attach_filter(&control_messages((ETHERNET - missing) as u32))?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
        for buffer in [libc::SO_RCVBUFFORCE, libc::SO_SNDBUFFORCE] {
            set_option(&socket, libc::SOL_SOCKET, buffer, BUFFER as i32)?;
        }
        // A bridge takes its ports' frames before any listener for one protocol sees them.
        socket.bind(&link_address(device.index, libc::ETH_P_ALL as u16))?;
        // SAFETY: the socket owns its descriptor, and is never replaced.
        let socket = Arc::new(unsafe { AsyncFd::register(socket) }.map_err(io::Error::from)?);
        let reader = tokio::spawn(listen(socket.clone(), slot, missing, frames)).abort_handle();
        Ok(Self { socket, index: device.index, missing, reader })
    }
}

/// A filter for IGMP, MLD and signalling that belong to no VLAN, so that data never wakes the controller.
/// The IP header starts at `ip`.
fn control_messages(ip: u32) -> [SockFilter; 25] {
    const ACCEPT: u8 = 23;
    const REFUSE: u8 = 24;
    const UNTAGGED: u8 = 4;
    const IPV6: u8 = 12;
    const IPV6_UDP: u8 = 21;
    const NEXT: u8 = 0;
    let step = |code: u32, operand: u32| (code, NEXT, NEXT, operand);
    let about = |what: i32| step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + what) as u32);
    let byte = |offset: u32| step(BPF_LD | BPF_B | BPF_ABS, ip + offset);
    let if_equal = |value: i32, yes, no| (BPF_JMP | BPF_JEQ, yes, no, value as u32);
    let steps = [
        about(libc::SKF_AD_VLAN_TAG_PRESENT),
        if_equal(0, UNTAGGED, NEXT),
        about(libc::SKF_AD_VLAN_TAG),
        (BPF_JMP | BPF_JSET, REFUSE, NEXT, VLAN_ID.into()),
        about(libc::SKF_AD_PROTOCOL),
        if_equal(libc::ETH_P_IP, NEXT, IPV6),
        byte(9),
        if_equal(libc::IPPROTO_IGMP, ACCEPT, NEXT),
        if_equal(libc::IPPROTO_UDP, NEXT, REFUSE),
        step(BPF_LDX | BPF_B | BPF_MSH, ip),
        step(BPF_LD | BPF_H | BPF_IND, ip + 2),
        if_equal(SIGNALLING_PORT.into(), ACCEPT, REFUSE),
        if_equal(libc::ETH_P_IPV6, NEXT, REFUSE),
        byte(6),
        if_equal(libc::IPPROTO_UDP, IPV6_UDP, NEXT),
        // MLD has a router alert, and a hop limit of 1.
        if_equal(libc::IPPROTO_HOPOPTS, NEXT, REFUSE),
        byte(7),
        if_equal(1, NEXT, REFUSE),
        byte(40),
        if_equal(libc::IPPROTO_ICMPV6, NEXT, REFUSE),
        step(BPF_RET, MAX_FRAME),
        step(BPF_LD | BPF_H | BPF_ABS, ip + 42),
        if_equal(SIGNALLING_PORT.into(), ACCEPT, REFUSE),
        step(BPF_RET, MAX_FRAME),
        step(BPF_RET, 0),
    ];
    std::array::from_fn(|index| {
        let (code, yes, no, operand) = steps[index];
        let distance = |target: u8| target.saturating_sub(index as u8 + 1);
        SockFilter::new(code as u16, distance(yes), distance(no), operand)
    })
}

/// Passes on each frame that `tap` receives. If the device has no Ethernet header, `missing` bytes are
/// put in front to make one.
async fn listen(
    tap: Arc<AsyncFd<Socket>>,
    slot: Slot,
    missing: usize,
    frames: mpsc::Sender<(Slot, Vec<u8>)>,
) {
    let mut buffer = vec![0; MAX_FRAME as usize];
    loop {
        // A device that goes down gives one error, and frames again once it is up.
        let read =
            tap.async_io(Interest::READABLE, |mut socket| socket.read(&mut buffer[missing..]));
        let Ok(size) = read.await else { continue };
        if missing != 0 {
            let protocol =
                if buffer[ETHERNET] >> 4 == 6 { libc::ETH_P_IPV6 } else { libc::ETH_P_IP };
            buffer[ETHERNET - 2..ETHERNET].copy_from_slice(&(protocol as u16).to_be_bytes());
        }
        if frames.send((slot, buffer[..missing + size].to_vec())).await.is_err() {
            return;
        }
    }
}
