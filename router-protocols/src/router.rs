//! All state machines of one router behind one door: frames and readings in, frames and map
//! updates out. The daemon and the simulator differ only in what lies outside it.

#![expect(deprecated, reason = "the released methods return `Malformed`")]

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use router_common::address::Address;
use router_common::interface::{Outputs, Slot};
use router_common::layered::{GateKey, Limit, SIGNALLING_PORT, Stream, StreamKey};
use router_common::link::Link;
use router_common::priority::{Allowance, Need, NeedKey};
use router_common::quality::Account;
use router_common::repair::{BranchKey, Record, Rtt, Session, Tsi};
use router_common::units::Time;

use crate::frame::{self, Payload, Received};
use crate::layered::{Controller, Decision, Signal};
use crate::link::LinkConfig;
use crate::membership::{self, Proxies};
use crate::repair::Element;
use crate::{Malformed, Policy, priority, quality};

/// What the router wants done.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Send a frame on a link.
    Transmit(Slot, Vec<u8>),
    /// Send a UDP payload by the unicast routes.
    Unicast(SocketAddr, Vec<u8>),
    /// Replace all routes of a group: the outputs for each source, or for [`Address::ANY`].
    SetRoutes(Address, BTreeMap<Address, Outputs>),
    /// Tell the data plane about a link.
    SetLink(Slot, Link),
    /// Set a gate's limit.
    SetLimit(GateKey, Limit),
    /// Remove a gate and its limit.
    RemoveGate(GateKey),
    /// Remove a stream's state.
    RemoveStream(StreamKey),
    /// Tell the data plane the round trip to the node above in a session.
    SetUpRtt(Tsi, Rtt),
    /// Set what an output may have of a transfer.
    SetAllowance(BranchKey, Allowance),
    /// Set which repairs it gets.
    SetNeed(NeedKey, Box<Need>),
    /// Remove all state of a session.
    RemoveSession(Tsi),
    /// Remove the state of a flow whose quality is shared.
    RemoveAccount(GateKey),
    /// Tell the operator.
    Report(Decision),
}

/// An interface, as control messages need it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Port {
    /// Its Ethernet address.
    pub mac: [u8; 6],
    /// The router's IPv4 address on it.
    pub ipv4: Option<Ipv4Addr>,
    /// Its routable IPv6 address.
    pub ipv6: Option<Ipv6Addr>,
    /// Its link-local one, without which it speaks no MLD.
    pub link_local: Option<Ipv6Addr>,
    /// Whether it carries traffic.
    pub is_up: bool,
}

impl Port {
    /// The router's routable address in the family of `other`.
    pub(crate) fn address_like(&self, other: Address) -> Option<IpAddr> {
        if other.is_ipv6() { self.ipv6.map(Into::into) } else { self.ipv4.map(Into::into) }
    }

    /// Its addresses in IGMP and in MLD.
    fn membership_addresses(&self) -> [Option<IpAddr>; 2] {
        [self.ipv4.map(Into::into), self.link_local.map(Into::into)]
    }
}

/// Who listens to a stream on a link, besides those that IGMP or MLD names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listeners {
    /// Nobody.
    Members,
    /// Perhaps somebody, who must then get every layer.
    Unknown,
    /// It does not matter: requests alone say what is wanted.
    Signalled,
}

/// The control plane of one router.
#[derive(Debug)]
pub struct Router {
    /// Decides the layers.
    pub layered: Controller,
    /// Assists PGM.
    pub repair: Element,
    /// Decides the rates of files.
    pub priority: priority::Controller,
    /// Advises video servers.
    pub quality: quality::Controller,
    /// None where the kernel forwards, and keeps the memberships too.
    pub proxies: Option<Proxies>,
    ports: Vec<Port>,
    frames: VecDeque<Action>,
}

impl Router {
    /// A router with these links, in the order of their slots, all of them down.
    pub fn new(
        policy: Policy,
        links: &[LinkConfig],
        proxies: Option<Proxies>,
        repair: Element,
    ) -> Self {
        let priority = priority::Controller::new(policy, repair.id().into());
        let quality = quality::Controller::new(policy, repair.id());
        let layered = Controller::new(policy, links.iter().copied());
        Self {
            layered,
            repair,
            priority,
            quality,
            proxies,
            ports: vec![Port::default(); links.len()],
            frames: VecDeque::new(),
        }
    }

    /// Takes the present state of an interface.
    pub fn handle_port(&mut self, now: Time, slot: Slot, port: Port) {
        let Some(known) = self.ports.get_mut(slot.index()) else { return };
        self.layered.set_port(slot, port);
        if std::mem::replace(known, port) != port
            && port.is_up
            && let Some(proxies) = &mut self.proxies
        {
            for (proxy, address) in proxies.0.iter_mut().zip(port.membership_addresses()) {
                proxy.handle_link(now, slot, address);
            }
        }
    }

