//! How an ordered group stands up to faults, how it scales, and what each congestion control does.

use std::time::Duration;

use router_common::units::{Rate, Time};
use router_protocols::ordered::{Controls, MemberConfig, merge};

use super::campus::{self, Campus, Placed, ServerPlace};
use super::checker::{self, Ending};
use super::faults;
use super::stations::{MemberProgram, NEVER, ServerProgram, Workload};
use crate::network::{Link, Offered, at};
use crate::results::{Axes, Curve, Findings, Measure, Plot, Row, Table, Target};

/// Every experiment, as a function of the seed.
pub const ALL: [fn(u64) -> Findings; 3] = [congestion, random_faults, scale];

const TRUNK: Link =
    Link { rate: Rate::kbit(100_000), delay: Duration::from_millis(5), queue: 1000, loss: |_| 0.0 };
/// The bytes of each message.
const SIZE: usize = 1000;
/// The second at which members start to send.
const FIRST_MESSAGE: f64 = 0.3;

/// Where a member is attached, and what its application does.
#[derive(Clone)]
struct MemberSetup {
    /// The index of the member's LAN, which is also that of its domain and its server.
    lan: usize,
    /// The link between the member and its LAN.
    access: Link,
    workload: Workload,
}

/// A running group with one domain and one server on each LAN of a campus.
struct Deployment {
    campus: Campus,
    servers: Vec<Placed<ServerProgram>>,
    members: Vec<Placed<MemberProgram>>,
}

impl Deployment {
    /// Starts a server on the LAN behind each of `trunks`, and then the `members`.
    fn new(
        seed: u64,
        trunks: &[Link],
        controls: Controls,
        members: impl Iterator<Item = MemberSetup>,
    ) -> Self {
        let mut campus = Campus::new(seed, trunks.iter().copied());
        let servers: Vec<Placed<ServerProgram>> =
            (0..trunks.len()).map(|lan| campus.place(lan, Link::UNCONGESTED)).collect();
        let places = (0..).map(|domain| ServerPlace { domain, parent: None });
        let group = campus::group(servers.iter().map(|it| it.address).zip(places));
        for (index, server) in servers.iter().enumerate() {
            *server.program() = Some(ServerProgram::new(Time::ZERO, &group, index, None));
        }
        let mut random = fastrand::Rng::with_seed(seed);
        let member = |MemberSetup { lan, access, workload }| {
            let placed = campus.place(lan, access);
            let config = MemberConfig { controls, ..MemberConfig::new(random.u64(..), lan) };
            *placed.program() = Some(MemberProgram::new(Time::ZERO, &group, config, workload));
            placed
        };
        let members = members.map(member).collect();
        Self { campus, servers, members }
    }

    fn run_for(&mut self, seconds: f64) {
        self.campus.network.run_for(Duration::from_secs_f64(seconds));
    }

    /// Returns the number of packets that each server has sent and received so far.
    fn server_packets(&self) -> Vec<u64> {
        self.servers.iter().map(|it| it.station.node.borrow().packets).collect()
    }
}

/// Returns the latency in ms of each message that `members` have delivered since `start`, sorted.
fn latencies(members: &[Placed<MemberProgram>], start: Time) -> Vec<f64> {
    let mut latencies = Vec::new();
    for member in members {
        let program = member.program();
        let since = program.iter().flat_map(|it| it.latencies_since(start));
        latencies.extend(since.map(|it| it.as_secs_f64() * 1e3));
    }
    latencies.sort_by(f64::total_cmp);
    latencies
}

/// What two seconds of a group under a steady load measure.
struct Throughput {
    /// The messages that each member delivers in a second.
    messages: f64,
    /// The median time in ms from the sending of a message to its delivery.
    median_latency: f64,
    /// The 99th percentile of the time in ms from the sending of a message to its delivery.
    tail_latency: f64,
    /// The packets that the busiest server sends and receives in a second.
    server_packets: f64,
}

/// Spreads `members` over `domains`, and has each send a message every `interval` on average. The
/// measurement starts after `warm_up` seconds.
fn measure_throughput(
    seed: u64,
    domains: usize,
    members: usize,
    interval: Duration,
    warm_up: f64,
) -> Throughput {
    const SECONDS: f64 = 2.0;
    let sends = at(FIRST_MESSAGE)..NEVER;
    let workload = Workload { sends, interval, size: SIZE, ..Workload::default() };
    let setups = (0..members).map(|index| MemberSetup {
        lan: index % domains,
        access: Link::UNCONGESTED,
        workload: workload.clone(),
    });
    let mut group = Deployment::new(seed, &vec![TRUNK; domains], Controls::default(), setups);
    group.campus.impairments.borrow_mut().loss = 0.001;
    group.run_for(warm_up);
    let before = group.server_packets();
    group.run_for(SECONDS);
    let latencies = latencies(&group.members, at(warm_up));
    let quantile = |part: f64| {
        latencies.get((part * latencies.len() as f64) as usize).copied().unwrap_or(f64::NAN)
    };
    let packets = group.server_packets().into_iter().zip(before).map(|(new, old)| new - old);
    Throughput {
        messages: (latencies.len() / members) as f64 / SECONDS,
        median_latency: quantile(0.5),
        tail_latency: quantile(0.99),
        server_packets: packets.max().unwrap_or(0) as f64 / SECONDS,
    }
}

