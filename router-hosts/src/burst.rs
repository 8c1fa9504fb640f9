//! Sending many datagrams of one size with one call.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::socket::is_loss;

/// Fewer datagrams than this are sent one by one. At ordinary rates, a router on the same machine
/// then sees each packet by itself.
const LEAST: usize = 8;
/// The most datagrams in one call. At any usual MTU they then stay within the 64 KiB of an IP packet.
pub(crate) const MOST: usize = 32;

/// Sends runs of datagrams with one call each, until that first fails.
#[derive(Debug, Default)]
pub(crate) struct Bundler {
    has_failed: bool,
}

impl Bundler {
    /// Sends up to [`MOST`] `datagrams` of one size, and returns whether it has. If not, the caller has
    /// to send them one by one.
    pub(crate) async fn send(
        &mut self,
        socket: &UdpSocket,
        to: SocketAddr,
        datagrams: &[Vec<u8>],
    ) -> bool {
        if self.has_failed || datagrams.len() < LEAST {
            return false;
        }
        self.has_failed = segment(socket, to, datagrams).await.is_err_and(|error| !is_loss(&error));
        !self.has_failed
    }
}

/// Sends `datagrams` of one size as a single buffer, which the kernel or the NIC cuts apart (UDP
/// segmentation offload). This fails on kernels and devices that cannot do so.
async fn segment(socket: &UdpSocket, to: SocketAddr, datagrams: &[Vec<u8>]) -> io::Result<()> {
    let size = datagrams.first().map_or(0, Vec::len) as u16;
    let parts: Vec<_> = datagrams.iter().map(|it| IoSlice::new(it)).collect();
    let send = || {
        let (control, to) = ([ControlMessage::UdpGsoSegments(&size)], SockaddrStorage::from(to));
        Ok(sendmsg(socket.as_raw_fd(), &parts, &control, MsgFlags::empty(), Some(&to)).map(drop)?)
    };
    socket.async_io(Interest::WRITABLE, send).await
}
