//! How the group scales, and what each congestion control does.

use std::time::Duration;

use router_common::units::{Rate, Time};
use router_protocols::ordered::{Controls, MemberConfig, merge};

use super::campus::{self, Campus, Placed};
use super::checker::{self, Ending};
use super::faults;
use super::stations::{Habit, NEVER, Serving, Talking};
use crate::network::{Link, at};
use crate::results::{Figure, Outcome, Plot, Row, at_least};

/// The columns of [`scale`].
pub const DOMAINS: [usize; 5] = [1, 2, 4, 8, 16];
/// The columns of [`congestion`].
pub const CONTROLS: [&str; 4] = ["neither", "ACK timeout", "loss reports", "both"];
const TRUNK: Link =
    Link { rate: Rate::kbit(100_000), delay: Duration::from_millis(5), queue: 1000, loss: |_| 0.0 };
const SIZE: usize = 1000;

/// A server on each LAN, and members there.
struct Bench {
    campus: Campus,
    servers: Vec<Placed<Serving>>,
    members: Vec<Placed<Talking>>,
}

impl Bench {
    /// For each member: its LAN, its link to that, and its habit.
    fn new(
        seed: u64,
        trunks: &[Link],
        controls: Controls,
        members: impl Iterator<Item = (usize, Link, Habit)>,
    ) -> Self {
        let mut campus = Campus::new(seed, trunks.iter().copied());
        let servers: Vec<Placed<Serving>> =
            (0..trunks.len()).map(|lan| campus.place(lan, Link::ROOMY)).collect();
        let group =
            campus::group(servers.iter().enumerate().map(|(domain, it)| (it.1, domain, None)));
        for (index, (station, _)) in servers.iter().enumerate() {
            station.node.borrow_mut().program = Some(Serving::new(Time::ZERO, &group, index, None));
        }
        let mut random = fastrand::Rng::with_seed(seed);
        let member = |(lan, access, habit)| {
            let (placed, config) =
                (campus.place(lan, access), MemberConfig::new(random.u64(..), lan));
            let talking =
                Talking::new(Time::ZERO, &group, MemberConfig { controls, ..config }, habit);
            placed.0.node.borrow_mut().program = Some(talking);
            placed
        };
        let members = members.map(member).collect();
        Self { campus, servers, members }
    }

    fn run_for(&mut self, seconds: f64) {
        self.campus.network.run_for(Duration::from_secs_f64(seconds));
    }

    /// In milliseconds, of what these members have delivered since `start`, in order.
    fn latencies(members: &[Placed<Talking>], start: Time) -> Vec<f64> {
        let mut latencies = Vec::new();
        for (station, _) in members {
            let station = station.node.borrow();
            let all = station.program.iter().flat_map(|it| &it.latencies);
            latencies
                .extend(all.filter(|(at, _)| *at >= start).map(|(_, it)| it.as_secs_f64() * 1e3));
        }
        latencies.sort_by(f64::total_cmp);
        latencies
    }

    fn packets(&self) -> Vec<u64> {
        self.servers.iter().map(|(station, _)| station.node.borrow().packets).collect()
    }
}

fn reported(value: f64) -> Figure {
    Figure { value, tolerance: None }
}