    /// Takes a frame that came by `slot`. One that is no control message is ignored.
    pub fn handle_frame(&mut self, now: Time, slot: Slot, frame: &[u8]) -> Result<(), Malformed> {
        let Some(Received { from, to, payload }) = frame::parse(frame) else { return Ok(()) };
        match (payload, &mut self.proxies) {
            (Payload::Membership(bytes), Some(proxies)) => {
                let message = membership::wire::parse(bytes, from.is_ipv6())?;
                proxies.0[usize::from(from.is_ipv6())].handle_message(now, slot, from, &message);
            }
            (Payload::Udp(SIGNALLING_PORT, bytes), _) => {
                self.layered.handle_message(now, slot, from, to, &Signal::parse(bytes)?);
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes a packet that the data plane has copied, with the state of its session and the supRTT
    /// of the interface that it came by.
    pub fn handle_notice(
        &mut self,
        now: Time,
        record: &Record,
        session: &Session,
        longest_below: Rtt,
    ) -> Result<(), Malformed> {
        let key = BranchKey::new(record.notice.tsi, record.notice.slot);
        self.priority.handle_session(now, key.tsi, session);
        let response =
            self.repair.handle_notice(now, &self.ports, record, session, longest_below)?;
        Ok(response.map_or(Ok(()), |response| self.priority.handle_response(now, key, response))?)
    }

    /// Takes a reading of every PGM session; due every [`crate::layered::SAMPLE_INTERVAL`].
    pub fn handle_sessions(
        &mut self,
        now: Time,
        sessions: impl IntoIterator<Item = (Tsi, Session)>,
    ) {
        let sessions =
            sessions.into_iter().inspect(|(tsi, it)| self.priority.handle_session(now, *tsi, it));
        self.repair.handle_sessions(now, sessions);
    }

    /// Takes a reading of every flow whose quality is shared; due as often.
    pub fn handle_accounts(
        &mut self,
        now: Time,
        accounts: impl IntoIterator<Item = (GateKey, Account)>,
    ) {
        self.quality.handle_accounts(now, accounts, |slot| self.layered.monitor(slot));
    }

    /// Tells the neighbours that this router is no more.
    pub fn leave(&mut self, now: Time) {
        for proxy in self.proxies.iter_mut().flat_map(|it| &mut it.0) {
            proxy.leave_all(now);
        }
        self.repair.leave(&self.ports);
    }

    /// Takes a reading of every stream; due every [`Controller::sample_interval`].
    pub fn handle_streams(
        &mut self,
        now: Time,
        streams: impl IntoIterator<Item = (StreamKey, Stream)>,
        listeners: impl Fn(Slot, &StreamKey) -> Listeners,
    ) {
        let members = |slot: Slot, stream: &StreamKey| match listeners(slot, stream) {
            Listeners::Signalled => Some(Vec::new()),
            Listeners::Unknown => None,
            Listeners::Members => self
                .proxies
                .as_ref()?
                .members(slot, stream.group.into())?
                .listeners(stream.source.into()),
        };
        self.layered.handle_streams(now, streams, &members);
    }

    /// Does whatever has come due; call it on every tick.
    pub fn handle_timeout(&mut self, now: Time) {
        for proxy in self.proxies.iter_mut().flat_map(|it| &mut it.0) {
            proxy.handle_timeout(now);
        }
        self.repair.handle_timeout(now, &self.ports);
        if !self.priority.transfers().is_empty() {
            for slot in (0..self.ports.len() as u8).map(Slot) {
                if let Some(link) = self.layered.monitor(slot) {
                    self.priority.handle_link(now, slot, link, self.layered.upper_demand(slot));
                }
            }
            self.priority.handle_timeout(now);
        }
    }

    fn poll_pgm(&mut self) -> Option<Action> {
        let action = self.repair.poll_action().or_else(|| self.priority.poll_action());
        if let Some(Action::RemoveSession(tsi)) = action {
            self.priority.remove(tsi);
        }
        let mut responses = std::iter::from_fn(|| self.priority.poll_response());
        action.or_else(|| {
            responses.find_map(|(tsi, payload)| self.repair.respond(&self.ports, tsi, &payload))
        })
    }

    /// The next thing to do.
    pub fn poll_action(&mut self) -> Option<Action> {
        while self.frames.is_empty() {
            let mut proxies = self.proxies.iter_mut().flat_map(|it| &mut it.0).enumerate();
            match proxies.find_map(|(family, proxy)| Some((family, proxy.poll_action()?))) {
                Some((_, membership::Action::SetRoutes(group, routes))) => {
                    return Some(Action::SetRoutes(group.into(), routes));
                }
                Some((family, membership::Action::Send(slot, message))) => {
                    let Some(port) = self.ports.get(slot.index()) else { continue };
                    // IGMP can do without an address.
                    let nameless = (family == 0).then_some(Ipv4Addr::UNSPECIFIED.into());
                    let from = port.membership_addresses()[family].or(nameless);
                    let frames = from
                        .iter()
                        .flat_map(|&it| membership::wire::frames(&message, port.mac, it));
                    self.frames.extend(frames.map(|frame| Action::Transmit(slot, frame)));
                }
                None => {
                    let action = self.poll_pgm().or_else(|| self.quality.poll_action());
                    return action.or_else(|| self.layered.poll_action());
                }
            }
        }
        self.frames.pop_front()
    }
}
