//! All channels of one router.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use router_common::channel::{Admission, AdmissionKey, Channel};
use router_common::maps::{CutSettings, Outputs, RouteKey, Slot};
use router_common::units::{Rate, Time};

use super::admission::{AdmissionControl, Change, Demand, Kind, Standing, Supply};
use super::overload::Overload;
use super::traffic::Traffic;
use crate::link::Monitor;

/// A channel that has been silent for this long is forgotten.
const TIMEOUT: Duration = Duration::from_secs(10);
/// A channel that takes less than this part of a link is never held back.
const NEGLIGIBLE: f64 = 0.01;

/// What the other parts of the controller know about channels and links.
pub(crate) trait Context {
    /// How `channel` reacts to a full link, now that it has been running for `age`.
    fn kind(&self, channel: &RouteKey, age: Duration) -> Kind;
    /// Whether the last member of `channel` on `slot` has left.
    fn is_leaving(&self, slot: Slot, channel: &RouteKey) -> bool;
    /// Whether video is being thinned on `slot` for want of room.
    fn is_thinning(&self, slot: Slot) -> bool;
    /// The rate that `channel`, which arrives at `rate`, is left with on `slot` after thinning.
    fn thinned_rate(&self, slot: Slot, channel: &RouteKey, rate: Rate) -> Rate;
}

/// Something that follows from a reading of the channels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Update {
    /// The channel has ended, and its entry is to be removed.
    Remove(RouteKey),
    /// The data plane is to be given this admission, or none.
    Admit(AdmissionKey, Option<Admission>),
    /// The operator is to be told of a change.
    Report(Change),
}

/// The channels that cross one router.
#[derive(Debug, Default)]
pub struct Channels {
    traffic: BTreeMap<RouteKey, Traffic>,
    /// Admission control at each output that has it.
    controls: BTreeMap<Slot, AdmissionControl>,
    /// The admissions that the data plane has been given.
    written: BTreeMap<AdmissionKey, Admission>,
    overloads: BTreeMap<Slot, Overload>,
    /// How many packets each link had lost at the last reading.
    lost: BTreeMap<Slot, u64>,
}

impl Channels {
    /// Every channel that has lately had a packet.
    pub fn all(&self) -> &BTreeMap<RouteKey, Traffic> {
        &self.traffic
    }

    /// What admission control has decided about `channel` at `slot`; none where there is no such control.
    pub fn standing(&self, slot: Slot, channel: &RouteKey) -> Option<Standing> {
        self.controls.get(&slot)?.standing(channel)
    }

    /// The channels that are held back at `slot`.
    pub fn held(&self, slot: Slot) -> impl Iterator<Item = (&RouteKey, &Traffic)> {
        self.traffic.iter().filter(move |(it, _)| self.standing(slot, it) == Some(Standing::Held))
    }

    /// The rate at which multicast arrives on `slot`.
    pub fn arriving(&self, slot: Slot) -> Rate {
        self.traffic.values().filter(|it| it.arrival() == slot).map(Traffic::rate).sum()
    }

    /// The latest overload of the link of `slot`, which may have ended.
    pub fn overload(&self, slot: Slot) -> Option<&Overload> {
        self.overloads.get(&slot)
    }

    /// The outputs that have admission control.
    pub(crate) fn admitting(&self) -> Outputs {
        self.controls.keys().copied().collect()
    }

    /// Whether admission control has a channel to watch.
    pub(crate) fn is_admitting(&self) -> bool {
        !self.controls.is_empty() && !self.traffic.is_empty()
    }

    /// Turns admission control on at `outputs`, and off elsewhere. Where it stays on, nothing changes.
    pub(crate) fn configure(&mut self, outputs: Outputs) {
        self.controls.retain(|&slot, _| outputs.contains(slot));
        for slot in outputs.iter() {
            self.controls.entry(slot).or_default();
        }
        self.lost.clear();
    }

    /// Takes over the `admissions` that an earlier controller has left in the map.
    pub(crate) fn inherit(&mut self, now: Time, admissions: Vec<(AdmissionKey, Admission)>) {
        for &(key, admission) in &admissions {
            if let Some(control) = self.controls.get_mut(&key.slot) {
                control.inherit(now, key.channel, admission);
            }
        }
        self.written.extend(admissions);
    }

    /// The admission at `slot` of a channel that the controller has not seen yet.
    pub(crate) fn newcomer_admission(&self, slot: Slot) -> Admission {
        self.controls.get(&slot).map_or(Admission::FULL, AdmissionControl::newcomer_admission)
    }

