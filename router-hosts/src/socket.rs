//! UDP sockets for a group.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use router_common::repair::Tsi;
use router_protocols::frame::{DEFAULT_TTL, unspecified};
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};
use tokio::net::UdpSocket;

const RECEIVE_BUFFER: usize = 4 << 20;
/// How many free ports are tried in the search for an even one with a free port above it.
const PAIR_ATTEMPTS: usize = 200;

/// A group, and how this host reaches it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Endpoint {
    /// The group's address and port. For [`video`](crate::video), the address may be that of a
    /// single host.
    pub group: SocketAddr,
    /// The address of the interface to use; by default, the one that the routes choose.
    pub interface: Option<IpAddr>,
    /// For a receiver: the only sender to listen to, if it is to be only one.
    pub source: Option<IpAddr>,
    /// For a sender: the time to live of its packets, which is one more than the routers that they
    /// may cross.
    pub ttl: u8,
}

/// The two sockets of an RTP sender: RTP on an even port, and RTCP on the port above.
pub(crate) struct RtpSockets {
    pub(crate) rtp: UdpSocket,
    pub(crate) rtcp: UdpSocket,
}

/// A socket could not be set up or used.
#[derive(Debug, thiserror::Error)]
#[error("cannot {verb} {group}{}", cure(.source))]
pub struct SocketError {
    verb: &'static str,
    group: SocketAddr,
    source: io::Error,
}

/// What the user can do about `error`, as a clause to append to its message.
fn cure(error: &io::Error) -> &'static str {
    let has_no_route = "; add a route for the group, or name an interface by its address";
    match error.kind() {
        io::ErrorKind::NetworkUnreachable => has_no_route,
        _ if error.raw_os_error() == Some(libc::ENODEV) => has_no_route,
        io::ErrorKind::AddrNotAvailable => "; name the interface by one of this host's addresses",
        io::ErrorKind::AddrInUse => "; stop the program that holds the port, or use another",
        io::ErrorKind::PermissionDenied => "; use a port above 1023",
        _ => "",
    }
}

impl Endpoint {
    /// The endpoint for `group` on the interface that the routes choose, for any source.
    pub fn new(group: SocketAddr) -> Self {
        Self { group, interface: None, source: None, ttl: DEFAULT_TTL }
    }

    /// A function that turns an I/O error into "cannot `verb` GROUP".
    pub(crate) fn error(
        &self,
        verb: &'static str,
    ) -> impl FnOnce(io::Error) -> SocketError + use<> {
        let group = self.group;
        move |source| SocketError { verb, group, source }
    }

    fn local(&self) -> IpAddr {
        self.interface.unwrap_or(unspecified(self.group.ip()))
    }

    /// A socket that is bound to `local`, and sends to groups as this endpoint says.
    fn open(&self, local: SocketAddr, is_shared: bool) -> io::Result<Socket> {
        if [self.interface, self.source]
            .iter()
            .flatten()
            .any(|it| it.is_ipv6() != self.group.is_ipv6())
        {
            return Err(io::Error::other("it mixes IPv4 and IPv6; use addresses of one family"));
        }
        let socket = Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_address(is_shared)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        socket.bind(&local.into())?;
        if let IpAddr::V4(interface) = self.local() {
            socket.set_multicast_if_v4(&interface)?;
            socket.set_multicast_ttl_v4(self.ttl.into())?;
        } else {
            socket.set_multicast_if_v6(self.interface_index()?)?;
            socket.set_multicast_hops_v6(self.ttl.into())?;
        }
        Ok(socket)
    }

    /// The index of the chosen interface, or zero to leave the choice to the routes.
    fn interface_index(&self) -> io::Result<u32> {
        let Some(address) = self.interface else { return Ok(0) };
        let found = if_addrs::get_if_addrs()?.into_iter().find(|it| it.ip() == address);
        found.and_then(|it| it.index).ok_or(io::ErrorKind::AddrNotAvailable.into())
    }

