//! What the controller takes of one core, with each stream going to all eight outputs.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use testbed::load::{Content, Generator, Pattern};
use testbed::{Bench, Weir, small};

use super::figure::{Figure, Pair, Target};
use super::rig::{self, Form, OUTPUTS, Rig, on_cpu};
use crate::root::Prepared;

/// Each stream gets a packet this often. The controller's work does not depend on the number of
/// packets.
const ROUND: Duration = Duration::from_millis(250);
const SETTLING_ROUNDS: u32 = 12;
/// The rounds that are measured. Together they outlast the longest interval between the
/// announcements of a stream.
const MEASURED_ROUNDS: u32 = 21;

pub fn measure(prepared: &Prepared, runs: usize) -> Result<Vec<Figure>> {
    eprintln!("Running the controller with no streams, 1,000 and 10,000");
    let rig = Rig::new(prepared, Form::Frame, Form::Frame)?;
    let run = |_| {
        Ok(Usages {
            idle: usage(prepared, &rig, 0)?,
            thousand: usage(prepared, &rig, 1000)?,
            ten_thousand: usage(prepared, &rig, 10_000)?,
        })
    };
    let usages = (0..runs).map(run).collect::<Result<Vec<_>>>()?;
    let alone = |what: &str, unit, most, value: fn(&Usages) -> f64| Figure {
        what: what.into(),
        against: "",
        unit,
        runs: usages.iter().map(|it| Pair { ours: value(it), peer: 0.0 }).collect(),
        target: Target::Within(most),
    };
    let scaling = |it: &Usages| Pair { ours: it.ten_thousand.percent, peer: it.thousand.percent };
    let mut figures = vec![
        alone("controller, idle", "%", 0.5, |it| it.idle.percent),
        alone("controller, 1,000 streams", "%", 5.0, |it| it.thousand.percent),
        alone("controller, 1,000 streams", "MB", 50.0, |it| it.thousand.megabytes),
        Figure {
            what: "controller, 10,000 streams".into(),
            against: "1,000",
            unit: "%",
            runs: usages.iter().map(scaling).collect(),
            target: Target::AtMost(10.0),
        },
    ];
    figures.extend(footprint(prepared, runs)?);
    Ok(figures)
}

/// The memory of an idle router with two interfaces and every mechanism, in the mode that takes most.
fn footprint(prepared: &Prepared, runs: usize) -> Result<[Figure; 2]> {
    let (mut resident, mut maps) = (Vec::new(), Vec::new());
    for _ in 0..runs {
        let bench = Bench::with(small::BENCH)?;
        let mut weir =
            Weir::new(&bench, "router", &prepared.weir, small::CONFIG)?.without_debugging();
        weir.run()?;
        std::thread::sleep(SETTLING_ROUNDS * ROUND);
        let megabytes = |bytes| Pair { ours: bytes as f64 / 1e6, peer: 0.0 };
        resident.push(megabytes(weir.process()?.resident_memory()?));
        maps.push(megabytes(weir.process()?.map_memory()?));
    }
    Ok([("RSS", resident, 12.0), ("maps", maps, 8.0)].map(|(what, runs, most)| Figure {
        what: format!("two interfaces, idle: {what}"),
        against: "",
        unit: "MB",
        runs,
        target: Target::Within(most),
    }))
}

/// The controller's usage in one run, with no streams, with 1,000 and with 10,000.
struct Usages {
    idle: Usage,
    thousand: Usage,
    ten_thousand: Usage,
}

/// The share of one core and the peak memory that the controller takes.
struct Usage {
    percent: f64,
    megabytes: f64,
}

fn usage(prepared: &Prepared, rig: &Rig, streams: u32) -> Result<Usage> {
    let (weir, mut generator) =
        (rig.start_weir(prepared, "xdp")?, Generator::new(&rig.bench, "source")?);
    let pattern = Pattern {
        group: rig::group(OUTPUTS),
        streams,
        size: 200,
        burst: 1,
        content: Content::Layered,
    };
    let mut send = |rounds| {
        let start = Instant::now();
        for round in 1..=rounds {
            on_cpu(1, || generator.send(pattern, 1, || Ok(())))?;
            std::thread::sleep((round * ROUND).saturating_sub(start.elapsed()));
        }
        anyhow::Ok(start.elapsed())
    };
    send(SETTLING_ROUNDS)?;
    let (controller, before) = (weir.process()?, weir.process()?.cpu_time()?);
    let elapsed = send(MEASURED_ROUNDS)?;
    let usage = Usage {
        percent: 100.0 * (controller.cpu_time()? - before).div_duration_f64(elapsed),
        megabytes: controller.peak_memory()? as f64 / 1e6,
    };
    let known = weir.show("streams")?.len();
    ensure!(known == streams as usize, "the controller knew {known} streams of {streams}");
    Ok(usage)
}
