//! Admission control at one output: the channels that have been playing longest stay whole, and those
//! that do not fit beside them are held back.
//!
//! A new channel's rate is not known, and its viewer must not wait for it to be measured. So it starts at
//! once, on trial: its packets pass while the queue leaves room for the bursts of the older channels. It is
//! held back only if the link has run short and its rate does not fit.

use std::collections::BTreeMap;
use std::time::Duration;

use router_common::channel::{Admission, AdmissionKey};
use router_common::maps::RouteKey;
use router_common::units::{Rate, Time};

use super::traffic::Rates;
use crate::meter::Peak;

/// A channel is admitted after it has been on trial for this long, if it fits.
const TRIAL: Duration = Duration::from_secs(1);
/// The rate of a channel is a rough guess until it is this old, as its first key frame dominates it.
const YOUTH: Duration = Duration::from_secs(3);
/// How long a channel that is held back has to seem to fit before it is tried again, unless another has
/// left. The wait triples each time that it is held back anew.
const PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_PATIENCE: Duration = Duration::from_secs(600);
/// Unless another channel has left, one that is held back has to fit into this part of the link.
const HEADROOM: f64 = 0.95;
/// How long the largest queue of the admitted channels is remembered.
const BURST_MEMORY: Duration = Duration::from_secs(15);

/// What admission control has decided about a channel at an output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// All of the channel passes.
    Admitted,
    /// The channel passes as long as it does not endanger the older ones.
    OnTrial,
    /// Nothing of the channel passes.
    Held,
    /// The channel is never held back, because it can be thinned, adapts its rate or is tiny.
    Exempt,
}

impl Standing {
    /// The standing as one word, for JSON and for tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Admitted => "admitted",
            Self::OnTrial => "trial",
            Self::Held => "held",
            Self::Exempt => "exempt",
        }
    }
}

/// A channel that has been held back at an output, or let in again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The channel and the output.
    pub key: AdmissionKey,
    /// Whether the channel is held back from now on.
    pub is_held: bool,
}

/// How a channel reacts to a link that is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// It passes whole, or is ruined.
    Fixed,
    /// It may be video that can be thinned, which shows at its first key frame.
    Undecided,
    /// It is thinned to fit.
    Thinnable,
    /// Another mechanism, or its sender, makes it fit.
    Adaptive,
}

/// What one channel asks of a link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    pub(super) channel: RouteKey,
    pub(super) kind: Kind,
    pub(super) rates: Rates,
    /// For how long the channel has been measured.
    pub(super) age: Duration,
    /// Whether the data plane has lately dropped a packet of the channel for want of room.
    pub(super) is_refused: bool,
    /// Whether the channel's last member has left, so that it is about to end here.
    pub(super) is_leaving: bool,
}

impl Demand {
    fn is_tiny(&self, supply: Supply) -> bool {
        self.age >= TRIAL && self.rates.mean.max(self.rates.recent) < supply.negligible
    }
}

/// What a link has for channels.
#[derive(Clone, Copy, Debug)]
pub(super) struct Supply {
    /// The rate that is left beside unicast that does not adapt, going by what the link is known to carry.
    pub(super) rate: Rate,
    /// The rate that would be left if the link has become faster since it was last measured.
    pub(super) hoped_rate: Rate,
    /// A channel with a lower rate than this is never held back.
    pub(super) negligible: Rate,
    /// The rate in the config, if there is one.
    pub(super) configured: Option<Rate>,
    /// Whether video is being thinned on the link for want of room.
    pub(super) is_thinning: bool,
}

/// A channel at the output.
#[derive(Debug)]
struct Place {
    standing: Standing,
    /// When the channel began to play, or to wait. Earlier channels take precedence.
    since: Time,
    /// Whether the channel fits the link, and since when that has been so.
    fits: (bool, Time),
    /// Whether the channel has been admitted since it began to play.
    was_admitted: bool,
    /// How often the channel has been held back.
    holds: u32,
    /// Whether room may have come free since the channel was held back.
    is_invited: bool,
}

impl Place {
    fn new(standing: Standing, since: Time) -> Self {
        let (holds, was_admitted) =
            ((standing == Standing::Held).into(), standing == Standing::Admitted);
        Self { standing, since, fits: (true, since), was_admitted, holds, is_invited: false }
    }

    /// Notes whether the channel `fits`, and returns for how long that has been so.
    fn follow(&mut self, now: Time, fits: bool) -> Duration {
        if self.fits.0 != fits {
            self.fits = (fits, now);
        }
        now - self.fits.1
    }

    fn is_playing(&self) -> bool {
        matches!(self.standing, Standing::Admitted | Standing::OnTrial)
    }
}

