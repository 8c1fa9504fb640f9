//! The state machines of all mechanisms, wired to each other: frames and readings go in, and actions
//! come out.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};

use router_common::layered::{GateKey, SIGNALLING_PORT, Stream, StreamKey};
use router_common::maps::Slot;
use router_common::quality::Account;
use router_common::repair::{BranchKey, PuntedPacket, Rtt, Session, Tsi};
use router_common::units::Time;
use router_common::wire::Packet;

use super::status::Status;
use crate::action::Action;
use crate::channel::Channels;
use crate::frame::{self, Payload, Received};
use crate::layered::{Signal, Thinner};
use crate::link::{LinkConfig, Monitor};
use crate::membership::{self, Neighbour, Proxies};
use crate::port::Port;
use crate::priority::Limiter;
use crate::programs::Guides;
use crate::quality::Advisor;
use crate::repair::Element;
use crate::{ParseError, Policy};

/// Who may be listening to a stream on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listeners {
    /// Only the members that IGMP or MLD has named are listening.
    Members,
    /// Somebody may be listening whom IGMP or MLD has not named, and who must get every layer.
    Unknown,
    /// It does not matter who is listening, because layer requests alone say what is wanted.
    Signalled,
}

/// The mechanisms of one router, and the link monitors that they all read.
#[derive(Debug)]
pub(crate) struct Mechanisms {
    /// The link beyond each interface, in the order of the interfaces' slots.
    pub(crate) links: Vec<Monitor>,
    pub(crate) layered: Thinner,
    pub(crate) repair: Element,
    pub(crate) priority: Limiter,
    pub(crate) quality: Advisor,
    pub(crate) programs: Guides,
    pub(crate) channels: Channels,
    /// The IGMP and MLD proxies. There are none where the kernel forwards and keeps the memberships.
    pub(crate) proxies: Option<Proxies>,
    /// The addresses of each interface, in the order of the interfaces' slots.
    ports: Vec<Port>,
    /// The frames still to be sent of a membership message that takes several.
    frames: VecDeque<Action>,
}

impl Mechanisms {
    /// The mechanisms for these links, given in the order of their slots. All links start down.
    pub(crate) fn new(
        policy: Policy,
        links: &[LinkConfig],
        proxies: Option<Proxies>,
        repair: Element,
    ) -> Self {
        Self {
            links: links.iter().copied().map(Monitor::new).collect(),
            layered: Thinner::new(policy, links.len()),
            priority: Limiter::new(policy, repair.id().into()),
            quality: Advisor::new(policy, repair.id()),
            programs: Guides::default(),
            channels: Channels::default(),
            repair,
            proxies,
            ports: vec![Port::default(); links.len()],
            frames: VecDeque::new(),
        }
    }