/// Groups of three sizes in ever more domains, with 0.1% loss at every host.
pub fn scale(seed: u64) -> Findings {
    const DOMAINS: [usize; 5] = [1, 2, 4, 8, 16];
    const MESSAGES: Measure = Measure::benefit("messages/s");
    let (mut rows, mut curves) = (Vec::new(), Vec::new());
    for members in [16, 100, 1000] {
        let (name, interval) =
            (format!("{members} members"), Duration::from_millis(members as u64));
        let runs = DOMAINS.map(|it| (it, measure_throughput(seed, it, members, interval, 1.5)));
        let row = |measure, value: fn(&Throughput) -> f64| {
            Row::new(&name, measure, runs.iter().map(|(domains, run)| (domains, value(run))))
        };
        rows.extend([
            row(MESSAGES, |it| it.messages).with_target_for_all(Target::AtLeast(900.0)),
            row(Measure::cost("median latency, ms"), |it| it.median_latency),
            row(Measure::cost("99th percentile, ms"), |it| it.tail_latency),
            row(Measure::cost("packets/s at the busiest server"), |it| it.server_packets),
        ]);
        curves.push((name, runs.map(|(domains, run)| (domains as f64, run.server_packets)).into()));
    }
    let flat_out =
        DOMAINS.map(|it| (it, measure_throughput(seed, it, 16, Duration::ZERO, 5.0).messages));
    rows.push(Row::new("16 members, flat out", MESSAGES, flat_out));
    let title = "The busiest server, at 1000 messages a second".into();
    Findings {
        comparisons: Vec::new(),
        tables: vec![Table { caption: "weir's values by the number of domains:", rows }],
        plots: vec![Plot { title, axes: Axes { x: "domains", y: "packets/s" }, curves }],
    }
}

/// The link that narrows from 20 to 5 Mbit/s.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Narrowing {
    /// The link between a lone sender and its LAN narrows.
    Near,
    /// The trunk to a domain that only listens narrows, while four members of another send.
    Far,
}

/// How a group has reacted in the twelve seconds after a link has narrowed.
struct Reaction {
    /// The percentage of the offered bytes that the link drops in the first two seconds.
    dropped_at_first: f64,
    /// The percentage of the offered bytes that the link drops after the first two seconds.
    dropped_later: f64,
    /// The seconds until the link is first offered no more than it carries.
    time_to_fit: f64,
    /// The messages that the listening member delivers in a second.
    messages: f64,
    /// The Mbit/s that are offered to the link, over the seconds since it has narrowed.
    offered: Curve,
}

fn narrow_a_link(seed: u64, place: Narrowing, controls: Controls) -> Reaction {
    const NARROWS_AT: f64 = 8.0;
    const END: f64 = 20.0;
    const STEP: f64 = 0.1;
    let narrow = Link { rate: Rate::kbit(20_000), queue: 50, ..TRUNK };
    let (senders, access, far_trunk) = match place {
        Narrowing::Near => (1, narrow, TRUNK),
        Narrowing::Far => (4, Link::UNCONGESTED, narrow),
    };
    // The senders together would send 16 Mbit/s.
    let interval = Rate::kbit(16_000 / senders as u64).time_for(SIZE as u32);
    let sends = at(FIRST_MESSAGE)..NEVER;
    let workload = Workload { sends, interval, size: SIZE, ..Workload::default() };
    let listener = MemberSetup { lan: 1, access: Link::UNCONGESTED, workload: Workload::default() };
    let members = std::iter::repeat_n(MemberSetup { lan: 0, access, workload }, senders);
    let mut group = Deployment::new(seed, &[TRUNK, far_trunk], controls, members.chain([listener]));
    let port = match place {
        Narrowing::Near => group.members[0].station.port(0),
        Narrowing::Far => group.campus.hub.port(1),
    };
    group.run_for(NARROWS_AT);
    group.campus.network.set_rate(port, Rate::kbit(5000));
    let mut totals = vec![group.campus.network.offered(port)];
    for _ in 0..((END - NARROWS_AT) / STEP) as u32 {
        group.run_for(STEP);
        totals.push(group.campus.network.offered(port));
    }
    let megabits =
        totals.array_windows().map(|[old, new]| (new.bytes - old.bytes) as f64 * 8.0 / STEP / 1e6);
    let offered: Curve = (1..).map(|step| f64::from(step) * STEP).zip(megabits).collect();
    let dropped = |old: Offered, new: Offered| {
        100.0 * (new.dropped - old.dropped) as f64 / (new.bytes - old.bytes) as f64
    };
    let [start, middle, end] =
        [0, (2.0 / STEP) as usize, totals.len() - 1].map(|step| totals[step]);
    let fits = offered
        .array_windows()
        .find_map(|&[(second, a), (_, b), (_, c)]| (a + b + c <= 3.0 * 5.1).then_some(second));
    let delivered = latencies(&group.members[senders..], at(NARROWS_AT)).len();
    Reaction {
        dropped_at_first: dropped(start, middle),
        dropped_later: dropped(middle, end),
        time_to_fit: fits.unwrap_or(f64::NAN),
        messages: delivered as f64 / (END - NARROWS_AT),
        offered,
    }
}

