//! One row of the paper's flow state table: a stream, what is offered from above, and what each
//! output wants and gets.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use router_common::interface::Slot;
use router_common::layered::{
    Budget, Classifier, Codec, GateKey, LONGEST_GOP, Layer, Limit, MEASURING_TIME, Obstacle, Stream,
};
use router_common::units::{Rate, Time};

use super::message::{Announcement, LIFETIME, Message, Request, Signal};
use super::overrides::Override;
use super::requester::{Repeater, Requester};
use crate::decision::Cause;
use crate::meter::{Meter, Peak};

/// A rate that has been measured for less than this is mostly that of the first key frame.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// A stream that has been silent for this long is forgotten.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
/// An output counts as cut until a GOP and this long have passed without a cut.
const CUT_MEMORY: Duration = Duration::from_secs(2);
/// A layer is given up upstream only after this long unwanted, as it takes a round trip to get back.
const RELEASE_DELAY: Duration = Duration::from_millis(250);
/// On a router with many streams, one that nobody has asked about is announced only this often.
const UNHEARD_INTERVAL: Duration = Duration::from_secs(5);
/// Requests per stream and output. With more requesters than this, every layer is wanted.
const MAX_REQUESTS: usize = 256;

/// A stream that crosses the router.
#[derive(Debug)]
pub struct Flow {
    /// The interface it comes by.
    pub arrival: Slot,
    /// How it is read.
    pub classifier: Classifier,
    /// What its video has been found to be; none if it has not been shown to hold any.
    pub codec: Option<Codec>,
    /// What keeps its GOPs from being cut, if anything does.
    pub obstacle: Option<Obstacle>,
    /// The size of its last key frame in bytes.
    pub key_frame_size: u32,
    /// The room in bytes that its key frames want in a queue.
    pub(super) burst: u32,
    /// The highest layer that its source sends.
    pub top: Layer,
    /// The rate of each layer, whether it arrives now or would on request.
    pub rates: [Rate; Layer::COUNT],
    /// Its outputs.
    pub branches: BTreeMap<Slot, Branch>,
    pub(super) referenced: u8,
    /// What the data plane was last told of [`Self::input_limit`].
    pub(super) written_input: Option<Limit>,
    first_seen: Time,
    meter: Meter<{ Layer::COUNT }>,
    heard: Option<(Time, Announcement)>,
    /// The [`Signal::sent`] that came with the latest announcement.
    sent_above: Option<Layer>,
    recently_wanted: Peak<Layer>,
    requester: Requester,
}

impl Flow {
    pub(super) fn new(now: Time, stream: &Stream) -> Self {
        Self {
            arrival: stream.arrival,
            classifier: stream.classifier,
            codec: None,
            obstacle: None,
            key_frame_size: 0,
            burst: 0,
            top: Layer::BASE,
            rates: [Rate::ZERO; Layer::COUNT],
            branches: BTreeMap::new(),
            referenced: 0,
            written_input: None,
            first_seen: now,
            meter: Meter::new(MEASURING_TIME),
            heard: None,
            sent_above: None,
            recently_wanted: Peak::new(RELEASE_DELAY),
            requester: Requester::default(),
        }
    }

    /// The highest layer that can be had from above (L_max).
    pub fn available(&self) -> Layer {
        self.announcement().map_or(self.top, |heard| heard.available)
    }

    /// The weir above, if one announces this stream (PrevID).
    pub fn previous_hop(&self) -> Option<IpAddr> {
        self.announcement()?.previous_hop
    }

    /// The highest layer that it has been asked for.
    pub fn requested(&self) -> Option<Layer> {
        self.previous_hop().and(self.requester.wanted()).map(|layer| layer.min(self.top))
    }

    /// What the stream amounts to under `limit`.
    pub fn rate_at(&self, limit: Limit) -> Rate {
        self.top.and_below().map(|at| self.rates[at.index()].scaled(limit.part_of(at))).sum()
    }

    /// The most that it amounts to as it leaves by `branch`.
    pub fn rate_on(&self, branch: &Branch) -> Rate {
        let rate = self.rate_at(self.forwarded(branch));
        branch.budget.map_or(rate, |budget| budget.rate.min(rate))
    }

    /// What leaves by `slot` unless it is cut: its base layer, or all that is pinned. Zero while the rates
    /// say little.
    pub(super) fn least_rate(&self, now: Time, slot: Slot) -> Rate {
        let pinned = self.branches.get(&slot).filter(|branch| branch.is_pinned());
        let rate = pinned.map_or(self.rates[0], |branch| self.rate_at(branch.limit()));
        if now - self.first_seen < SETTLING_TIME { Rate::ZERO } else { rate }
    }