/// The rates of the channels that play on a link.
#[derive(Clone, Copy, Default)]
struct Taken {
    /// How many channels play that can be harmed by another.
    channels: usize,
    fixed: Rates,
    thinnable: Rates,
}

impl Taken {
    fn add(&mut self, demand: &Demand, supply: Supply) {
        match demand.kind {
            Kind::Adaptive => return,
            Kind::Thinnable => self.thinnable = self.thinnable + demand.rates,
            Kind::Fixed | Kind::Undecided => self.fixed = self.fixed + demand.rates,
        }
        self.channels += usize::from(!demand.is_tiny(supply));
    }
}

/// Admission control at one output.
#[derive(Debug)]
pub(super) struct AdmissionControl {
    places: BTreeMap<RouteKey, Place>,
    /// The channels on trial, the oldest first.
    trials: Vec<RouteKey>,
    configured: Option<Rate>,
    bursts: Peak<u64>,
    /// The largest recent queue while no channel was on trial.
    largest_burst: Option<u64>,
    /// The size of the link's queue in bytes, if that is known.
    buffer: Option<u64>,
}

impl Default for AdmissionControl {
    fn default() -> Self {
        Self {
            places: BTreeMap::new(),
            trials: Vec::new(),
            configured: None,
            bursts: Peak::new(BURST_MEMORY),
            largest_burst: None,
            buffer: None,
        }
    }
}

impl AdmissionControl {
    pub(super) fn standing(&self, channel: &RouteKey) -> Option<Standing> {
        self.places.get(channel).map(|place| place.standing)
    }

    /// Takes over what an earlier controller has decided about `channel`.
    pub(super) fn inherit(&mut self, now: Time, channel: RouteKey, admission: Admission) {
        let place = match admission {
            Admission::FULL => Place::new(Standing::Admitted, Time::ZERO),
            Admission::HELD => Place::new(Standing::Held, now),
            _ => Place::new(Standing::OnTrial, now),
        };
        self.places.insert(channel, place);
    }

    /// Takes a reading of the link's `buffer`, and of its `queue` without TCP and QUIC.
    pub(super) fn handle_queue(&mut self, now: Time, queue: u64, buffer: Option<u64>) {
        self.buffer = buffer;
        if self.trials.is_empty() && !self.places.is_empty() {
            self.largest_burst = Some(self.bursts.record(now, queue));
        }
    }

    /// How many bytes of the queue other traffic may fill without endangering the admitted channels.
    fn room(&self) -> Option<u64> {
        let buffer = self.buffer?;
        let kept = self.largest_burst.map_or(buffer / 2, |burst| burst + burst / 4);
        Some(buffer - kept.clamp(buffer / 4, buffer - buffer / 8))
    }

    /// How many bytes of the queue video that is thinned may fill, if that is less than all.
    pub(super) fn room_for_video(&self) -> Option<u32> {
        let room = self.room()?.max(self.buffer? / 2);
        self.places.values().any(Place::is_playing).then_some(room as u32)
    }

    /// The admission of the channel that has this `rank` among `count` on trial. Each may fill less of the
    /// queue than the one before it, and so is the first to suffer.
    fn trial_admission(&self, rank: usize, count: usize) -> Admission {
        let room = self.room().map(|room| room * (count - rank) as u64 / count as u64);
        room.map_or(Admission::FULL, |room| Admission((room as u32).max(1)))
    }

    /// The admission of a channel that the controller has not seen yet.
    pub(super) fn newcomer_admission(&self) -> Admission {
        if self.places.values().all(|place| place.standing == Standing::Held) {
            return Admission::FULL;
        }
        self.trial_admission(self.trials.len(), self.trials.len() + 1)
    }

    /// The admission of each channel.
    pub(super) fn admissions(&self) -> impl Iterator<Item = (RouteKey, Admission)> {
        let settled = self.places.iter().filter_map(|(&channel, place)| match place.standing {
            Standing::Admitted | Standing::Exempt => Some((channel, Admission::FULL)),
            Standing::Held => Some((channel, Admission::HELD)),
            Standing::OnTrial => None,
        });
        let trials = self.trials.iter().enumerate();
        settled.chain(trials.map(|(rank, &it)| (it, self.trial_admission(rank, self.trials.len()))))
    }

