//! A host with one port, and programs on it that each use one group.

use std::any::Any;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr, SocketAddrV4};

use router_common::units::Time;
use router_protocols::frame::{self, Payload, Received};
use router_protocols::membership::{Change, GroupRecord, Message, wire};

use crate::network::{Node, World};
use crate::router::{MAC, unicast};

/// A program's access to the network while it runs.
pub struct Socket<'a, 'b> {
    /// The host's view of the network.
    pub world: &'a mut World<'b>,
    /// The group and port that the program was installed with.
    pub group: SocketAddrV4,
}

impl Socket<'_, '_> {
    /// Sends a datagram to `port` of the program's group, from the group's own port.
    pub fn multicast(&mut self, port: u16, payload: &[u8]) {
        let from = SocketAddrV4::new(self.world.address(0), self.group.port());
        let frame = frame::udp(MAC, from.into(), (*self.group.ip(), port).into(), payload);
        frame.into_iter().for_each(|frame| self.world.send(0, frame));
    }

    /// Sends a datagram to `to` by the host's one link.
    pub fn unicast(&mut self, to: SocketAddr, payload: &[u8]) {
        unicast(self.world, 0, to, payload).into_iter().for_each(|frame| self.world.send(0, frame));
    }
}

/// A program on a host.
pub trait Program: Any {
    /// Whether the program joins its group.
    fn is_member(&self) -> bool;
    /// Whether [`Self::handle_timeout`] is also called after each packet that the program gets.
    fn reacts(&self) -> bool {
        false
    }
    /// Handles a datagram that `source` has sent to `port` of the program's group. The first program
    /// of a host also gets the host's unicast.
    fn handle_packet(&mut self, _now: Time, _source: IpAddr, _port: u16, _payload: &[u8]) {}
    /// Does what is due, and returns when the program wants to run next. The first call comes at
    /// the start time that the program was installed with.
    fn handle_timeout(&mut self, socket: &mut Socket<'_, '_>) -> Option<Time>;
}

struct Installed {
    /// When the program runs next. A timer that fires before this time does nothing.
    due: Option<Time>,
    group: SocketAddrV4,
    program: Box<dyn Program>,
}

/// A host with one port, which runs programs and answers IGMP queries for their groups.
#[derive(Default)]
pub struct Host {
    programs: Vec<Installed>,
    /// The index of the program that has joined each group.
    members: BTreeMap<IpAddr, usize>,
}

impl Host {
    /// Adds a program that starts at `start`. Programs have to be installed before the network runs.
    pub fn install(&mut self, start: Time, group: SocketAddrV4, program: impl Program) {
        self.programs.push(Installed { due: Some(start), group, program: Box::new(program) });
    }

    /// Returns the host's programs of the type `P`, in the order of their installation.
    pub fn programs<P: Program>(&self) -> impl Iterator<Item = &P> {
        self.programs
            .iter()
            .filter_map(|installed| (&*installed.program as &dyn Any).downcast_ref())
    }

    fn run(&mut self, world: &mut World<'_>, index: usize) {
        let Installed { due, group, program } = &mut self.programs[index];
        let address = IpAddr::from(*group.ip());
        if program.is_member() && self.members.insert(address, index).is_none() {
            report(world, [address].into_iter());
        }
        let next = program.handle_timeout(&mut Socket { world, group: *group });
        if let Some(next) = next.filter(|&next| due.is_none_or(|due| next < due)) {
            *due = Some(next);
            world.wake_at(next, index + 1);
        }
    }
}

fn report(world: &mut World<'_>, groups: impl Iterator<Item = IpAddr>) {
    let records =
        groups.map(|group| GroupRecord { group, change: Change::IsExclude, sources: [].into() });
    let address = world.address(0);
    for frame in wire::frames(&Message::Report(records.collect()), MAC, address.into()) {
        world.send(0, frame);
    }
}

impl Node for Host {
    fn handle_frame(&mut self, world: &mut World<'_>, _: usize, frame: Vec<u8>) {
        let Some(Received { from, to, payload }) = frame::parse(&frame) else { return };
        match payload {
            Payload::Udp(port, payload) => {
                let own = (to == world.address(0)).then_some(0);
                let Some(index) = own.or(self.members.get(&to).copied()) else { return };
                let program = &mut self.programs[index].program;
                program.handle_packet(world.now(), from, port, payload);
                if program.reacts() {
                    self.run(world, index);
                }
            }
            Payload::Membership(bytes) => {
                if let Ok(Message::Query(_)) = wire::parse(bytes, false) {
                    report(world, self.members.keys().copied());
                }
            }
        }
    }

    fn handle_timeout(&mut self, world: &mut World<'_>, token: usize) {
        let Some(index) = token.checked_sub(1) else {
            for (token, installed) in (1..).zip(&self.programs) {
                world.wake_at(installed.due.unwrap_or_default(), token);
            }
            return;
        };
        if self.programs[index].due.take_if(|due| *due <= world.now()).is_some() {
            self.run(world, index);
        }
    }
}