    /// What would leave by `slot` if the link had room: zero if it does not go there, and none while its
    /// rate has not been measured for long enough.
    pub(super) fn offered_rate(&self, now: Time, slot: Slot) -> Option<Rate> {
        let Some(branch) = self.branches.get(&slot) else { return Some(Rate::ZERO) };
        (now - self.first_seen >= MEASURING_TIME)
            .then(|| self.rate_at(Limit::whole(branch.ceiling())))
    }

    /// How long it may be silent. A weir above that still announces it may be leaving out whole GOPs.
    pub(super) fn timeout(&self) -> Duration {
        if self.previous_hop().is_some() { TIMEOUT + LONGEST_GOP } else { TIMEOUT }
    }

    /// How much of the stream leaves by `branch` (L_cur).
    pub fn forwarded(&self, branch: &Branch) -> Limit {
        branch.limit().min(Limit::whole(self.available()))
    }

    fn announcement(&self) -> Option<&Announcement> {
        self.heard.as_ref().map(|(_, announcement)| announcement)
    }

    fn is_marked(&self) -> bool {
        self.announcement().is_some_and(|heard| heard.marked)
    }

    /// What the data plane needs to know to put spread frames into the layers that the weir above has.
    pub(super) fn input_limit(&self) -> Limit {
        let sent = self.announcement().and(self.sent_above);
        Limit::whole(sent.unwrap_or(Layer::TOP)).marked(self.is_marked())
    }

    /// Whether the spread frames that leave carry their layer. IPv6 has no room for that.
    fn leaves_marked(&self, is_ipv6: bool) -> bool {
        self.is_marked() || self.classifier.rewrites() && !is_ipv6
    }

    /// The highest layer of which anything leaves by `branch`, if the routers below cannot tell that from
    /// marks.
    fn sent(&self, branch: &Branch, is_ipv6: bool) -> Option<Layer> {
        let reach = branch.limit().reach().min(self.input_limit().layer);
        (!self.leaves_marked(is_ipv6) && reach < self.top).then_some(reach)
    }

    pub(super) fn handle_announcement(
        &mut self,
        now: Time,
        announcement: Announcement,
        sent: Option<Layer>,
    ) {
        (self.heard, self.sent_above) = (Some((now, announcement)), sent);
    }

    pub(super) fn handle_sample(&mut self, now: Time, stream: &Stream) {
        if stream.arrival != self.arrival || self.heard.is_some_and(|(at, _)| now - at > LIFETIME) {
            self.heard = None;
        }
        (self.arrival, self.classifier) = (stream.arrival, stream.classifier);
        (self.codec, self.obstacle) = (stream.codec(), stream.obstacle());
        (self.key_frame_size, self.burst) = (stream.key_frame_size(), stream.burst());
        self.meter.record(now, stream.bytes);
        self.rates = self.meter.rates();
        self.referenced = stream.referenced;
        let seen = Layer::TOP.and_below().rfind(|layer| stream.bytes[layer.index()] > 0);
        self.top = seen.unwrap_or(Layer::BASE);
        if let Some((_, heard)) = self.heard {
            self.top = self.top.max(heard.top);
            self.referenced |= heard.referenced;
            // Taking the higher of the two gives nobody a larger share for understating a rate.
            for (rate, announced) in self.rates.iter_mut().zip(heard.rates) {
                *rate = announced.max(*rate);
            }
        }
    }

    /// The request to send now, and where to.
    pub(super) fn poll_request(&mut self, now: Time) -> Option<(IpAddr, Request)> {
        let wanted = self.branches.values().map(|branch| branch.limit().reach()).max()?;
        let wanted = self.recently_wanted.record(now, wanted);
        Some((self.previous_hop()?, self.requester.poll(now, wanted)?))
    }

    /// Whether an announcement is due on `slot`.
    pub(super) fn poll_announcement(&mut self, now: Time, gate: GateKey, is_crowded: bool) -> bool {
        let from_above = self.available();
        let sent =
            self.branches.get(&gate.slot).and_then(|it| self.sent(it, gate.stream.group.is_ipv6()));
        self.branches.get_mut(&gate.slot).is_some_and(|branch| {
            let is_unheard = is_crowded && branch.requests.is_empty();
            !(is_unheard && branch.announcer.has_sent_within(now, UNHEARD_INTERVAL))
                && branch.announcer.is_due(now, (branch.offered().reach().min(from_above), sent))
        })
    }

    /// What the stream offers at the output of `gate`, where the router's address is `address`.
    pub(super) fn offer(&self, gate: GateKey, address: IpAddr) -> Option<Signal> {
        let branch = self.branches.get(&gate.slot)?;
        let offered = branch.offered();
        let part = |index: usize| offered.part_of(Layer(index as u8 + 1));
        let mut rates = std::array::from_fn(|index| self.rates[index].scaled(part(index)));
        rates[0] = branch.budget.map_or(rates[0], |budget| budget.rate.min(rates[0]));
        let announcement = Announcement {
            previous_hop: Some(address),
            top: self.top,
            available: offered.reach().min(self.available()),
            marked: self.leaves_marked(address.is_ipv6()),
            referenced: self.referenced,
            rates,
        };
        let sent = self.sent(branch, address.is_ipv6());
        Some(Signal { message: Message::Announcement(gate.stream, announcement), sent })
    }
}

