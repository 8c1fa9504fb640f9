//! The router's side of `layered`: it reads the streams, sets the limit of each at each output, and
//! exchanges announcements and requests with the neighbours.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use router_common::layered::{GateKey, Layer, Limit, SIGNALLING_PORT, Stream, StreamKey};
use router_common::maps::{Outputs, RouteKey, Slot};
use router_common::units::{Rate, Time};

use super::direct::Direct;
use super::flow::{Branch, Flow, TIMEOUT};
use super::message::{ANNOUNCE_INTERVAL, LIFETIME, Message, Signal};
use super::overrides::{Override, Overrides, Selector, TooManyOverrides};
use super::stepwise::Stepwise;
use crate::Policy;
use crate::action::Action;
use crate::decision::{Cause, Decision};
use crate::link::{LinkSettings, Monitor, TICK};
use crate::port::Port;

/// How often the controller reads the layered streams, the PGM sessions and the `quality` flows.
pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);
/// On a router with many streams, the time between two readings of them grows by this much for each
/// stream.
const TIME_PER_STREAM: Duration = Duration::from_micros(400);
/// However many streams there are, they are read at least this often.
const LONGEST_SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
/// This many announcements may always be sent on one link in one tick.
const FEW_ANNOUNCEMENTS: usize = 4;

/// How often a map with this many `entries` is read.
pub(crate) fn sample_interval(entries: usize) -> Duration {
    (TIME_PER_STREAM * entries as u32).clamp(SAMPLE_INTERVAL, LONGEST_SAMPLE_INTERVAL)
}

/// Gives the hosts and routers on a link that have joined a stream, or `None` if others may be
/// listening too.
type Members<'a> = &'a dyn Fn(Slot, &StreamKey) -> Option<Vec<IpAddr>>;

/// The state that the policy keeps for one output.
#[derive(Debug)]
enum Allocator {
    Stepwise(Stepwise),
    Direct(Direct),
}

/// One interface, as an output of layered streams.
#[derive(Debug)]
struct Output {
    allocator: Allocator,
    port: Port,
    /// The streams that are due to be announced on this output.
    to_announce: Turns,
}

/// A queue of streams, in which no stream stands twice.
#[derive(Debug, Default)]
struct Turns {
    order: VecDeque<StreamKey>,
    waiting: BTreeSet<StreamKey>,
}

impl Turns {
    fn push(&mut self, key: StreamKey) {
        self.order.extend(self.waiting.insert(key).then_some(key));
    }

    fn pop(&mut self) -> Option<StreamKey> {
        self.order.pop_front().inspect(|key| _ = self.waiting.remove(key))
    }
}

/// Decides the layers of every stream on every interface of one router.
#[derive(Debug)]
pub struct Thinner {
    outputs: Vec<Output>,
    flows: BTreeMap<StreamKey, Flow>,
    overrides: Overrides,
    actions: VecDeque<Action>,
}

impl Thinner {
    /// A thinner for a router with this many `slots`.
    pub(crate) fn new(policy: Policy, slots: usize) -> Self {
        let output = || Output {
            allocator: match policy {
                Policy::Stepwise => Allocator::Stepwise(Stepwise::default()),
                Policy::Direct => Allocator::Direct(Direct::default()),
            },
            port: Port::default(),
            to_announce: Turns::default(),
        };
        Self {
            outputs: std::iter::repeat_with(output).take(slots).collect(),
            flows: BTreeMap::new(),
            overrides: Overrides::default(),
            actions: VecDeque::new(),
        }
    }

    /// The streams that cross the router.
    pub fn flows(&self) -> &BTreeMap<StreamKey, Flow> {
        &self.flows
    }

    /// The streams that cross the router and have been shown to hold video.
    pub fn videos(&self) -> impl Iterator<Item = (&StreamKey, &Flow)> {
        self.flows.iter().filter(|(_, flow)| flow.format().is_some())
    }

    /// The streams that one source sends to one group.
    pub(crate) fn flows_of(
        &self,
        RouteKey { group, source }: RouteKey,
    ) -> impl Iterator<Item = &Flow> {
        let ports = StreamKey::new(source, group, 0)..=StreamKey::new(source, group, u16::MAX);
        self.flows.range(ports).map(|(_, flow)| flow)
    }

    /// The rate that thinning keeps off `slot` of all that one source sends to one group.
    pub fn withheld_rate(&self, slot: Slot, channel: RouteKey) -> Rate {
        let withheld =
            |flow: &Flow| Some(flow.rate_at(Limit::OPEN) - flow.rate_on(flow.branches.get(&slot)?));
        self.flows_of(channel).filter_map(withheld).sum()
    }

