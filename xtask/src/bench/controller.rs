//! What the controller takes of one core, with each stream going to all eight outputs.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use testbed::load::{Generator, Pattern};

use super::figure::{Figure, Target};
use super::rig::{self, OUTPUTS, Rig, on_cpu};
use crate::root::Prepared;

/// Each stream gets a packet this often. The controller's work does not depend on their number.
const ROUND: Duration = Duration::from_millis(250);
const SETTLING_ROUNDS: u32 = 12;
/// Long enough to hold the slowest round of announcements.
const MEASURED_ROUNDS: u32 = 21;

pub fn measure(prepared: &Prepared, runs: usize) -> Result<Vec<Figure>> {
    eprintln!("Running the controller with no streams, 1,000 and 10,000");
    let rig = Rig::new(prepared, true)?;
    let run = |_| {
        Ok([
            usage(prepared, &rig, 0)?,
            usage(prepared, &rig, 1000)?,
            usage(prepared, &rig, 10_000)?,
        ])
    };
    let usages = (0..runs).map(run).collect::<Result<Vec<_>>>()?;
    let figure = |what: &str,
                  against: &'static str,
                  unit,
                  most,
                  pair: fn(&[Usage; 3]) -> (f64, f64)| Figure {
        what: what.into(),
        against,
        unit,
        runs: usages.iter().map(pair).collect(),
        target: if against.is_empty() { Target::Within(most) } else { Target::AtMost(most) },
    };
    Ok(vec![
        figure("controller, idle", "", "%", 0.5, |it| (it[0].percent, 0.0)),
        figure("controller, 1,000 streams", "", "%", 5.0, |it| (it[1].percent, 0.0)),
        figure("controller, 1,000 streams", "", "MB", 50.0, |it| (it[1].megabytes, 0.0)),
        figure("controller, 10,000 streams", "1,000", "%", 10.0, |it| {
            (it[2].percent, it[1].percent)
        }),
    ])
}

struct Usage {
    percent: f64,
    megabytes: f64,
}

fn usage(prepared: &Prepared, rig: &Rig, streams: u32) -> Result<Usage> {
    let (weir, mut generator) = (rig.start_weir(prepared)?, Generator::new(&rig.bench, "source")?);
    let pattern =
        Pattern { group: rig::group(OUTPUTS), streams, size: 200, burst: 1, has_base: true };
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