    /// Takes the `link` of `slot` just after a reading, and keeps thinned video from filling the part of
    /// its queue that the admitted channels need.
    pub(crate) fn handle_link(
        &mut self,
        now: Time,
        slot: Slot,
        link: &Monitor,
        cutting: &mut CutSettings,
    ) {
        if let Some(control) = self.controls.get_mut(&slot) {
            control.handle_queue(now, link.steady_queue(), link.buffer());
            cutting.base_room = cutting.base_room.min(control.room_for_video().unwrap_or(u32::MAX));
        }
    }

    /// Takes a reading of every channel that the data plane knows.
    pub(crate) fn handle_readings(
        &mut self,
        now: Time,
        readings: Vec<(RouteKey, Channel)>,
        links: &[Monitor],
        context: &impl Context,
    ) -> Vec<Update> {
        let (mut known, mut updates) = (std::mem::take(&mut self.traffic), Vec::new());
        for (key, reading) in readings {
            if now - reading.last_seen > TIMEOUT {
                updates.push(Update::Remove(key));
                continue;
            }
            let mut traffic = known.remove(&key).unwrap_or_else(|| Traffic::new(now, reading));
            traffic.handle_reading(now, reading);
            self.traffic.insert(key, traffic);
        }
        for (link, slot) in links.iter().zip((0..).map(Slot)) {
            updates.extend(self.admit(now, slot, link, context).into_iter().map(Update::Report));
            self.follow_loss(now, slot, link, context);
        }
        self.write(&mut updates);
        updates
    }

    /// The running channels that are routed to `slot`.
    fn routed(&self, slot: Slot) -> impl Iterator<Item = (&RouteKey, &Traffic)> {
        self.traffic.iter().filter(move |(_, it)| it.outputs().contains(slot) && !it.is_silent())
    }

    fn admit(
        &mut self,
        now: Time,
        slot: Slot,
        link: &Monitor,
        context: &impl Context,
    ) -> Vec<Change> {
        let Some(mut control) = self.controls.remove(&slot) else { return Vec::new() };
        let demand = |(&channel, traffic): (&RouteKey, &Traffic)| Demand {
            channel,
            kind: context.kind(&channel, traffic.age(now)),
            rates: traffic.rates(link.config().overhead),
            age: traffic.age(now),
            is_refused: traffic.is_refused(slot),
            is_leaving: context.is_leaving(slot, &channel),
        };
        let left =
            |capacity: Option<Rate>| capacity.unwrap_or(Rate(u64::MAX)) - link.mix().unicast_rate();
        let supply = Supply {
            rate: left(link.proven_capacity()),
            hoped_rate: left(link.capacity()),
            negligible: link.proven_capacity().unwrap_or_default().scaled(NEGLIGIBLE),
            configured: link.config().rate,
            is_thinning: context.is_thinning(slot),
        };
        let changes = control.decide(now, supply, self.routed(slot).map(demand).collect());
        self.controls.insert(slot, control);
        let change = |(channel, is_held)| Change { key: AdmissionKey::new(channel, slot), is_held };
        changes.into_iter().map(change).collect()
    }

    /// Notes the state of the link of `slot`, if that has lost packets since the last reading.
    fn follow_loss(&mut self, now: Time, slot: Slot, link: &Monitor, context: &impl Context) {
        let has_lost = self.lost.insert(slot, link.lost()).is_some_and(|it| it < link.lost());
        // TCP and QUIC find their rate by filling the queue, so with those alone loss is no trouble.
        if !has_lost || link.mix().is_elastic_only() {
            return;
        }
        let passing =
            self.routed(slot).filter(|(it, _)| self.standing(slot, it) != Some(Standing::Held));
        let mut channels: Vec<_> = passing
            .map(|(&key, traffic)| (key, context.thinned_rate(slot, &key, traffic.rate())))
            .collect();
        let channel_count = channels.len();
        channels.sort_by_key(|&(_, rate)| Reverse(rate));
        channels.truncate(Overload::NAMED);
        let since = self.overload(slot).filter(|it| it.is_current(now)).map_or(now, |it| it.since);
        let (load, capacity, loss) = (link.load(), link.capacity(), link.loss());
        let overload = Overload { since, last: now, load, capacity, loss, channels, channel_count };
        self.overloads.insert(slot, overload);
    }

    /// Adds to `updates` how the admissions differ from those that the data plane has.
    fn write(&mut self, updates: &mut Vec<Update>) {
        let admissions = self.controls.iter().flat_map(|(&slot, control)| {
            control.admissions().map(move |(channel, it)| (AdmissionKey::new(channel, slot), it))
        });
        let mut before = std::mem::replace(&mut self.written, admissions.collect());
        for (&key, &admission) in &self.written {
            if before.remove(&key) != Some(admission) {
                updates.push(Update::Admit(key, Some(admission)));
            }
        }
        updates.extend(before.into_keys().map(|key| Update::Admit(key, None)));
    }
}
