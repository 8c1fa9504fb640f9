//! The two sockets of a node: one hears the group, and the other does all the rest.

use std::net::{IpAddr, SocketAddr};

use tokio::net::UdpSocket;

use super::{Error, Group};
use crate::{Endpoint, burst};

const MAX_DATAGRAM: usize = 2048;
/// The most packets read from each socket before the timers get their turn.
const BURST: usize = 128;

#[derive(Debug)]
pub(super) struct Sockets {
    /// Receives what is sent to the group.
    group: UdpSocket,
    /// Receives unicast, and sends every packet.
    own: UdpSocket,
    bundler: burst::Bundler,
}

impl Sockets {
    pub(super) fn open(group: &Group, own: SocketAddr, ttl: u8) -> Result<Self, Error> {
        let endpoint =
            Endpoint { interface: Some(own.ip()), ttl, ..Endpoint::new(group.address()) };
        Ok(Self {
            bundler: burst::Bundler::default(),
            own: endpoint
                .exclusive_sender(own.port())
                .map_err(Endpoint::new(own).error("listen at"))?,
            group: endpoint.member(endpoint.group.port()).map_err(endpoint.error("join"))?,
        })
    }

    /// This host's address on the way to `server`.
    pub(super) fn address_towards(server: SocketAddr) -> Result<IpAddr, Error> {
        let endpoint = Endpoint::new(server);
        Ok(endpoint.own_address().map_err(endpoint.error("reach"))?)
    }

    pub(super) async fn readable(&self) {
        tokio::select! {
            _ = self.group.readable() => {}
            _ = self.own.readable() => {}
        }
    }

    /// Calls `handle` with the sender and the payload of each packet that is waiting, up to a
    /// limit.
    pub(super) async fn drain(&self, mut handle: impl FnMut(SocketAddr, &[u8])) {
        let mut buffer = [0; MAX_DATAGRAM];
        for socket in [&self.group, &self.own] {
            for _ in 0..BURST {
                let Ok((size, from)) = socket.try_recv_from(&mut buffer) else { break };
                handle(from, &buffer[..size]);
            }
        }
        // Under a flood this task would never wait, and other tasks would starve.
        tokio::task::consume_budget().await;
    }

    /// Sends `packets`. One that cannot be sent counts as lost, and if that lasts, a member reports
    /// it as a `Trouble`.
    pub(super) async fn send(&mut self, packets: impl Iterator<Item = (SocketAddr, Vec<u8>)>) {
        let mut packets = packets.peekable();
        while let Some((to, first)) = packets.next() {
            let shape = (to, first.len());
            let alike = std::iter::from_fn(|| packets.next_if(|(to, it)| (*to, it.len()) == shape));
            let run: Vec<_> =
                [first].into_iter().chain(alike.map(|(_, it)| it)).take(burst::MOST).collect();
            if !self.bundler.send(&self.own, to, &run).await {
                for bytes in run {
                    let _ = self.own.send_to(&bytes, to).await;
                }
            }
        }
    }
}
