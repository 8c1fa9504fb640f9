//! A source, a router with eight outputs, and receivers that only count.
//!
//! Whatever a packet costs on veth is paid by the CPU that sends it, before the call returns.

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::{Array, DevMap};
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode};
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

/// The group that the router sends to this number of outputs without looking for layers in it.
pub fn plain_group(outputs: u8) -> Ipv4Addr {
    Ipv4Addr::new(239, 40, outputs, 1)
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

/// The two forms that a packet has in the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// An XDP frame, as a NIC's driver hands it over.
    Frame,
    /// A socket buffer, as it comes from a container.
    Buffer,
}

/// A bench with a source, a router with eight outputs, and receivers that only count.
pub struct Rig {
    /// The minimal eBPF programs that count what arrives, and that weir is compared with.
    pub baselines: Ebpf,
    pub bench: Bench,
}

impl Rig {
    /// Builds a rig in which packets reach the router in the form `input`, and leave it in the form `output`.
    pub fn new(prepared: &Prepared, input: Form, output: Form) -> Result<Self> {
        let above = match input {
            Form::Buffer => "link router:up0=10.0.0.1/24 source:eth0=10.0.0.2/24",
            Form::Frame => {
                "link router:up0=10.0.0.1/24 nic:eth1\nlink nic:eth0 source:eth0=10.0.0.2/24"
            }
        };
        let below = (0..OUTPUTS)
            .map(|it| format!("\nlink router:down{it}=10.0.{}.1/24 below:eth{it}", it + 1));
        let bench = Bench::with(&format!("{above}{}", below.collect::<String>()))?;
        let mut rig = Self { baselines: Ebpf::load_file(prepared.baselines())?, bench };
        (0..OUTPUTS).try_for_each(|it| rig.receive_on("below", &format!("eth{it}"), output))?;
        match input {
            Form::Buffer => rig.turn_gro_off("router", "up0")?,
            Form::Frame => {
                rig.fill_devmap("nic", "ONWARD", &["eth1".into()], None)?;
                rig.attach_xdp("nic", "eth0", "as_frame")?;
            }
        }
        Ok(rig)
    }

    /// A veth needs generic receive offload (GRO) to take XDP frames, and is faster without it.
    fn turn_gro_off(&self, node: &str, device: &str) -> Result<()> {
        self.bench.run(node, &format!("ethtool --features {device} gro off")).map(drop)
    }

    /// Has a `device` count and drop the video that reaches it in this `form`.
    pub fn receive_on(&mut self, node: &str, device: &str, form: Form) -> Result<()> {
        if form == Form::Frame {
            return self.attach_xdp(node, device, "frame_sink");
        }
        self.turn_gro_off(node, device)?;
        let sink: &mut SchedClassifier =
            self.baselines.program_mut("buffer_sink").context("no sink")?.try_into()?;
        if sink.fd().is_err() {
            sink.load()?;
        }
        self.bench.enter(node, || Ok(sink.attach(device, TcAttachType::Ingress).map(drop)?))
    }

    pub fn attach_xdp(&mut self, node: &str, device: &str, program: &str) -> Result<()> {
        let program = xdp(&mut self.baselines, program)?;
        self.bench.enter(node, || Ok(program.attach(device, XdpMode::Driver).map(drop)?))
    }

    /// Fills the devmap `name` with the first of the `devices` of `node`, and gives each the program `egress`.
    pub fn fill_devmap(
        &mut self,
        node: &str,
        name: &str,
        devices: &[String],
        egress: Option<&str>,
    ) -> Result<()> {
        let program = egress
            .map(|it| anyhow::Ok(xdp(&mut self.baselines, it)?.fd()?.try_clone()?))
            .transpose()?;
        let indexes =
            devices.iter().map(|it| self.index_on(node, it)).collect::<Result<Vec<_>>>()?;
        let mut map = DevMap::try_from(self.baselines.map_mut(name).context("no devmap")?)?;
        self.bench.enter(node, || {
            for (place, index) in (0..map.len()).zip(indexes) {
                map.set(place, index, program.as_ref(), 0)?;
            }
            Ok(())
        })
    }

    /// The index of one of the router's devices.
    pub fn index(&self, device: &str) -> Result<u32> {
        self.index_on("router", device)
    }

    fn index_on(&self, node: &str, device: &str) -> Result<u32> {
        let line = self.bench.run(node, &format!("ip -oneline link show {device}"))?;
        Ok(line.split(':').next().unwrap_or_default().parse()?)
    }

    /// Starts weir in the mode `forwarding`, with every mechanism on, and a virtual queue on each output.
    pub fn start_weir(&self, prepared: &Prepared, forwarding: &str) -> Result<Weir<'_>> {
        let below: String =
            outputs(OUTPUTS).map(|it| format!(", {{ name = '{it}', rate = '100gbit' }}")).collect();
        let stream = |count: u8| {
            let outputs: Vec<_> = outputs(if count == THINNED { OUTPUTS } else { count }).collect();
            format!(
                "{{ group = '239.{}.0.0/16', layers = 'h264', outputs = {outputs:?} }},
                 {{ group = '{}', layers = 'mpeg-ts', outputs = {outputs:?} }},
                 {{ group = '{}', outputs = {outputs:?} }}",
                10 + count,
                multiplex_group(count),
                plain_group(count)
            )
        };
        let config = format!(
            "forwarding = '{forwarding}'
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
        const PACKETS: usize = 2048;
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
    if program.fd().is_err() {
        program.load()?;
    }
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
