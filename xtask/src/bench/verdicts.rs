//! Single verdicts, under `BPF_PROG_TEST_RUN` and on the maps of a running router.
//!
//! The kernel repeats a test on the same bytes, so each verdict is one that drops: a packet that
//! passes has been rewritten.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use aya::maps::HashMap;
use aya::programs::{TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};
use router_common::LAYOUT_VERSION;
use router_common::repair::{Sequence, Tsi};
use router_common::wire::pgm::PriorityOption;
use router_protocols::frame;
use router_protocols::repair::packet::{Body, NakList, Options, Packet};
use testbed::load::{Content, PORT, Pattern};
use testbed::pgm::GROUP;
use testbed::{Bench, Weir, wait_until};

use super::figure::{Figure, Pair, Target};
use super::profile;
use super::rig::{self, Form, Rig, on_cpu};
use crate::ebpf::fingerprint::OBJECT;
use crate::root::Prepared;

/// How often a program runs for one measurement. The runs are few enough that a repeated NAK is not
/// due another confirmation before they end.
const REPEATS: u32 = 5000;
const SOURCE: [u8; 4] = [10, 0, 0, 2];
const XDP_DROP: u32 = 1;

/// A program, and the index of the device that the program is told a packet has arrived on.
#[derive(Clone, Copy)]
struct Hook<'a> {
    program: &'a Xdp,
    device: u32,
}

/// The indexes of the router's upstream device and of its first downstream device.
#[derive(Clone, Copy)]
struct Devices {
    up: u32,
    down: u32,
}

/// The result of running a program repeatedly on one frame.
struct Timed {
    /// The time that each run has taken on average.
    nanoseconds: f64,
    /// The frame as the last run has left it.
    frame: Vec<u8>,
}

fn run(Hook { program, device }: Hook<'_>, frame: &[u8], repeat: u32) -> Result<Timed> {
    let context = [0, frame.len() as u32, 0, device, 0, 0].map(u32::to_ne_bytes);
    let mut out = vec![0; frame.len()];
    let options = TestRunOptions {
        data_in: Some(frame),
        data_out: Some(&mut out),
        ctx_in: Some(context.as_flattened()),
        repeat,
        ..TestRunOptions::new()
    };
    let nanoseconds = program.test_run(options)?.duration.as_nanos() as f64;
    Ok(Timed { nanoseconds, frame: out })
}

/// The nanoseconds that one verdict on `frame` takes.
fn time(hook: Hook<'_>, frame: &[u8]) -> Result<f64> {
    Ok(run(hook, frame, REPEATS)?.nanoseconds)
}

fn udp(from: [u8; 4], to: impl Into<SocketAddr>, payload: &[u8]) -> Vec<u8> {
    frame::udp([2; 6], (from, 4000).into(), to.into(), payload).unwrap_or_default()
}

fn pgm(id: &[u8; 6], body: Body<'_>, mark: Option<PriorityOption>) -> Vec<u8> {
    let options = Options { mark, ..Options::default() };
    Packet { tsi: Tsi { id: *id, port: 1 }, port: 1, body, options }.encode()
}

pub fn measure(prepared: &Prepared, runs: usize, profiles: bool) -> Result<Vec<Figure>> {
    eprintln!("Running single verdicts");
    let rig = Rig::new(prepared, Form::Frame, Form::Frame)?;
    let weir = rig.start_weir(prepared, "xdp")?;
    let devices = Devices { up: rig.index("up0")?, down: rig.index("down0")? };
    let pins = weir.state_dir().join(format!("bpf/layout_{LAYOUT_VERSION}"));
    let names: Vec<_> =
        std::fs::read_dir(&pins)?.flatten().flat_map(|it| it.file_name().into_string()).collect();
    let mut loader = EbpfLoader::new();
    loader.btf(None).override_global("AYA_LOG_LEVEL", &0_u8, true);
    for name in &names {
        loader.map_pin_path(name, pins.join(name));
    }
    let mut ours = loader.load_file(crate::workspace().join(OBJECT))?;
    let mut bare = Ebpf::load_file(prepared.baselines())?;
    ["weir_xdp_in", "weir_xdp_test"]
        .into_iter()
        .try_for_each(|it| rig::xdp(&mut ours, it).map(drop))?;
    ["parse_and_look_up", "empty"]
        .into_iter()
        .try_for_each(|it| rig::xdp(&mut bare, it).map(drop))?;
    rig.bench.enter("router", || {
        on_cpu(1, || {
            compare(&weir, &ours, &mut bare, devices, runs, profiles.then_some(&rig.bench))
        })
    })
}

