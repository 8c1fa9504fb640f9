//! Sending and hearing control messages on each interface.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use router_common::layered::SIGNALLING_PORT;
use router_common::maps::Slot;
use router_common::wire::ETHERNET;
use socket2::{Domain, SockAddr, SockAddrStorage, SockFilter, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::control_filter::{MAX_FRAME, Vantage, control_messages};
use super::topology::Devices;
use crate::config::Forwarding;
use crate::netlink::Device;

/// The most frames that wait for the controller. Each interface's reader waits its turn, so a flood
/// on one interface overflows only that interface's socket.
const BACKLOG: usize = 16;
/// The size of each socket's buffers. It has room for the reports of thousands of groups at once.
const BUFFER: usize = 2 << 20;

/// The control messages that have arrived, each as an Ethernet frame with the slot of its interface.
pub type Frames = mpsc::Receiver<(Slot, Vec<u8>)>;

/// The packet sockets on one interface. Unlike IP sockets, they tell the ports of a bridge apart, and
/// can send from any address.
struct Tap {
    /// One socket for all protocols, or one for each version of IP.
    sockets: Vec<Arc<AsyncFd<Socket>>>,
    index: u32,
    vantage: Vantage,
    /// How many bytes of an Ethernet header the device's frames lack: either all of them or zero.
    missing: usize,
    /// The tasks that read the sockets, which end when this is dropped.
    _readers: JoinSet<()>,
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
    pub fn follow(
        &mut self,
        devices: &Devices,
        deleted: &BTreeSet<u32>,
        forwarding: Forwarding,
    ) -> Result<()> {
        let is_current = |slot: &Slot, index| devices.get(slot).is_some_and(|it| it.index == index);
        self.taps.retain(|slot, tap| is_current(slot, tap.index) && !deleted.contains(&tap.index));
        for (&slot, device) in devices {
            // Behind TC, the packets that TC forwards are spared the filter.
            let is_spared = forwarding == Forwarding::Tc && !device.has_master;
            let vantage = if is_spared { Vantage::BehindTc } else { Vantage::BeforeTc };
            if self.taps.get(&slot).is_none_or(|it| it.vantage != vantage) {
                let tap = Tap::open(slot, device, vantage, &self.frames);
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
        tap.sockets[0].get_ref().send_to(&frame[tap.missing..], &address).map(drop)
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
    socket.attach_filter(&[SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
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
        vantage: Vantage,
        frames: &mpsc::Sender<(Slot, Vec<u8>)>,
    ) -> io::Result<Self> {
        let missing = if device.is_bare() { ETHERNET } else { 0 };
        let filter = control_messages((ETHERNET - missing) as u32, device.index, vantage);
        let protocols: &[i32] = match vantage {
            Vantage::BeforeTc => &[libc::ETH_P_ALL],
            Vantage::BehindTc => &[libc::ETH_P_IP, libc::ETH_P_IPV6],
        };
        let (mut sockets, mut readers) = (Vec::new(), JoinSet::new());
        for &protocol in protocols {
            let socket = Arc::new(open_packet_socket(device.index, protocol as u16, &filter)?);
            readers.spawn(listen(socket.clone(), slot, missing, frames.clone()));
            sockets.push(socket);
        }
        Ok(Self { sockets, index: device.index, vantage, missing, _readers: readers })
    }
}

fn open_packet_socket(
    index: u32,
    protocol: u16,
    filter: &[SockFilter],
) -> io::Result<AsyncFd<Socket>> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    socket.attach_filter(filter)?;
    set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
    for buffer in [libc::SO_RCVBUFFORCE, libc::SO_SNDBUFFORCE] {
        set_option(&socket, libc::SOL_SOCKET, buffer, BUFFER as i32)?;
    }
    socket.bind(&link_address(index, protocol))?;
    // SAFETY: the socket owns its descriptor, and is never replaced.
    Ok(unsafe { AsyncFd::register(socket) }?)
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