    /// Whether any stream loses pictures on `slot` because its link is full.
    pub(crate) fn is_thinning(&self, slot: Slot) -> bool {
        self.flows.values().any(|flow| {
            let is_thinned =
                |it: &Branch| it.allowed.layer < it.ceiling().min(flow.top_picture_layer());
            flow.branches.get(&slot).is_some_and(|it| it.is_cut() || is_thinned(it))
        })
    }

    /// How often the streams are to be read. Between readings, the data plane's early drop protects
    /// their base layers.
    pub fn sample_interval(&self) -> Duration {
        sample_interval(self.flows.len())
    }

    /// The rate that the layers above the base would take on `slot` if its link had room.
    pub(crate) fn upper_demand(&self, slot: Slot) -> Rate {
        let demand = |flow: &Flow| {
            Some(flow.rate_at(Limit::whole(flow.branches.get(&slot)?.ceiling())) - flow.base_rate())
        };
        self.flows.values().filter_map(demand).sum()
    }

    /// Under `stepwise`, the time between adding one layer on `slot` and adding the next (the
    /// paper's add_intvl).
    pub fn add_interval(&self, slot: Slot) -> Option<Duration> {
        match &self.outputs.get(slot.index())?.allocator {
            Allocator::Stepwise(stepwise) => Some(stepwise.add_interval),
            Allocator::Direct(_) => None,
        }
    }

    /// Whether no stream is cut on `slot` for now, because other traffic alone fills its link.
    pub fn is_cutting_futile(&self, slot: Slot) -> bool {
        let allocator = self.outputs.get(slot.index()).map(|output| &output.allocator);
        matches!(allocator, Some(Allocator::Direct(direct)) if direct.budgets.is_futile())
    }

    /// Takes the addresses of an interface. An interface without an address takes no part in
    /// signalling.
    pub(crate) fn set_port(&mut self, slot: Slot, port: Port) {
        if let Some(output) = self.outputs.get_mut(slot.index()) {
            output.port = port;
        }
    }

    /// Pins or caps the layers of some streams, or leaves them to the policy again.
    pub(crate) fn set_override(
        &mut self,
        selector: Selector,
        setting: Option<Override>,
    ) -> Result<(), TooManyOverrides> {
        self.overrides.set(selector, setting)
    }

    /// Takes the `monitor` of `slot` just after a reading, and the `link` that the reading has given.
    /// The policy adds its own part to `link`, which then goes to the data plane.
    pub(crate) fn handle_link(
        &mut self,
        now: Time,
        slot: Slot,
        monitor: &Monitor,
        LinkSettings { mut link, mut cutting }: LinkSettings,
    ) {
        let Some(Output { allocator, .. }) = self.outputs.get_mut(slot.index()) else { return };
        match allocator {
            Allocator::Stepwise(stepwise) => {
                (link.guard, cutting.base_room) = (0, 0);
                if stepwise.handle_queue(now, monitor, slot, self.flows.values_mut()) {
                    self.write_limits();
                }
            }
            Allocator::Direct(direct) => direct.describe(&mut cutting),
        }
        self.actions.extend([Action::SetCutting(slot, cutting), Action::SetLink(slot, link)]);
        self.announce(slot);
    }

    /// Sends one tick's share of the announcements that are due on `slot`.
    ///
    /// Announcements leave at twice the rate at which they fall due, but never all at once, which
    /// would overflow a short queue. With hundreds of streams, each is announced only three times
    /// within the lifetime of an announcement.
    fn announce(&mut self, slot: Slot) {
        let output = &mut self.outputs[slot.index()];
        let per_tick =
            |period: Duration| self.flows.len().div_ceil(period.div_duration_f64(TICK) as usize);
        for _ in
            0..per_tick(ANNOUNCE_INTERVAL / 2).min(per_tick(LIFETIME / 3).max(FEW_ANNOUNCEMENTS))
        {
            let Some(key) = output.to_announce.pop() else { break };
            let offer = output
                .port
                .address_like(key.group)
                .and_then(|own| self.flows.get(&key)?.offer(GateKey::new(key, slot), own));
            let frame = offer.and_then(|offer| offer.frame(output.port.mac));
            self.actions.extend(frame.map(|frame| Action::Transmit(slot, frame)));
        }
    }

    /// Takes a reading of every stream that the data plane knows.
    pub(crate) fn handle_streams(
        &mut self,
        now: Time,
        streams: impl IntoIterator<Item = (StreamKey, Stream)>,
        links: &mut [Monitor],
        members: Members<'_>,
    ) {
        let mut gone: BTreeSet<StreamKey> = self.flows.keys().copied().collect();
        for (key, stream) in streams {
            if now - stream.last_seen > self.flows.get(&key).map_or(TIMEOUT, Flow::timeout) {
                gone.insert(key);
            } else {
                gone.remove(&key);
                self.update_flow(now, key, &stream, members);
            }
        }
        for key in gone {
            let branches = self.flows.remove(&key).map(|flow| flow.branches).unwrap_or_default();
            let gates =
                branches.into_keys().chain([Slot::NONE]).map(|slot| GateKey::new(key, slot));
            self.actions.extend(gates.map(Action::RemoveGate).chain([Action::RemoveStream(key)]));
        }
        for ((output, link), slot) in self.outputs.iter_mut().zip(links).zip((0..).map(Slot)) {
            if let Allocator::Direct(direct) = &mut output.allocator {
                direct.allocate(now, slot, link, &mut self.flows);
            }
        }
        self.write_limits();
        self.signal(now);
    }

