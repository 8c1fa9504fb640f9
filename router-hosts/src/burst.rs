//! Sending many datagrams of one size with one call.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Fewer are sent one by one. So at ordinary rates, a router on the same machine sees each by itself.
pub(crate) const LEAST: usize = 8;

/// Has the kernel or the NIC cut `datagrams` apart. Not every kernel and device can.
pub(crate) async fn send(
    socket: &UdpSocket,
    to: SocketAddr,
    datagrams: &[Vec<u8>],
) -> io::Result<()> {
    let size = datagrams.first().map_or(0, Vec::len) as u16;
    let parts: Vec<_> = datagrams.iter().map(|it| IoSlice::new(it)).collect();
    let send = || {
        let (control, to) = ([ControlMessage::UdpGsoSegments(&size)], SockaddrStorage::from(to));
        Ok(sendmsg(socket.as_raw_fd(), &parts, &control, MsgFlags::empty(), Some(&to)).map(drop)?)
    };
    socket.async_io(Interest::WRITABLE, send).await
}