    pub(super) fn status(&self) -> Status<'_> {
        let Self { links, layered, repair, priority, quality, programs, channels, .. } = self;
        let memberships = self.proxies.as_ref();
        Status { links, memberships, layered, repair, priority, quality, programs, channels }
    }

    /// Whether no stream, session or flow crosses the router that a mechanism has to control.
    pub(super) fn is_idle(&self) -> bool {
        self.layered.flows().is_empty()
            && self.repair.sessions().is_empty()
            && self.quality.flows().next().is_none()
            && !self.channels.is_admitting()
    }

    /// Takes the present addresses and state of an interface.
    pub(crate) fn handle_port(&mut self, now: Time, slot: Slot, port: Port) {
        let Some(known) = self.ports.get_mut(slot.index()) else { return };
        self.layered.set_port(slot, port);
        if std::mem::replace(known, port) != port
            && port.is_up
            && let Some(Proxies([igmp, mld])) = &mut self.proxies
        {
            igmp.handle_link(now, slot, port.ipv4.map(Into::into));
            mld.handle_link(now, slot, port.link_local.map(Into::into));
        }
    }

    /// Takes a frame that has arrived on `slot`. A frame without a control message is ignored.
    pub(crate) fn handle_frame(
        &mut self,
        now: Time,
        slot: Slot,
        frame: &[u8],
    ) -> Result<(), ParseError> {
        let Some(Received { from, to, payload }) = frame::parse(frame) else { return Ok(()) };
        match (payload, &mut self.proxies) {
            (Payload::Membership(bytes), Some(Proxies([igmp, mld]))) => {
                let (message, parameters) = membership::wire::parse_packet(bytes, from.is_ipv6())?;
                let proxy = if from.is_ipv6() { mld } else { igmp };
                let from = Neighbour { address: from, mac: frame.source_mac() };
                proxy.handle_packet(now, slot, from, &message, parameters);
            }
            (Payload::Udp(SIGNALLING_PORT, bytes), _) => {
                self.layered.handle_message(now, slot, from, to, &Signal::parse(bytes)?);
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes a PGM packet that the data plane has copied, with the state of its session.
    /// `longest_below` is the longest round-trip time to the PGM nodes next downstream on the
    /// interface that the packet came by (the paper's supRTT).
    pub(crate) fn handle_notice(
        &mut self,
        now: Time,
        record: &PuntedPacket,
        session: &Session,
        longest_below: Rtt,
    ) -> Result<(), ParseError> {
        let key = BranchKey::new(record.notice.tsi, record.notice.slot);
        self.priority.handle_session(now, key.tsi, session);
        let response =
            self.repair.handle_notice(now, &self.ports, record, session, longest_below)?;
        response.map_or(Ok(()), |response| self.priority.handle_response(now, key, response))
    }

    /// Takes a reading of every PGM session.
    pub(crate) fn handle_sessions(
        &mut self,
        now: Time,
        sessions: impl IntoIterator<Item = (Tsi, Session)>,
    ) {
        let sessions =
            sessions.into_iter().inspect(|(tsi, it)| self.priority.handle_session(now, *tsi, it));
        self.repair.handle_sessions(now, sessions);
    }

    /// Takes a reading of every flow whose quality is shared.
    pub(crate) fn handle_accounts(
        &mut self,
        now: Time,
        accounts: impl IntoIterator<Item = (GateKey, Account)>,
    ) {
        self.quality.handle_accounts(now, accounts, &self.links);
    }

    /// Takes a reading of every layered stream.
    pub(crate) fn handle_streams(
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
        self.layered.handle_streams(now, streams, &mut self.links, &members);
    }

    /// Does whatever has come due. It is to be called on every tick.
    pub(crate) fn handle_timeout(&mut self, now: Time) {
        for proxy in self.proxies.iter_mut().flat_map(|it| &mut it.0) {
            proxy.handle_timeout(now);
        }
        self.repair.handle_timeout(now, &self.ports);
        if !self.priority.transfers().is_empty() {
            for (link, slot) in self.links.iter().zip((0..).map(Slot)) {
                self.priority.handle_link(now, slot, link, self.layered.upper_demand(slot));
            }
            self.priority.handle_timeout(now);
        }
    }

    /// Tells the neighbours that this router is going away.
    pub(crate) fn leave(&mut self, now: Time) {
        for proxy in self.proxies.iter_mut().flat_map(|it| &mut it.0) {
            proxy.leave_all(now);
        }
        self.repair.leave(now, &self.ports);
    }

    /// The next action that any mechanism asks for.
    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        (self.poll_membership())
            .or_else(|| self.poll_pgm())
            .or_else(|| self.quality.poll_action())
            .or_else(|| self.layered.poll_action())
    }

    fn poll_membership(&mut self) -> Option<Action> {
        while self.frames.is_empty() {
            let Proxies([igmp, mld]) = self.proxies.as_mut()?;
            let (action, is_mld) = match igmp.poll_action() {
                Some(action) => (action, false),
                None => (mld.poll_action()?, true),
            };
            match action {
                membership::Action::SetRoutes(group, routes) => {
                    return Some(Action::SetRoutes(group.into(), routes));
                }
                membership::Action::Send(slot, message) => {
                    let Some(port) = self.ports.get(slot.index()) else { continue };
                    let Some(from) = membership_source(port, is_mld) else { continue };
                    let parameters = if is_mld { mld } else { igmp }.parameters(slot, &message);
                    let frames =
                        membership::wire::frames_with(&message, parameters, port.mac, from);
                    self.frames.extend(frames.into_iter().map(|it| Action::Transmit(slot, it)));
                }
            }
        }
        self.frames.pop_front()
    }

    /// The next action of `repair` or `priority`, which share the PGM sessions.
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
}

/// The source address of the router's membership messages on `port`. MLD needs a link-local address,
/// whereas IGMP may be sent from 0.0.0.0.
fn membership_source(port: &Port, is_mld: bool) -> Option<IpAddr> {
    if is_mld {
        port.link_local.map(Into::into)
    } else {
        Some(port.ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED).into())
    }
}