/// A near and a far link that narrow, under each choice of congestion controls.
pub fn congestion(seed: u64) -> Findings {
    const BOTH: &str = "both";
    let choices = [
        ("neither", Controls { timeouts: false, reports: false }),
        ("ACK timeout", Controls { timeouts: true, reports: false }),
        ("loss reports", Controls { timeouts: false, reports: true }),
        (BOTH, Controls { timeouts: true, reports: true }),
    ];
    let findings = |(name, place): (&str, Narrowing)| {
        let runs = choices.map(|(column, controls)| (column, narrow_a_link(seed, place, controls)));
        let row = |measure, value: fn(&Reaction) -> f64| {
            Row::new(name, measure, runs.iter().map(|(column, run)| (column, value(run))))
        };
        let rows = vec![
            row(Measure::cost("dropped there in 2 s, %"), |it| it.dropped_at_first),
            row(Measure::cost("dropped after that, %"), |it| it.dropped_later)
                .with_target(BOTH, Target::AtMost(5.0)),
            row(Measure::cost("time until the load fits, s"), |it| it.time_to_fit)
                .with_target(BOTH, Target::AtMost(2.0)),
            row(Measure::benefit("messages/s delivered"), |it| it.messages),
        ];
        let curves = runs.map(|(column, run)| (column.into(), run.offered)).into();
        let axes = Axes { x: "seconds", y: "offered, Mbit/s" };
        Findings {
            comparisons: Vec::new(),
            tables: vec![Table { caption: "weir's values under each congestion control:", rows }],
            plots: vec![Plot { title: name.into(), axes, curves }],
        }
    };
    [("the sender's link narrows", Narrowing::Near), ("a far trunk narrows", Narrowing::Far)]
        .into_iter()
        .map(findings)
        .collect()
}

/// A thousand random groups under faults of every kind, with consecutive seeds from `seed` on.
pub fn random_faults(seed: u64) -> Findings {
    let (mut violations, mut deliveries, mut long, mut crashed, mut behind) = (0, 0, 0, 0, 0);
    for seed in (0..1000).map(|run| seed.wrapping_add(run)) {
        let histories = faults::random_run(seed, merge::earliest);
        let ended = |ending| histories.iter().filter(|it| it.ending == ending).count();
        if let Err(violation) = checker::check(&histories) {
            eprintln!("seed {seed}: {violation:?}");
            violations += 1;
        }
        deliveries += histories.iter().map(|it| it.delivered.len()).sum::<usize>();
        long += histories.iter().map(|it| it.long_deliveries).sum::<usize>();
        crashed += ended(Ending::Crashed);
        behind += ended(Ending::ToldBehind);
    }
    let row = |measure, count: usize| Row::new("faults", measure, [("in 1000 runs", count as f64)]);
    let rows = vec![
        row(Measure::cost("runs with a violation"), violations)
            .with_target_for_all(Target::Exactly(0.0)),
        row(Measure::benefit("deliveries"), deliveries)
            .with_target_for_all(Target::AtLeast(100_000.0)),
        row(Measure::benefit("of them in several parts"), long)
            .with_target_for_all(Target::AtLeast(10_000.0)),
        row(Measure::descriptive("members crashed"), crashed),
        row(Measure::cost("members told that they are behind"), behind),
    ];
    let tables = vec![Table { caption: "weir's values under random faults:", rows }];
    Findings { tables, ..Findings::default() }
}