fn program<'a>(object: &'a Ebpf, name: &str) -> Result<&'a Xdp> {
    Ok(object.program(name).context("missing program")?.try_into()?)
}

fn compare(
    weir: &Weir<'_>,
    ours: &Ebpf,
    bare: &mut Ebpf,
    Devices { up, down }: Devices,
    runs: usize,
    profiled: Option<&Bench>,
) -> Result<Vec<Figure>> {
    let (group, mut rtp) = (rig::group(1), [0; 22]);
    let pattern = Pattern { group, streams: 1, size: 64, burst: 1, content: Content::Unreferenced };
    pattern.write(0, &mut rtp);
    let video = udp(SOURCE, (group, PORT), &rtp);
    let key: [u8; 12] = *video[26..].first_chunk().context("no frame")?;
    HashMap::<_, [u8; 12], u32>::try_from(bare.map_mut("FLOWS").context("no map")?)?
        .insert(key, XDP_DROP, 0)?;
    let from_above = Hook { program: program(ours, "weir_xdp_in")?, device: up };
    let from_below = Hook { device: down, ..from_above };
    let egress = Hook { program: program(ours, "weir_xdp_test")?, device: down };
    let lookup = Hook { program: program(bare, "parse_and_look_up")?, device: up };
    let empty = Hook { program: program(bare, "empty")?, device: up };
    weir.ask(&format!("set layer down0 {group} --pin 1"))?;
    run(from_above, &video, 1)?;
    let mut number = 0;
    wait_until("the thinning", || {
        number += 1;
        pattern.write(number, &mut rtp);
        run(from_above, &udp(SOURCE, (group, PORT), &rtp), 1)?;
        Ok(weir.drops("down0", "thinned")? > 0)
    })?;

    let (number, trail) = (Sequence(5), Sequence(0));
    let spm = Body::Spm { number, trail, lead: number, path: SOURCE.into() };
    let asked =
        NakList { numbers: vec![number], source: SOURCE.into(), group: (*GROUP.ip()).into() };
    let mark = PriorityOption {
        priority: 15,
        limit: 8,
        table: 16,
        bytes_per_second: 1000,
        ..PriorityOption::default()
    };
    let data = Body::Data { is_repair: false, number, trail, payload: b"data" };
    run(from_above, &udp(SOURCE, GROUP, &pgm(b"a pipe", spm, None)), 1)?;
    let nak =
        udp([10, 0, 1, 2], ([10, 0, 1, 1], GROUP.port()), &pgm(b"a pipe", Body::Nak(asked), None));
    let Timed { frame: ranked, .. } =
        run(from_above, &udp(SOURCE, GROUP, &pgm(b"a file", data, Some(mark))), 1)?;

    let mut figures = Vec::new();
    for (what, hook, frame, reason, most) in [
        ("a layer verdict", from_above, udp(SOURCE, (group, PORT), &rtp), "thinned", 2.0),
        ("a priority verdict", egress, ranked, "low_priority", 2.0),
        ("a duplicate NAK", from_below, nak, "merged_nak", 3.0),
    ] {
        let mut pairs = Vec::new();
        wait_until(what, || {
            let before = weir.drops("down0", reason)?;
            run(hook, &frame, 1)?;
            let pair = Pair { ours: time(hook, &frame)?, peer: time(lookup, &video)? };
            // A run in which the packet was confirmed after all does not count.
            pairs.extend((weir.drops("down0", reason)? - before >= REPEATS.into()).then_some(pair));
            Ok(pairs.len() == runs)
        })?;
        if let Some(bench) = profiled {
            profile::print(bench, what, || run(hook, &frame, REPEATS).map(drop))?;
        }
        let (against, target) = ("a parse and a lookup", Target::AtMost(most));
        figures.push(Figure { what: what.into(), against, unit: "ns", runs: pairs, target });
    }
    let unicast = udp(SOURCE, ([10, 0, 2, 2], 53), &[0; 64]);
    let tcp = [&unicast[..23], &[6], &unicast[24..]].concat();
    for (what, frame) in [("TCP, not ours", tcp), ("unicast UDP, not ours", unicast)] {
        ensure!(run(from_above, &frame, 1)?.frame == frame, "{what} was changed");
        let pair = |_| Ok(Pair { ours: time(from_above, &frame)?, peer: time(empty, &frame)? });
        let (runs, target) = ((0..runs).map(pair).collect::<Result<_>>()?, Target::More(10.0));
        figures.push(Figure {
            what: what.into(),
            against: "an empty program",
            unit: "ns",
            runs,
            target,
        });
    }
    Ok(figures)
}