/// A stream at one output.
#[derive(Debug)]
pub struct Branch {
    /// The most that any neighbour or member there wants.
    pub demand: Layer,
    /// What the operator has set.
    pub setting: Option<Override>,
    /// What the policy finds room for; open unless the link is what holds the stream back.
    pub(super) allowed: Limit,
    /// What the base layer may have; none unless the base layers on the link do not all fit.
    pub budget: Option<Budget>,
    /// Until when it counts as cut, if its gate has lately cut a GOP.
    pub(super) cut_until: Option<Time>,
    /// Whether the operator has been told that it is cut.
    pub(super) is_cut_reported: bool,
    /// What its gate was last set to.
    pub(super) written: Option<Limit>,
    requests: BTreeMap<IpAddr, (Time, Layer)>,
    overflowed: Option<Time>,
    /// States the highest layers that are offered and sent.
    announcer: Repeater<(Layer, Option<Layer>)>,
}

impl Default for Branch {
    fn default() -> Self {
        Self {
            demand: Layer::TOP,
            setting: None,
            allowed: Limit::OPEN,
            budget: None,
            cut_until: None,
            is_cut_reported: false,
            written: None,
            requests: BTreeMap::new(),
            overflowed: None,
            announcer: Repeater::default(),
        }
    }
}

impl Branch {
    /// Whether the tails of its GOPs are being left out.
    pub fn is_cut(&self) -> bool {
        self.cut_until.is_some()
    }

    /// Takes a reading of its `stream`. It leaves by `slot`.
    pub(super) fn update_cut(&mut self, now: Time, stream: &Stream, slot: Slot) {
        if stream.cut_outputs().contains(slot) {
            self.cut_until = Some(stream.last_seen + stream.gop() + CUT_MEMORY);
        }
        self.cut_until.take_if(|until| now >= *until);
    }

    /// All that its gate is told.
    pub(super) fn gate_limit(&self) -> Limit {
        self.limit().pinned(self.is_pinned()).within(self.budget)
    }

    /// The layers that may pass its gate.
    pub(super) fn limit(&self) -> Limit {
        let ceiling = Limit::whole(self.ceiling());
        if self.is_pinned() { ceiling } else { self.allowed.min(ceiling) }
    }

    /// What would pass on a roomy link.
    pub(super) fn ceiling(&self) -> Layer {
        match self.setting {
            Some(Override::Pin(layer)) => layer,
            Some(Override::Cap(layer)) => layer.min(self.demand),
            None => self.demand,
        }
    }

    /// Whether the operator has pinned its layers.
    pub fn is_pinned(&self) -> bool {
        matches!(self.setting, Some(Override::Pin(_)))
    }

    /// What a request for everything would get, as far as is known before one comes.
    fn offered(&self) -> Limit {
        match self.setting {
            Some(Override::Pin(layer)) => Limit::whole(layer),
            Some(Override::Cap(layer)) => self.allowed.min(Limit::whole(layer)),
            None => self.allowed,
        }
    }

    pub(super) fn handle_request(&mut self, now: Time, from: IpAddr, request: Request) {
        if self.requests.len() < MAX_REQUESTS || self.requests.contains_key(&from) {
            self.requests.insert(from, (now, request.wanted()));
        } else {
            self.overflowed = Some(now);
        }
    }

    /// Works out the demand. `members` are all who listen on the link, if they are known; any of
    /// them who has made no request wants everything.
    pub(super) fn update_demand(
        &mut self,
        now: Time,
        members: impl FnOnce() -> Option<Vec<IpAddr>>,
    ) {
        self.requests.retain(|_, (at, _)| now - *at <= LIFETIME);
        self.overflowed = self.overflowed.filter(|&at| now - at <= LIFETIME);
        let most = self.requests.values().map(|&(_, layer)| layer).max();
        let has_asked = |member: &IpAddr| self.requests.contains_key(member);
        self.demand = most
            .filter(|_| self.overflowed.is_none())
            .filter(|_| members().is_some_and(|members| members.iter().all(has_asked)))
            .unwrap_or(Layer::TOP);
    }
}

impl Cause {
    /// What holds `branch` to its limit.
    pub fn of(branch: &Branch) -> Self {
        match branch.setting {
            _ if branch.is_cut() => Self::Link,
            Some(Override::Pin(_)) => Self::Operator,
            _ if branch.limit().layer < branch.ceiling() => Self::Link,
            Some(Override::Cap(cap)) if cap <= branch.demand => Self::Operator,
            _ if branch.demand < Layer::TOP => Self::Demand,
            _ => Self::Link,
        }
    }
}
