//! What it costs to forward one packet.

use anyhow::{Context, Result};
use aya::maps::DevMap;
use aya::programs::XdpMode;
use testbed::load::{Content, Generator, MULTIPLEX_BASE, MULTIPLEX_SIZE, PORT, Pattern, Relay};
use testbed::{Weir, wait_until};

use super::figure::{Figure, Pair, Target};
use super::profile;
use super::rig::{self, OUTPUTS, Rig, THINNED, Workload, group, multiplex_group, outputs};
use crate::root::Prepared;

const SIZES: [usize; 2] = [64, 1400];
const MANY_STREAMS: u32 = 10_000;

/// One way of forwarding: a rig, the generator that sends into the rig, and for the userspace peer
/// its relay.
struct Contender<'a> {
    rig: &'a Rig,
    generator: Generator,
    relay: Option<Relay>,
}

impl<'a> Contender<'a> {
    fn new(rig: &'a Rig) -> Result<Self> {
        Ok(Self { rig, generator: Generator::new(&rig.bench, "source")?, relay: None })
    }

    fn time(&mut self, load: Workload) -> Result<f64> {
        self.rig.time(&mut self.generator, load, || self.relay.as_mut().map_or(Ok(()), Relay::pump))
    }
}

/// Times weir against one peer after another. A generator with nothing but a receiver behind it
/// shows how much of each time is the generator's own.
struct Race<'a> {
    weir: Contender<'a>,
    generator: Contender<'a>,
    runs: usize,
}

impl Race<'_> {
    /// The nanoseconds that forwarding one packet takes through `other`, or through weir if that is
    /// `None`. The time of the generator itself is subtracted.
    fn cost(&mut self, other: Option<&mut Contender<'_>>, load: Workload) -> Result<f64> {
        Ok(other.map_or_else(|| self.weir.time(load), |it| it.time(load))?
            - self.generator.time(Workload { copies: 1.0, ..load })?)
    }

    /// Repeats `run`, and returns the results. A third as many runs come first and are discarded,
    /// so that caches fill and the controller settles.
    fn repeat(&mut self, mut run: impl FnMut(&mut Self) -> Result<Pair>) -> Result<Vec<Pair>> {
        let warming = self.runs.div_ceil(3);
        let runs = (0..warming + self.runs).map(|_| run(self)).collect::<Result<Vec<_>>>()?;
        Ok(runs[warming..].into())
    }

    fn against(&mut self, peer: &mut Contender<'_>, load: Workload) -> Result<Vec<Pair>> {
        self.repeat(|race| {
            Ok(Pair { ours: race.cost(None, load)?, peer: race.cost(Some(peer), load)? })
        })
    }
}

pub fn measure(
    prepared: &Prepared,
    runs: usize,
    burst: usize,
    profiles: bool,
) -> Result<Vec<Figure>> {
    eprintln!("Forwarding through weir, a bridge, bare XDP and a relay");
    let (ours, mut alone, relayed) =
        (Rig::new(prepared, true)?, Rig::new(prepared, false)?, Rig::new(prepared, false)?);
    alone.receive_on("router", "up0")?;
    let (bridged, floor, weir) =
        (bridge(prepared)?, bare_broadcast(prepared)?, ours.start_weir(prepared)?);
    let mut race = Race { weir: Contender::new(&ours)?, generator: Contender::new(&alone)?, runs };
    let (mut bridge, mut floor, mut relay) =
        (Contender::new(&bridged)?, Contender::new(&floor)?, Contender::new(&relayed)?);
    let addresses = [1, 2, 3, 4].map(|net| [10, 0, net, 1].into());
    relay.relay = Some(Relay::new(&relayed.bench, "router", group(4), &addresses)?);
    let pattern = |outputs, size| Pattern {
        group: group(outputs),
        streams: 1,
        size,
        burst,
        content: if outputs == THINNED { Content::Unreferenced } else { Content::Layered },
    };
    let workload = |outputs, size| Workload {
        pattern: pattern(outputs, size),
        copies: if outputs == THINNED { OUTPUTS - THINNED } else { outputs }.into(),
    };
    let mut figures = Vec::new();
    let mut add = |what, against, runs, target| {
        figures.push(Figure { what, against, unit: "ns", runs, target });
    };
    for (outputs, factor) in [(1, 2.5), (4, 1.6), (8, 1.5)] {
        for size in SIZES {
            let (what, load) = (format!("{size} bytes to {outputs}"), workload(outputs, size));
            add(what.clone(), "bridge", race.against(&mut bridge, load)?, Target::Cheaper(factor));
            add(what, "bare broadcast", race.against(&mut floor, load)?, Target::AtMost(1.15));
        }
    }
    thin(&weir, &mut race.weir, &bridged, pattern(THINNED, 64))?;
    for size in SIZES {
        let runs = race.against(&mut bridge, workload(THINNED, size))?;
        add(
            format!("{size} bytes to 8, thinned on 6"),
            "bridge and nftables",
            runs,
            Target::Cheaper(3.0),
        );
    }
    for size in SIZES {
        let runs = race.against(&mut relay, workload(4, size))?;
        add(format!("{size} bytes to 4"), "userspace relay", runs, Target::Cheaper(3.0));
    }
    for load in SIZES.map(|size| workload(1, size)) {
        let runs = race.repeat(|race| {
            Ok(Pair { ours: race.cost(None, load)?, peer: race.generator.time(load)? })
        })?;
        add(format!("{} bytes to 1", load.pattern.size), "the generator alone", runs, Target::None);
    }
    for outputs in [1, 4, THINNED, 8].into_iter().filter(|_| profiles) {
        let load = workload(outputs, 64);
        let mut work = || race.weir.time(load).map(drop);
        wait_until("the controller to know the stream again", || Ok(work().is_ok()))?;
        profile::print(&ours.bench, &format!("64 bytes that leave by {}", load.copies), work)?;
    }
    // Each case names its group by that group's outputs, and says on how many of them it is thinned.
    for (what, count, thinned) in [
        ("MPEG-TS to 1", 1, 0),
        ("MPEG-TS to 8", 8, 0),
        ("MPEG-TS to 1, thinned", 1, 1),
        ("MPEG-TS to 8, thinned on 6", THINNED, THINNED),
    ] {
        let (group, all) =
            (multiplex_group(count), f64::from(if count == THINNED { OUTPUTS } else { count }));
        let pattern =
            Pattern { group, content: Content::Multiplex, ..pattern(count, MULTIPLEX_SIZE) };
        let whole = Workload { pattern, copies: all };
        let load = Workload { copies: all - f64::from(thinned) * (1.0 - MULTIPLEX_BASE), ..whole };
        pin_to_base(&weir, &mut race.weir, thinned, load)?;
        let runs = race.repeat(|race| {
            Ok(Pair { ours: race.cost(None, load)?, peer: race.cost(Some(&mut bridge), whole)? })
        })?;
        add(what.into(), "bridge", runs, Target::None);
        if profiles {
            profile::print(&ours.bench, what, || race.weir.time(load).map(drop))?;
        }
    }
    // Bursts would let each stream's state stay in the cache.
    let [many, few] = [MANY_STREAMS, 10].map(|streams| Workload {
        pattern: Pattern { streams, burst: 1, ..pattern(1, 64) },
        copies: 1.0,
    });
    let runs =
        race.repeat(|race| Ok(Pair { ours: race.cost(None, many)?, peer: race.cost(None, few)? }))?;
    add("10,000 streams, no bursts".into(), "10 streams", runs, Target::AtMost(1.5));
    Ok(figures)
}

