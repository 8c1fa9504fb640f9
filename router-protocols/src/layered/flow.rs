//! One row of the paper's flow state table: a stream, what is offered from above, and what each
//! output wants and gets.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use router_common::layered::{
    Budget, Classifier, Codec, GateKey, LONGEST_GOP, Layer, Limit, MEASURING_TIME, NULL_LAYER,
    Obstacle, Stream,
};
use router_common::maps::Slot;
use router_common::units::{Rate, Time};

use super::message::{Announcement, LIFETIME, Message, Request, Signal};
use super::overrides::Override;
use super::requester::{Repeater, Requester};
use crate::decision::Cause;
use crate::meter::{Meter, Peak};

/// A stream's rate is not trusted until it has been measured for this long, because the first key
/// frame dominates it.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// A stream that has been silent for this long is forgotten.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
/// An output counts as cut until one GOP (group of pictures) and this much more time have passed
/// without a cut.
const CUT_MEMORY: Duration = Duration::from_secs(2);
/// The router upstream is asked to drop a layer only after the layer has been unwanted for this
/// long, because getting it back takes a round trip.
const RELEASE_DELAY: Duration = Duration::from_millis(250);
/// On a router with many streams, a stream that nobody has sent a request for is announced only
/// this often.
const UNHEARD_INTERVAL: Duration = Duration::from_secs(5);
/// The most requesters that are remembered for one stream at one output. With more, every layer
/// counts as wanted.
const MAX_REQUESTS: usize = 256;

/// A layered stream that crosses the router.
#[derive(Debug)]
pub struct Flow {
    /// The interface by which the stream arrives.
    pub arrival: Slot,
    /// How the data plane finds the layer of each of the stream's packets.
    pub classifier: Classifier,
    /// The codec that the data plane has recognised, or `None` if the stream has not been shown to
    /// hold video.
    pub codec: Option<Codec>,
    /// Whether the stream is MPEG-TS, which has no `codec` of its own.
    pub is_mpeg_ts: bool,
    /// Whether the stream is MPEG-TS with at least one scrambled video.
    pub is_scrambled: bool,
    /// What keeps the stream's GOPs from being cut, if anything does.
    pub obstacle: Option<Obstacle>,
    /// The size in bytes of the stream's last key frame.
    pub key_frame_size: u32,
    /// The room in bytes that the stream's key frames need in a queue.
    pub(super) burst: u32,
    /// The highest layer that the source sends.
    pub top: Layer,
    /// The rate of each layer, whether the layer arrives now or would arrive on request.
    pub rates: [Rate; Layer::COUNT],
    /// The state of the stream at each of its outputs.
    pub branches: BTreeMap<Slot, Branch>,
    /// One bit for each layer that other frames refer to. Such a layer cannot be forwarded in part.
    pub(super) referenced: u8,
    /// The value of [`Self::input_limit`] that the data plane was last given.
    pub(super) written_input: Option<Limit>,
    first_seen: Time,
    meter: Meter<[u64; Layer::COUNT]>,
    /// The latest announcement from upstream, and when it came.
    heard: Option<(Time, Announcement)>,
    /// The [`Signal::sent`] that came with the latest announcement.
    sent_above: Option<Layer>,
    /// The highest layer that any output has wanted lately.
    recently_wanted: Peak<Layer>,
    requester: Requester,
}

