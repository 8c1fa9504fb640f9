//! `weir file send` and `recv`, on simulated hosts.

use std::convert::Infallible;
use std::net::IpAddr;
use std::time::Duration;

use router_common::repair::Tsi;
use router_common::units::{Rate, Time};
use router_protocols::Policy;
use router_protocols::link::{Buffer, LinkConfig};
use router_protocols::priority::{
    Event, Manifest, PAYLOAD, PacketSet, Progress, Receiver, Sender, SenderConfig, Table,
};
use router_protocols::repair::packet::{Body, Packet};

use crate::host::{Program, Socket};
use crate::network::Link;
use crate::tree::{START, Tree, TreeRouter};

const QUEUE_PACKETS: u32 = 20;

/// A tree with the sender of a file at its root and a receiver at each leaf.
pub(super) type FileTree = Tree<Sending, Receiving>;

/// Returns a link of `kilobits` per second and 10 ms.
pub(super) fn link(kilobits: u64) -> Link {
    let (rate, delay) = (Rate::kbit(kilobits), Duration::from_millis(10));
    Link { rate, delay, queue: QUEUE_PACKETS as usize, ..Link::UNCONGESTED }
}

/// Returns the config that tells a router the rate and queue of a [`link`] of `kilobits` per second.
pub(super) fn link_config(kilobits: u64) -> LinkConfig {
    let buffer = Some(Buffer::Packets(QUEUE_PACKETS));
    LinkConfig { rate: Some(Rate::kbit(kilobits)), buffer, overhead: 0 }
}

impl FileTree {
    /// Adds a receiver under `parent` behind each of `links`.
    pub(super) fn receivers(&mut self, parent: &TreeRouter, links: impl IntoIterator<Item = Link>) {
        for link in links {
            self.add_receiver(parent, link, Time::ZERO, |_| Receiving::default());
        }
    }

    /// Runs until the sender has ended, and returns the seconds that each receiver has taken.
    pub(super) fn finish(&mut self) -> Vec<f64> {
        for _ in 0..6000 {
            if self.of_source(|it| it.sender.as_ref().map(Sender::is_done)) == Some(true) {
                break;
            }
            self.network.run_for(Duration::from_millis(100));
        }
        self.of_receivers(|it| {
            Some(it.finished.map_or(f64::NAN, |at| (at - (Time::ZERO + START)).as_secs_f64()))
        })
    }
}

/// The sender of a file in which each packet is filled with its own number.
pub(super) struct Sending {
    pub(super) packets: u32,
    pub(super) rate: Rate,
    pub(super) table: Table,
    pub(super) policy: Policy,
    pub(super) sender: Option<Sender>,
}

impl Sending {
    pub(super) fn new(policy: Policy, packets: u32, kilobits: u64) -> Self {
        Self {
            packets,
            rate: Rate::kbit(kilobits),
            table: Table::covering(packets),
            policy,
            sender: None,
        }
    }
}

fn content(offset: u64) -> u8 {
    (offset / PAYLOAD as u64) as u8
}

impl Program for Sending {
    fn is_member(&self) -> bool {
        false
    }

    fn reacts(&self) -> bool {
        true
    }

    fn handle_packet(&mut self, now: Time, _: IpAddr, _: u16, payload: &[u8]) {
        if let Some(sender) = &mut self.sender {
            sender.handle_packet(now, payload);
        }
    }

    fn handle_timeout(&mut self, socket: &mut Socket<'_, '_>) -> Option<Time> {
        let now = socket.world.now();
        let sender = self.sender.get_or_insert_with(|| {
            let config = SenderConfig {
                tsi: Tsi { id: *b"simsim", port: 1 },
                source: socket.world.address(0).into(),
                group: socket.group.into(),
                manifest: Manifest {
                    name: "file".into(),
                    size: u64::from(self.packets) * PAYLOAD as u64,
                    hash: [0; 32],
                },
                rate: self.rate,
                table: self.table,
                policy: self.policy,
                receivers: None,
                linger: Duration::from_secs(2),
            };
            Sender::new(now, config)
        });
        let read = |offset, buffer: &mut [u8]| {
            buffer.fill(content(offset));
            Ok::<_, Infallible>(())
        };
        while let Ok(Some(payload)) = sender.poll_transmit(now, read) {
            socket.multicast(socket.group.port(), &payload);
        }
        (!sender.is_done()).then(|| sender.poll_timeout())
    }
}

/// The receiver of a file, which checks the content and notes when the file is whole.
#[derive(Default)]
pub(super) struct Receiving {
    receiver: Option<Receiver>,
    /// The numbers of the packets that arrived before the first round of repairs.
    pub(super) first_pass: Vec<u32>,
    /// The number of repairs that brought a packet which the receiver had already.
    pub(super) needless: u32,
    is_damaged: bool,
    finished: Option<Time>,
}

impl Program for Receiving {
    fn is_member(&self) -> bool {
        true
    }

    fn reacts(&self) -> bool {
        true
    }

    fn handle_packet(&mut self, now: Time, source: IpAddr, _: u16, payload: &[u8]) {
        let Some(receiver) = &mut self.receiver else { return };
        let event = receiver.handle_packet(now, source, payload);
        match (Packet::parse(payload).map(|packet| packet.body), &event) {
            (Ok(Body::Data { is_repair: false, number, .. }), _) => self.first_pass.push(number.0),
            (Ok(Body::Data { .. }), None) => self.needless += 1,
            _ => {}
        }
        match event {
            Some(Event::Offered(manifest)) => {
                receiver.accept(now, PacketSet::empty(manifest.packets()));
            }
            Some(Event::Data(offset, bytes)) => self.is_damaged |= bytes[0] != content(offset),
            None => {}
        }
        if receiver.progress() == Progress::Checking {
            self.finished = (!self.is_damaged).then_some(now);
            receiver.set_progress(now, Progress::Done);
        }
    }

    fn handle_timeout(&mut self, socket: &mut Socket<'_, '_>) -> Option<Time> {
        let new = || {
            Receiver::new(
                socket.world.address(0).into(),
                socket.group.into(),
                socket.world.random().u64(..),
            )
        };
        let receiver = self.receiver.get_or_insert_with(new);
        while let Some((to, payload)) = receiver.poll_transmit(socket.world.now()) {
            socket.unicast(to, &payload);
        }
        receiver.poll_timeout()
    }
}
