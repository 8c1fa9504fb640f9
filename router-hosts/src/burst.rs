//! Sending many datagrams of one size with one call.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Fewer datagrams than this are sent one by one. At ordinary rates, a router on the same machine
/// then sees each packet by itself.
pub(crate) const LEAST: usize = 8;

/// Sends `datagrams` of one size as a single buffer, which the kernel or the NIC cuts apart (UDP
/// segmentation offload). This fails on kernels and devices that cannot do so.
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