impl Flow {
    pub(super) fn new(now: Time, stream: &Stream) -> Self {
        Self {
            arrival: stream.arrival,
            classifier: stream.classifier,
            codec: None,
            is_mpeg_ts: false,
            is_scrambled: false,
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

    /// What the stream has been shown to be, by its name in the config; none if it is no video.
    pub fn format(&self) -> Option<&'static str> {
        self.codec.map(Codec::name).or(self.is_mpeg_ts.then_some(Classifier::MPEG_TS))
    }

    /// The highest layer that holds pictures. Only the null packets of MPEG-TS lie above it.
    pub fn top_picture_layer(&self) -> Layer {
        if self.is_mpeg_ts { self.top.min(NULL_LAYER.below()) } else { self.top }
    }

    /// The highest layer that can be had from upstream (the paper's L_max).
    pub fn available(&self) -> Layer {
        self.announcement().map_or(self.top, |heard| heard.available)
    }

    /// The address of the weir upstream that announces this stream, if there is one (the paper's
    /// PrevID).
    pub fn previous_hop(&self) -> Option<IpAddr> {
        self.announcement()?.previous_hop
    }

    /// The highest layer that this router has asked the previous hop for.
    pub fn requested(&self) -> Option<Layer> {
        self.previous_hop().and(self.requester.wanted()).map(|layer| layer.min(self.top))
    }

    /// The rate of the base layer.
    pub fn base_rate(&self) -> Rate {
        self.rates[Layer::BASE.index()]
    }

    /// The rate of the stream under `limit`.
    pub fn rate_at(&self, limit: Limit) -> Rate {
        self.top.and_below().map(|at| self.rates[at.index()].scaled(limit.part_of(at))).sum()
    }

    /// The highest rate at which the stream leaves by `branch`.
    pub fn rate_on(&self, branch: &Branch) -> Rate {
        let rate = self.rate_at(self.forwarded(branch));
        branch.budget.map_or(rate, |budget| budget.rate.min(rate))
    }

    /// The least that leaves by `slot` without cutting: the base layer, or all layers that are
    /// pinned. It is zero until the stream's rate has settled.
    pub(super) fn least_rate(&self, now: Time, slot: Slot) -> Rate {
        let pinned = self.branches.get(&slot).filter(|branch| branch.is_pinned());
        let rate = pinned.map_or(self.base_rate(), |branch| self.rate_at(branch.limit()));
        if now - self.first_seen < SETTLING_TIME { Rate::ZERO } else { rate }
    }

    /// The rate that would leave by `slot` if the link had room. It is zero if the stream does not
    /// go there, and `None` until the stream has been measured for long enough.
    pub(super) fn offered_rate(&self, now: Time, slot: Slot) -> Option<Rate> {
        let Some(branch) = self.branches.get(&slot) else { return Some(Rate::ZERO) };
        (now - self.first_seen >= MEASURING_TIME)
            .then(|| self.rate_at(Limit::whole(branch.ceiling())))
    }

    /// How long the stream may be silent before it is forgotten. This is longer while a weir
    /// upstream announces it, because that weir may be leaving out whole GOPs.
    pub(super) fn timeout(&self) -> Duration {
        if self.previous_hop().is_some() { TIMEOUT + LONGEST_GOP } else { TIMEOUT }
    }

    /// How much of the stream leaves by `branch` (the paper's L_cur).
    pub fn forwarded(&self, branch: &Branch) -> Limit {
        branch.limit().min(Limit::whole(self.available()))
    }

    fn announcement(&self) -> Option<&Announcement> {
        self.heard.as_ref().map(|(_, announcement)| announcement)
    }

    fn is_marked(&self) -> bool {
        self.announcement().is_some_and(|heard| heard.marked)
    }

    /// What the weir upstream says that it sends. Frames that nothing refers to are spread over
    /// several layers, and the data plane needs this limit to put each into the same layer as that
    /// weir did.
    pub(super) fn input_limit(&self) -> Limit {
        let sent = self.announcement().and(self.sent_above);
        Limit::whole(sent.unwrap_or(Layer::TOP)).marked(self.is_marked())
    }

    /// Whether the packets that leave carry a mark with the layer that their frame was spread to.
    /// IPv6 has no room for the mark, and a datagram of MPEG-TS may hold several frames.
    fn leaves_marked(&self, is_ipv6: bool) -> bool {
        self.is_marked() || self.classifier.rewrites() && !is_ipv6 && !self.is_mpeg_ts
    }

    /// The highest layer of which anything leaves by `branch`. It is `None` if all layers leave, or
    /// if the routers downstream can tell from the marks.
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

    /// Takes a reading of the data plane's state of the stream.
    pub(super) fn handle_sample(&mut self, now: Time, stream: &Stream) {
        if stream.arrival != self.arrival || self.heard.is_some_and(|(at, _)| now - at > LIFETIME) {
            self.heard = None;
        }
        (self.arrival, self.classifier) = (stream.arrival, stream.classifier);
        (self.codec, self.obstacle) = (stream.codec(), stream.obstacle());
        (self.is_mpeg_ts, self.is_scrambled) = (stream.is_mpeg_ts(), stream.is_scrambled());
        (self.key_frame_size, self.burst) = (stream.key_frame_size(), stream.burst());
        self.meter.record(now, stream.bytes);
        self.rates = self.meter.rates();
        self.referenced = stream.referenced;
        let seen = Layer::TOP.and_below().rfind(|layer| stream.bytes[layer.index()] > 0);
        self.top = seen.unwrap_or(Layer::BASE);
        if let Some((_, heard)) = self.heard {
            self.top = self.top.max(heard.top);
            self.referenced |= heard.referenced;
            // The higher of the measured and the announced rate counts, so understating a rate
            // gains nobody a larger share.
            for (rate, announced) in self.rates.iter_mut().zip(heard.rates) {
                *rate = announced.max(*rate);
            }
        }
    }

    /// The request that is due now, if any, and the address of the weir upstream that it goes to.
    pub(super) fn poll_request(&mut self, now: Time) -> Option<(IpAddr, Request)> {
        let wanted = self.branches.values().map(|branch| branch.limit().reach()).max()?;
        let wanted = self.recently_wanted.record(now, wanted);
        Some((self.previous_hop()?, self.requester.poll(now, wanted)?))
    }

    /// Whether an announcement is due at the output that `gate` names.
    pub(super) fn poll_announcement(
        &mut self,
        now: Time,
        gate: GateKey,
        has_many_streams: bool,
    ) -> bool {
        let from_above = self.available();
        let sent =
            self.branches.get(&gate.slot).and_then(|it| self.sent(it, gate.stream.group.is_ipv6()));
        self.branches.get_mut(&gate.slot).is_some_and(|branch| {
            let is_unheard = has_many_streams && branch.requests.is_empty();
            !(is_unheard && branch.announcer.has_sent_within(now, UNHEARD_INTERVAL))
                && branch.announcer.is_due(now, (branch.offered().reach().min(from_above), sent))
        })
    }

    /// The announcement of the stream at the output that `gate` names, where the router's own
    /// address is `address`.
    pub(super) fn offer(&self, gate: GateKey, address: IpAddr) -> Option<Signal> {
        let branch = self.branches.get(&gate.slot)?;
        let offered = branch.offered();
        let part = |index: usize| offered.part_of(Layer(index as u8 + 1));
        let mut rates = std::array::from_fn(|index| self.rates[index].scaled(part(index)));
        let base = &mut rates[Layer::BASE.index()];
        *base = branch.budget.map_or(*base, |budget| budget.rate.min(*base));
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
    /// The highest layer that any router or member beyond the output wants.
    pub demand: Layer,
    /// The pin or cap that the operator has set, if any.
    pub setting: Option<Override>,
    /// The layers that the policy finds room for. The limit is open unless the link holds the
    /// stream back.
    pub(super) allowed: Limit,
    /// The rate and burst that the base layer may have. There is no budget while all base layers
    /// fit the link.
    pub budget: Option<Budget>,
    /// Until when the branch counts as cut, if the data plane has lately cut a GOP here.
    pub(super) cut_until: Option<Time>,
    /// Whether the latest decision that was reported says that the branch is cut.
    pub(super) is_cut_reported: bool,
    /// The limit that the data plane was last given for this branch.
    pub(super) written: Option<Limit>,
    /// For each requester, when its latest request came and the highest layer that it wants.
    requests: BTreeMap<IpAddr, (Time, Layer)>,
    /// When a request last found the table of requesters full.
    overflowed: Option<Time>,
    /// Times the announcements. It watches the highest layer that is offered, and the highest that
    /// is sent.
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
    /// Whether the tails of the stream's GOPs are being left out at this output.
    pub fn is_cut(&self) -> bool {
        self.cut_until.is_some()
    }

    /// Notes from a reading of `stream` whether it has been cut at `slot`, which is this branch's
    /// output.
    pub(super) fn update_cut(&mut self, now: Time, stream: &Stream, slot: Slot) {
        if stream.cut_outputs().contains(slot) {
            self.cut_until = Some(stream.last_seen + stream.gop() + CUT_MEMORY);
        }
        self.cut_until.take_if(|until| now >= *until);
    }

    /// The limit as the data plane is given it: the layers, whether they are pinned or capped, and the
    /// budget.
    pub(super) fn gate_limit(&self) -> Limit {
        let is_uncapped = self.budget.is_some() && self.ceiling() >= NULL_LAYER.below();
        self.limit().pinned(self.is_pinned()).uncapped(is_uncapped).within(self.budget)
    }

    /// The layers that may leave by this output.
    pub(super) fn limit(&self) -> Limit {
        let ceiling = Limit::whole(self.ceiling());
        if self.is_pinned() { ceiling } else { self.allowed.min(ceiling) }
    }

    /// The highest layer that would leave by this output if its link were uncongested.
    pub(super) fn ceiling(&self) -> Layer {
        match self.setting {
            Some(Override::Pin(layer)) => layer,
            Some(Override::Cap(layer)) => layer.min(self.demand),
            None => self.demand,
        }
    }

    /// Whether the operator has pinned the layers of the stream at this output.
    pub fn is_pinned(&self) -> bool {
        matches!(self.setting, Some(Override::Pin(_)))
    }

    /// The layers that a request for the whole stream would get, as far as that is known
    /// beforehand.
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

    /// Works out the demand. `members` gives all who listen on the link, if they are known. A
    /// member that has sent no request wants every layer.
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