    /// This host's address on the way to the group.
    pub(crate) fn own_address(&self) -> io::Result<IpAddr> {
        // Connecting makes the kernel choose the address, and sends nothing.
        let probe = self.open(SocketAddr::new(self.local(), 0), false)?;
        probe.connect(&self.group.into())?;
        Ok(probe.local_addr()?.as_socket().map_or(self.local(), |local| local.ip()))
    }

    /// A socket that sends from the group's own port, and the address that it sends from.
    pub(crate) fn sender(&self) -> io::Result<(UdpSocket, IpAddr)> {
        let address = self.own_address()?;
        let socket = self.open(SocketAddr::new(address, self.group.port()), true)?;
        Ok((UdpSocket::from_std(socket.into())?, address))
    }

    /// A socket that sends from `port`, and shares it with no other.
    pub(crate) fn exclusive_sender(&self, port: u16) -> io::Result<UdpSocket> {
        UdpSocket::from_std(self.open(SocketAddr::new(self.local(), port), false)?.into())
    }

    /// Sockets that send from a free even port and from the port above it, for RTP and RTCP.
    pub(crate) fn sender_pair(&self) -> io::Result<RtpSockets> {
        for _ in 0..PAIR_ATTEMPTS {
            let rtp = self.exclusive_sender(0)?;
            let port = rtp.local_addr()?.port();
            if port % 2 == 0
                && let Ok(rtcp) = self.exclusive_sender(port + 1)
            {
                return Ok(RtpSockets { rtp, rtcp });
            }
        }
        Err(io::ErrorKind::AddrInUse.into())
    }

    /// A socket that has joined the group, and receives what is sent to `port` of it.
    pub(crate) fn member(&self, port: u16) -> io::Result<UdpSocket> {
        let socket = self.open(SocketAddr::new(self.group.ip(), port), true)?;
        match (self.group.ip(), self.source, self.local()) {
            (group, ..) if !group.is_multicast() => {}
            (IpAddr::V4(group), Some(IpAddr::V4(source)), IpAddr::V4(local)) => {
                socket.join_ssm_v4(&source, &group, &local)?;
            }
            (IpAddr::V4(group), _, IpAddr::V4(local)) => {
                socket.join_multicast_v4(&group, &local)?;
            }
            (IpAddr::V6(group), None, _) => {
                socket.join_multicast_v6(&group, self.interface_index()?)?;
            }
            (group, source, local) => {
                join_source_v6(&socket, self.interface_index()?, group, source.unwrap_or(local))?;
            }
        }
        UdpSocket::from_std(socket.into())
    }

    /// A socket for unicast, from the interface's address.
    pub(crate) fn unicast(&self) -> io::Result<UdpSocket> {
        self.exclusive_sender(0)
    }
}

/// Joins an IPv6 group for one source only. socket2 offers such a join for IPv4 alone.
fn join_source_v6(
    socket: &Socket,
    interface: u32,
    group: IpAddr,
    source: IpAddr,
) -> io::Result<()> {
    #[repr(C)]
    struct GroupSourceRequest {
        interface: u32,
        group: SockAddrStorage,
        source: SockAddrStorage,
    }
    let stored = |address| SockAddr::from(SocketAddr::new(address, 0)).as_storage();
    let request = GroupSourceRequest { interface, group: stored(group), source: stored(source) };
    let (value, size) = ((&raw const request).cast(), size_of_val(&request) as libc::socklen_t);
    // SAFETY: the request has the layout that this option reads, and outlives the call.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_IPV6,
            libc::MCAST_JOIN_SOURCE_GROUP,
            value,
            size,
        )
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Whether a failed send is no worse than a packet lost on the way: a queue was full, or a firewall
/// dropped the packet.
pub(crate) fn is_loss(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENOBUFS)
        || matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::WouldBlock)
}

/// A random identifier for a new PGM session.
pub(crate) fn random_tsi() -> Tsi {
    Tsi { id: std::array::from_fn(|_| fastrand::u8(..)), port: fastrand::u16(1..) }
}

/// A number that no other host can guess.
pub(crate) fn random_id() -> u64 {
    getrandom::u64().unwrap_or_else(|_| fastrand::u64(..))
}
