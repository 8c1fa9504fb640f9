//! A source, a router with eight outputs, and receivers that only count.
//!
//! Whatever a packet costs on veth is paid by the CPU that sends it, before the call returns.

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::Array;
use aya::programs::{SchedClassifier, TcAttachType, Xdp};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use testbed::load::{Generator, Pattern};
use testbed::{Bench, Weir};

use crate::root::Prepared;

pub const OUTPUTS: u8 = 8;
/// Where a number of outputs is asked for, this value stands for all eight outputs, with the packet
/// thinned on six of them.
pub const THINNED: u8 = 6;

/// The first of the groups that the router sends to this number of outputs.
pub fn group(outputs: u8) -> Ipv4Addr {
    Ipv4Addr::new(239, 10 + outputs, outputs, 1)
}

/// The group for MPEG-TS that the router sends to this number of outputs.
pub fn multiplex_group(outputs: u8) -> Ipv4Addr {
    Ipv4Addr::new(239, 30, outputs, 1)
}

/// The names of the first `count` outputs.
pub fn outputs(count: u8) -> impl Iterator<Item = String> {
    (0..count).map(|index| format!("down{index}"))
}

/// What is sent into a rig, and how many copies of each packet have to come out on average.
#[derive(Clone, Copy)]
pub struct Workload {
    pub pattern: Pattern,
    pub copies: f64,
}

/// A bench with a source, a router with eight outputs, and receivers that only count.
pub struct Rig {
    /// The minimal eBPF programs that count what arrives, and that weir is compared with.
    pub baselines: Ebpf,
    pub bench: Bench,
}

impl Rig {
    /// Builds a rig. Generic receive offload (GRO) stays on only if `is_for_xdp`, because XDP needs
    /// it on a veth and everything else is faster without it.
    pub fn new(prepared: &Prepared, is_for_xdp: bool) -> Result<Self> {
        let below = (0..OUTPUTS)
            .map(|it| format!("\nlink router:down{it}=10.0.{}.1/24 below:eth{it}", it + 1));
        let links: String = below.collect();
        let bench =
            Bench::with(&format!("link router:up0=10.0.0.1/24 source:eth0=10.0.0.2/24{links}"))?;
        let mut rig = Self { baselines: Ebpf::load_file(prepared.baselines())?, bench };
        for device in (0..OUTPUTS).map(|it| format!("eth{it}")) {
            rig.receive_on("below", &device)?;
            if !is_for_xdp {
                rig.bench.run("below", &format!("ethtool --features {device} gro off"))?;
            }
        }
        if !is_for_xdp {
            rig.bench.run("router", "ethtool --features up0 gro off")?;
        }
        Ok(rig)
    }

    pub fn receive_on(&mut self, node: &str, device: &str) -> Result<()> {
        let sink: &mut SchedClassifier =
            self.baselines.program_mut("sink").context("no sink")?.try_into()?;
        if sink.fd().is_err() {
            sink.load()?;
        }
        self.bench.enter(node, || Ok(sink.attach(device, TcAttachType::Ingress).map(drop)?))
    }

    /// The index of one of the router's devices.
    pub fn index(&self, device: &str) -> Result<u32> {
        let line = self.bench.run("router", &format!("ip -oneline link show {device}"))?;
        Ok(line.split(':').next().unwrap_or_default().parse()?)
    }

    /// Starts weir with every mechanism on, and a virtual queue on each output.
    pub fn start_weir(&self, prepared: &Prepared) -> Result<Weir<'_>> {
        let below: String =
            outputs(OUTPUTS).map(|it| format!(", {{ name = '{it}', rate = '100gbit' }}")).collect();
        let stream = |count: u8| {
            let outputs: Vec<_> = outputs(if count == THINNED { OUTPUTS } else { count }).collect();
            format!(
                "{{ group = '239.{}.0.0/16', layers = 'h264', outputs = {outputs:?} }},
                 {{ group = '{}', layers = 'mpeg-ts', outputs = {outputs:?} }}",
                10 + count,
                multiplex_group(count)
            )
        };
        let config = format!(
            "forwarding = 'xdp'
            interface = [{{ name = 'up0', upstream = true }}{below}]
            stream = [{}, {{ group = '239.2.2.2', outputs = ['down0'] }}]
            reliable = [{{ group = '239.2.2.2', port = 5555 }}]
            quality = [{{ destination = '10.0.1.0/24' }}]",
            [1, 4, THINNED, 8].map(stream).join(", ")
        );
        let mut weir =
            Weir::new(&self.bench, "router", &prepared.weir, &config)?.without_debugging();
        on_cpu(0, || weir.run())?;
        Ok(weir)
    }

    fn delivered(&self) -> Result<u64> {
        let counter = self.baselines.map("DELIVERED").context("no counter")?;
        Ok(Array::<_, u64>::try_from(counter)?.get(&0, 0)?)
    }

    /// Sends a workload, and returns the nanoseconds that each packet takes from the generator
    /// until all its copies have arrived.
    pub fn time(
        &self,
        generator: &mut Generator,
        Workload { pattern, copies }: Workload,
        after_burst: impl FnMut() -> Result<()>,
    ) -> Result<f64> {
        const PACKETS: usize = 20_000;
        let round = pattern.burst * pattern.streams as usize;
        let (before, rounds) = (self.delivered()?, PACKETS.div_ceil(round));
        let elapsed = on_cpu(1, || {
            let start = Instant::now();
            generator.send(pattern, rounds, after_burst).map(|()| start.elapsed())
        })?;
        let (delivered, expected) =
            (self.delivered()? - before, ((rounds * round) as f64 * copies) as u64);
        // An announcement can draw a receiver's work to the controller's CPU for a moment.
        ensure!(
            delivered.abs_diff(expected) <= expected / 100,
            "{delivered} packets of {expected} arrived in {pattern:?}"
        );
        Ok(elapsed.as_nanos() as f64 / (rounds * round) as f64)
    }
}

pub fn xdp<'a>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp> {
    let program: &mut Xdp = object.program_mut(name).context("missing program")?.try_into()?;
    program.load()?;
    Ok(program)
}

/// Does `work` on the `nth` of the CPUs that this process may use. Processes that `work` starts
/// stay on that CPU.
pub fn on_cpu<T>(nth: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (all, mut one) = (sched_getaffinity(None)?, CpuSet::new());
    one.set(
        (0..CpuSet::MAX_CPU)
            .filter(|&cpu| all.is_set(cpu))
            .nth(nth)
            .context("this needs two CPUs")?,
    );
    sched_setaffinity(None, &one)?;
    let result = work();
    sched_setaffinity(None, &all)?;
    result
}