fn bridge(prepared: &Prepared) -> Result<Rig> {
    let rig = Rig::new(prepared, false)?;
    let run = |line: String| rig.bench.run("router", &line).map(drop);
    run("ip link add br0 up type bridge mcast_snooping 1 mcast_query_response_interval 10".into())?;
    for port in outputs(OUTPUTS).chain(["up0".into()]) {
        run(format!("ip link set {port} master br0"))?;
    }
    // Without a querier, the bridge floods every group to every port.
    run("ip link set br0 type bridge mcast_querier 1".into())?;
    for (count, members) in [(1, 1), (4, 4), (THINNED, OUTPUTS), (8, 8)] {
        for port in outputs(members) {
            for group in [group(count), multiplex_group(count)] {
                run(format!("bridge mdb add dev br0 port {port} grp {group} permanent"))?;
            }
        }
    }
    Ok(rig)
}

fn bare_broadcast(prepared: &Prepared) -> Result<Rig> {
    let mut rig = Rig::new(prepared, true)?;
    let indexes = outputs(OUTPUTS).map(|name| rig.index(&name)).collect::<Result<Vec<_>>>()?;
    rig.bench.enter("router", || {
        for name in ["ONE", "FOUR", "EIGHT"] {
            let mut devices = DevMap::try_from(rig.baselines.map_mut(name).context("no devmap")?)?;
            (0..devices.len())
                .zip(&indexes)
                .try_for_each(|(place, &it)| devices.set(place, it, None, 0))?;
        }
        Ok(rig::xdp(&mut rig.baselines, "broadcast")?.attach("up0", XdpMode::Driver).map(drop)?)
    })?;
    Ok(rig)
}

/// Has both routers keep unreferenced frames off six outputs.
fn thin(weir: &Weir<'_>, ours: &mut Contender<'_>, bridged: &Rig, pattern: Pattern) -> Result<()> {
    let indexes = outputs(THINNED).map(|name| Ok(bridged.index(&name)?.to_string()));
    let indexes = indexes.collect::<Result<Vec<_>>>()?.join(", ");
    let rule =
        format!("oif {{ {indexes} }} ip daddr {} udp dport {PORT} @th,161,2 0 drop", pattern.group);
    bridged.bench.filter("router", "forward", &rule)?;
    // Unreferenced frames alone do not show what codec they are of. A new generator starts with a key frame.
    ours.generator = Generator::new(&ours.rig.bench, "source")?;
    pin_to_base(weir, ours, THINNED, Workload { pattern, copies: (OUTPUTS - THINNED).into() })
}

/// Lets only the base layer leave by the first `count` outputs, and waits until `load` comes out as it should.
fn pin_to_base(weir: &Weir<'_>, ours: &mut Contender<'_>, count: u8, load: Workload) -> Result<()> {
    for name in outputs(count) {
        weir.ask(&format!("set layer {name} {} --pin 1", load.pattern.group))?;
    }
    wait_until("the thinning", || Ok(ours.time(load).is_ok()))
}