    /// Decides about all channels that are routed to the output. Returns those that are held back or let
    /// in, each with whether it is held back.
    pub(super) fn decide(
        &mut self,
        now: Time,
        supply: Supply,
        mut demands: Vec<Demand>,
    ) -> Vec<(RouteKey, bool)> {
        self.follow_departures(now, supply, &demands);
        // A channel that the link cannot carry even by itself keeps no other out.
        demands.sort_by_key(|it| {
            let is_hopeless =
                it.kind == Kind::Fixed && it.age >= YOUTH && it.rates.mean > supply.rate;
            (it.is_leaving, is_hopeless, self.places[&it.channel].since, it.channel)
        });
        let (mut taken, mut waiting, mut changes) = (Taken::default(), Vec::new(), Vec::new());
        self.trials.clear();
        for demand in demands {
            let Some(place) = self.places.get_mut(&demand.channel) else { continue };
            let was_held = place.standing == Standing::Held;
            review(now, place, &demand, taken, supply);
            if was_held != (place.standing == Standing::Held) && !demand.is_leaving {
                changes.push((demand.channel, !was_held));
            }
            if place.standing == Standing::Held {
                waiting.extend(was_held.then_some(demand));
            } else if !demand.is_leaving {
                taken.add(&demand, supply);
            }
            self.trials.extend((place.standing == Standing::OnTrial).then_some(demand.channel));
        }
        for demand in waiting.iter().filter(|it| !it.is_leaving) {
            let Some(place) = self.places.get_mut(&demand.channel) else { continue };
            if is_due_again(now, place, demand, taken, supply) {
                (place.standing, place.since, place.fits) = (Standing::OnTrial, now, (true, now));
                taken.add(demand, supply);
                self.trials.push(demand.channel);
                changes.push((demand.channel, false));
            }
        }
        changes
    }

    /// Gives each of `demands` a place, and takes the places of the channels that have gone. If room
    /// comes free, the channels that are held back are invited to it.
    fn follow_departures(&mut self, now: Time, supply: Supply, demands: &[Demand]) {
        let mut gone = std::mem::take(&mut self.places);
        let mut is_freed =
            std::mem::replace(&mut self.configured, supply.configured) < supply.configured;
        for Demand { channel, is_leaving, .. } in demands {
            let place = gone.remove(channel).unwrap_or(Place::new(Standing::OnTrial, now));
            is_freed |= *is_leaving && place.is_playing();
            self.places.insert(*channel, place);
        }
        if is_freed || gone.values().any(Place::is_playing) {
            self.places.values_mut().for_each(|place| place.is_invited = true);
        }
    }
}

/// Gives a channel its new standing, unless it is held back and cannot be thinned. `taken` is what the
/// channels that take precedence over it have.
fn review(now: Time, place: &mut Place, demand: &Demand, taken: Taken, supply: Supply) {
    let is_measured = demand.age >= TRIAL;
    if demand.is_tiny(supply) || matches!(demand.kind, Kind::Thinnable | Kind::Adaptive) {
        place.standing = Standing::Exempt;
        return;
    }
    if place.standing == Standing::Held {
        return;
    }
    // Video is thinned for the sake of a channel that has been admitted, but not for a new one.
    let is_new = !place.was_admitted;
    let need = taken.fixed + demand.rates + if is_new { taken.thinnable } else { Rates::default() };
    let fits = need.recent <= supply.rate;
    let lasting = place.follow(now, fits);
    let has_passed = place.standing != Standing::OnTrial || is_measured && lasting >= TRIAL;
    let is_short =
        demand.is_refused || demand.is_leaving || supply.is_thinning && is_new && is_measured;
    let is_hopeless = !fits && (need.mean > supply.rate || lasting >= TRIAL);
    if taken.channels == 0 || fits && has_passed {
        (place.standing, place.was_admitted) = (Standing::Admitted, true);
    } else if is_short && is_hopeless && demand.kind == Kind::Fixed {
        (place.standing, place.holds) = (Standing::Held, place.holds.saturating_add(1));
        (place.was_admitted, place.is_invited) = (false, false);
    } else {
        place.standing = Standing::OnTrial;
    }
}

/// Whether a channel that is held back is to be tried again beside all that is `taken`.
fn is_due_again(
    now: Time,
    place: &mut Place,
    demand: &Demand,
    taken: Taken,
    supply: Supply,
) -> bool {
    let need = taken.fixed + taken.thinnable + demand.rates;
    let lasting =
        place.follow(now, need.mean.max(need.recent) <= supply.hoped_rate.scaled(HEADROOM));
    let patience = PATIENCE.saturating_mul(3_u32.saturating_pow(place.holds.saturating_sub(1)));
    let was_misjudged = place.holds == 1 && demand.age < YOUTH;
    let is_due = (place.is_invited || was_misjudged) && need.mean <= supply.rate
        || place.fits.0 && lasting >= patience.min(LONGEST_PATIENCE);
    taken.channels == 0 || demand.age >= TRIAL && is_due
}
