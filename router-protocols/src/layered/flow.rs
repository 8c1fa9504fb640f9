//! One row of the paper's flow state table: a stream, what is offered from above, and what each
//! output wants and gets.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use router_common::interface::Slot;
use router_common::layered::{Classifier, Layer, Limit, Stream};
use router_common::units::{Rate, Time};

use super::message::{Announcement, LIFETIME, Request};
use super::overrides::Override;
use super::requester::{Repeater, Requester};
use crate::meter::{Meter, Peak};

/// Long enough to hold a key frame of most streams.
const RATE_WINDOW: Duration = Duration::from_secs(2);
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
    /// The highest layer that its source sends.
    pub top: Layer,
    /// The rate of each layer, whether it arrives now or would on request.
    pub rates: [Rate; Layer::COUNT],
    /// Its outputs.
    pub branches: BTreeMap<Slot, Branch>,
    pub(super) referenced: u8,
    /// What the data plane was last told of [`Self::is_marked`].
    pub(super) written_mark: Option<bool>,
    meter: Meter<{ Layer::COUNT }>,
    heard: Option<(Time, Announcement)>,
    recently_wanted: Peak<Layer>,
    requester: Requester,
}

impl Flow {
    pub(super) fn new(stream: &Stream) -> Self {
        Self {
            arrival: stream.arrival,
            classifier: stream.classifier,
            top: Layer::BASE,
            rates: [Rate::ZERO; Layer::COUNT],
            branches: BTreeMap::new(),
            referenced: 0,
            written_mark: None,
            meter: Meter::new(RATE_WINDOW),
            heard: None,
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

    /// How much of the stream leaves by `branch` (L_cur).
    pub fn forwarded(&self, branch: &Branch) -> Limit {
        branch.limit().min(Limit::whole(self.available()))
    }

    fn announcement(&self) -> Option<&Announcement> {
        self.heard.as_ref().map(|(_, announcement)| announcement)
    }

    pub(super) fn is_marked(&self) -> bool {
        self.announcement().is_some_and(|heard| heard.marked)
    }

    pub(super) fn handle_announcement(&mut self, now: Time, announcement: Announcement) {
        self.heard = Some((now, announcement));
    }

    pub(super) fn handle_sample(&mut self, now: Time, stream: &Stream) {
        if stream.arrival != self.arrival || self.heard.is_some_and(|(at, _)| now - at > LIFETIME) {
            self.heard = None;
        }
        (self.arrival, self.classifier) = (stream.arrival, stream.classifier);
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
    pub(super) fn poll_announcement(&mut self, now: Time, slot: Slot, is_crowded: bool) -> bool {
        let from_above = self.available();
        self.branches.get_mut(&slot).is_some_and(|branch| {
            let is_unheard = is_crowded && branch.requests.is_empty();
            !(is_unheard && branch.announcer.has_sent_within(now, UNHEARD_INTERVAL))
                && branch.announcer.is_due(now, branch.offered().reach().min(from_above))
        })
    }

    /// What the stream offers on `slot`, where the router's address is `address`.
    pub(super) fn offer(&self, slot: Slot, address: IpAddr) -> Option<Announcement> {
        let offered = self.branches.get(&slot)?.offered();
        let part = |index: usize| offered.part_of(Layer(index as u8 + 1));
        Some(Announcement {
            previous_hop: Some(address),
            top: self.top,
            available: offered.reach().min(self.available()),
            marked: self.is_marked() || self.classifier.rewrites(),
            referenced: self.referenced,
            rates: std::array::from_fn(|index| self.rates[index].scaled(part(index))),
        })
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
    /// What its gate was last set to.
    pub(super) written: Option<Limit>,
    requests: BTreeMap<IpAddr, (Time, Layer)>,
    overflowed: Option<Time>,
    announcer: Repeater<Layer>,
}

impl Default for Branch {
    fn default() -> Self {
        Self {
            demand: Layer::TOP,
            setting: None,
            allowed: Limit::OPEN,
            written: None,
            requests: BTreeMap::new(),
            overflowed: None,
            announcer: Repeater::default(),
        }
    }
}

impl Branch {
    /// What may pass its gate.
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

    pub(super) fn is_pinned(&self) -> bool {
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