    /// Takes a message that came by `slot`, with the addresses in its IP header.
    ///
    /// An announcement counts only from the side that its stream comes from, and a request only
    /// for the link that it came by.
    pub(crate) fn handle_message(
        &mut self,
        now: Time,
        slot: Slot,
        from: IpAddr,
        to: IpAddr,
        Signal { message, sent }: &Signal,
    ) {
        let Some(flow) = self.flows.get_mut(&message.stream()) else { return };
        match *message {
            Message::Announcement(stream, announcement) => {
                if slot == flow.arrival && (stream.source, stream.group) == (from.into(), to.into())
                {
                    flow.handle_announcement(now, announcement, *sent);
                }
            }
            Message::Request(_, request) => {
                let address =
                    self.outputs.get(slot.index()).and_then(|it| it.port.address_like(to.into()));
                if let Some(branch) = flow.branches.get_mut(&slot).filter(|_| address == Some(to)) {
                    branch.handle_request(now, from, request);
                }
            }
        }
    }

    /// The next action that the thinner asks for.
    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    fn update_flow(&mut self, now: Time, key: StreamKey, stream: &Stream, members: Members<'_>) {
        let flow = self.flows.entry(key).or_insert_with(|| Flow::new(now, stream));
        flow.handle_sample(now, stream);
        let left = flow.branches.extract_if(.., |&slot, _| !stream.outputs().contains(slot));
        self.actions.extend(left.map(|(slot, _)| Action::RemoveGate(GateKey::new(key, slot))));
        for slot in stream.outputs().iter() {
            let Some(output) = self.outputs.get_mut(slot.index()) else { continue };
            let branch = flow.branches.entry(slot).or_default();
            let before = branch.demand;
            branch.setting = self.overrides.get(&key, slot);
            branch.update_cut(now, stream, slot);
            branch.update_demand(now, || members(slot, &key));
            if let Allocator::Stepwise(stepwise) = &mut output.allocator
                && branch.demand < before.min(branch.allowed.layer).min(flow.top)
            {
                stepwise.handle_congestion();
            }
        }
    }

    /// Tells the data plane every limit that has changed, and reports each change of whole layers.
    fn write_limits(&mut self) {
        for (&key, flow) in &mut self.flows {
            for (&slot, branch) in &mut flow.branches {
                let (gate, limit) = (GateKey::new(key, slot), branch.gate_limit());
                let before = branch.written.replace(limit);
                if before != Some(limit) {
                    self.actions.push_back(Action::SetLimit(gate, limit));
                }
                let whole = |limit: Limit, is_cut| {
                    if is_cut { Layer::NONE } else { limit.layer.min(flow.top) }
                };
                let was_cut =
                    std::mem::replace(&mut branch.is_cut_reported, branch.cut_until.is_some());
                let (from, to) =
                    (whole(before.unwrap_or(Limit::OPEN), was_cut), whole(limit, branch.is_cut()));
                if from != to {
                    let cause = if was_cut { Cause::Link } else { Cause::of(branch) };
                    self.actions.push_back(Action::Report(Decision { gate, from, to, cause }));
                }
            }
            let input = flow.input_limit();
            if flow.written_input.replace(input) != Some(input) {
                self.actions.push_back(Action::SetLimit(GateKey::new(key, Slot::NONE), input));
            }
        }
    }

    /// Queues the announcements that are due downstream, and sends the requests that are due
    /// upstream.
    fn signal(&mut self, now: Time) {
        let has_many_streams = self.sample_interval() > SAMPLE_INTERVAL;
        for (&key, flow) in self.flows.iter_mut().filter(|(_, flow)| flow.format().is_some()) {
            for slot in flow.branches.keys().copied().collect::<Outputs>().iter() {
                let output = &mut self.outputs[slot.index()];
                if output.port.address_like(key.group).is_some()
                    && flow.poll_announcement(now, GateKey::new(key, slot), has_many_streams)
                {
                    output.to_announce.push(key);
                }
            }
            if self
                .outputs
                .get(flow.arrival.index())
                .is_some_and(|it| it.port.address_like(key.group).is_some())
                && let Some((to, request)) = flow.poll_request(now)
            {
                let payload = Message::Request(key, request).encode();
                self.actions.push_back(Action::Unicast((to, SIGNALLING_PORT).into(), payload));
            }
        }
    }
}