fn rows<const N: usize>(
    experiment: &'static str,
    measures: [&'static str; N],
    runs: &[[f64; N]],
) -> Vec<Row> {
    let row = |(index, measure)| {
        let figures = runs
            .iter()
            .map(|run: &[f64; N]| reported(f64::round(run[index] * 10.0) / 10.0))
            .collect();
        Row { experiment, measure, published: "", figures }
    };
    measures.into_iter().enumerate().map(row).collect()
}

/// So many members, of whom `senders` send with this interval. Returns what is measured in two
/// seconds after `warm_up`: messages a second, their median and 99th-percentile latency, and the
/// packets a second at the busiest server.
fn spread(
    seed: u64,
    domains: usize,
    [members, senders]: [usize; 2],
    interval: Duration,
    warm_up: f64,
) -> [f64; 4] {
    let member = |index| {
        let sends = if index < senders { at(0.3)..NEVER } else { Time::ZERO..Time::ZERO };
        (index % domains, Link::ROOMY, Habit { sends, interval, size: SIZE, ..Habit::default() })
    };
    let mut bench =
        Bench::new(seed, &vec![TRUNK; domains], Controls::default(), (0..members).map(member));
    bench.campus.weather.borrow_mut().loss = 0.001;
    bench.run_for(warm_up);
    let before = bench.packets();
    bench.run_for(2.0);
    let latencies = Bench::latencies(&bench.members, at(warm_up));
    let quantile = |part: f64| {
        latencies.get((part * latencies.len() as f64) as usize).copied().unwrap_or(f64::NAN)
    };
    let busiest = bench.packets().iter().zip(before).map(|(after, before)| after - before).max();
    [
        (latencies.len() / members) as f64 / 2.0,
        quantile(0.5),
        quantile(0.99),
        busiest.unwrap_or(0) as f64 / 2.0,
    ]
}

/// Messages of 1000 bytes across trunks of 100 Mbit/s and 5 ms, with 0.1% loss at every station.
pub fn scale(seed: u64, sizes: &[(&'static str, usize)]) -> Outcome {
    const MEASURES: [&str; 4] = [
        "messages/s",
        "median latency, ms",
        "99th percentile, ms",
        "packets/s at the busiest server",
    ];
    let mut outcome = Outcome { rows: Vec::new(), plot: None };
    let mut curves = Vec::new();
    for &(name, members) in sizes {
        let interval = Duration::from_millis(members as u64);
        let runs = DOMAINS.map(|domains| spread(seed, domains, [members; 2], interval, 1.5));
        let mut rows = rows(name, MEASURES, &runs);
        rows[0].figures.iter_mut().for_each(|figure| figure.tolerance = at_least(900.0));
        outcome.rows.extend(rows);
        curves.push((
            name.into(),
            DOMAINS.iter().zip(runs).map(|(&it, run)| (it as f64, run[3])).collect(),
        ));
    }
    let flat_out = DOMAINS.map(|domains| spread(seed, domains, [16; 2], Duration::ZERO, 5.0));
    outcome.rows.extend(rows("16 members, flat out", [MEASURES[0]], &flat_out.map(|run| [run[0]])));
    let title = "The busiest server, at 1000 messages a second";
    Outcome { plot: Some(Plot { title, axes: ["domains", "packets/s"], curves }), ..outcome }
}

/// Where a link narrows from 20 to 5 Mbit/s.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Narrowing {
    /// The senders' own link.
    Near,
    /// The trunk to a domain that only listens.
    Far,
}

/// Returns the part of the bytes that the link drops at first and later, the seconds until it is no longer offered
/// more than it carries, the messages a second that get through, and the offered Mbit/s over time.
fn narrow(seed: u64, place: Narrowing, controls: Controls) -> ([f64; 4], Vec<(f64, f64)>) {
    const AT: f64 = 8.0;
    const END: f64 = 20.0;
    const STEP: f64 = 0.1;
    let narrow = Link { rate: Rate::kbit(20_000), queue: 50, ..TRUNK };
    let trunks = [TRUNK, if place == Narrowing::Far { narrow } else { TRUNK }];
    let senders = if place == Narrowing::Far { 4 } else { 1 };
    // Together they would send 16 Mbit/s.
    let interval = Rate::kbit(16_000 / senders as u64).time_for(SIZE as u32);
    let sending = Habit { sends: at(0.3)..NEVER, interval, size: SIZE, ..Habit::default() };
    let sender = (0, if place == Narrowing::Near { narrow } else { Link::ROOMY }, sending);
    let members = std::iter::repeat_n(sender, senders).chain([(1, Link::ROOMY, Habit::default())]);
    let mut bench = Bench::new(seed, &trunks, controls, members);
    let counts = |bench: &Bench| match place {
        Narrowing::Near => bench.campus.network.bytes_offered(&bench.members[0].0, 0),
        Narrowing::Far => bench.campus.network.bytes_offered(&bench.campus.hub, 1),
    };
    bench.run_for(AT);
    match place {
        Narrowing::Near => bench.campus.network.set_rate(&bench.members[0].0, 0, Rate::kbit(5000)),
        Narrowing::Far => bench.campus.network.set_rate(&bench.campus.hub, 1, Rate::kbit(5000)),
    }
    let mut totals = vec![counts(&bench)];
    for _ in 0..((END - AT) / STEP) as u32 {
        bench.run_for(STEP);
        totals.push(counts(&bench));
    }
    let offered =
        totals.array_windows().map(|[old, new]| (new.0 - old.0) as f64 * 8.0 / STEP / 1e6);
    let curve: Vec<(f64, f64)> = (1..).map(|step| f64::from(step) * STEP).zip(offered).collect();
    let dropped =
        |old: (u64, u64), new: (u64, u64)| 100.0 * (new.1 - old.1) as f64 / (new.0 - old.0) as f64;
    let [start, middle, end] =
        [0, (2.0 / STEP) as usize, totals.len() - 1].map(|step| totals[step]);
    let reaction = curve
        .array_windows()
        .find(|three: &&[(f64, f64); 3]| three.iter().map(|it| it.1).sum::<f64>() <= 3.0 * 5.1);
    let delivered = Bench::latencies(&bench.members[senders..], at(AT)).len() as f64 / (END - AT);
    (
        [
            dropped(start, middle),
            dropped(middle, end),
            reaction.map_or(f64::NAN, |it| it[0].0),
            delivered,
        ],
        curve,
    )
}

/// Twelve seconds after a link has narrowed, under each choice of congestion controls.
pub fn congestion(seed: u64, place: Narrowing) -> Outcome {
    let name =
        if place == Narrowing::Near { "the sender's link narrows" } else { "a far trunk narrows" };
    let runs = [(false, false), (true, false), (false, true), (true, true)]
        .map(|(timeouts, reports)| narrow(seed, place, Controls { timeouts, reports }));
    let measures = [
        "dropped there in 2 s, %",
        "dropped after that, %",
        "time until the load fits, s",
        "messages/s delivered",
    ];
    let mut rows = rows(name, measures, &runs.each_ref().map(|run| run.0));
    for (row, tolerance) in rows[1..].iter_mut().zip([0.0..=5.0, 0.0..=2.0]) {
        row.figures[3].tolerance = Some(tolerance);
    }
    let curves = CONTROLS.iter().zip(runs).map(|(&name, run)| (name.into(), run.1)).collect();
    Outcome { rows, plot: Some(Plot { title: name, axes: ["seconds", "offered, Mbit/s"], curves }) }
}

/// So many random runs with faults of every kind, from `seed` on.
pub fn storms(seed: u64, runs: u64) -> Outcome {
    let mut sums = [0.0; 4];
    for seed in (0..runs).map(|run| seed.wrapping_add(run)) {
        let histories = faults::storm(seed, merge::earliest);
        let ended = |ending| histories.iter().filter(|it| it.ending == ending).count();
        let delivered = histories.iter().map(|it| it.delivered.len()).sum();
        let verdict = checker::check(&histories).inspect_err(|it| eprintln!("seed {seed}: {it:?}"));
        let counts =
            [verdict.is_err().into(), delivered, ended(Ending::Crashed), ended(Ending::ToldBehind)];
        sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count as f64);
    }
    let measures = [
        "runs with a violation",
        "deliveries",
        "members crashed",
        "members told that they are behind",
    ];
    let mut rows = rows("faults", measures, &[sums]);
    rows[0].figures[0].tolerance = Some(0.0..=0.0);
    rows[1].figures[0].tolerance = at_least(100.0 * runs as f64);
    Outcome { rows, plot: None }
}
