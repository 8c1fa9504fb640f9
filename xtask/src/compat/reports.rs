//! The JSON and the metrics that scripts read, and each version's commands on the other's router.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use testbed::busy::{self, Busy, JsonSample};
use testbed::shape::Shape;
use testbed::{Process, wait_until};

use super::release::Versions;

/// The parts of the released reports that take longest to appear, or appear only now and then.
/// Once all of them have had a value, the samples are taken to be complete.
const LATE_FIELDS: [&str; 12] = [
    "show streams.streams[].outputs[].limited_by",
    "show repair.repair[].outputs[]",
    "show rtt.rtt[].outputs[].longest_rtt_ms",
    "show priority.priority[].outputs[].limited_by",
    "show quality.quality[].granted_bits",
    "show quality.quality[].psnr_db",
    "show maps.maps[NEEDS]",
    "show maps.maps[REPAIRS]",
    "decisions --once",
    "layered recv.layers[]",
    "video recv.psnr_db",
    "video send",
];

/// Samples the reports of a busy released router until they are complete, and returns the samples
/// that each showed something new.
pub fn sample_released(busy: &Busy<'_>, released: &Path) -> Result<Vec<JsonSample>> {
    let (mut shape, mut kept) = (Shape::default(), Vec::new());
    let sampled = wait_until("the released reports to fill", || {
        kept.extend(
            busy.reports(released)?.into_iter().filter(|it| shape.add(&it.name, &it.content)),
        );
        Ok(LATE_FIELDS.iter().all(|path| shape.has_value(path)))
    });
    let lacking: Vec<_> = LATE_FIELDS.iter().filter(|path| !shape.has_value(path)).collect();
    sampled.with_context(|| format!("the released reports lack {lacking:?}"))?;
    Ok(kept)
}

fn released_shape(versions: &Versions) -> Result<&Shape> {
    if let Some(shape) = versions.released_shape.get() {
        return Ok(shape);
    }
    let star = busy::star(&versions.released)?;
    let samples = sample_released(&Busy::start(&star, &versions.released)?, &versions.released)?;
    Ok(versions.released_shape.get_or_init(|| busy::shape_of(&samples)))
}

pub fn check(versions: &Versions) -> Result<String> {
    let (released, star) = (released_shape(versions)?, busy::star(&versions.present)?);
    let busy = Busy::start(&star, &versions.present)?;
    busy::require_shape(released, || busy.reports(&versions.present))?;
    Ok(format!("{} fields of the reports and the metrics", released.fields()))
}

pub fn with_released_client(versions: &Versions) -> Result<String> {
    steer(released_shape(versions)?, &versions.present, &versions.released)
}

pub fn with_released_router(versions: &Versions) -> Result<String> {
    steer(released_shape(versions)?, &versions.released, &versions.present)
}

/// Runs every command of the binary `client` against a busy router of the binary `router`.
fn steer(released: &Shape, router: &Path, client: &Path) -> Result<String> {
    let star = busy::star(router)?;
    let busy = Busy::start(&star, router)?;
    busy::require_shape(released, || busy.reports(client))?;
    for words in busy::commands() {
        let text = busy.ask(client, &words)?;
        ensure!(text.contains("down0"), "`{words}` says nothing of down0:\n{text}");
    }
    top(&busy, client)?;
    let weir = &busy.weir;
    let has_rate = |bits: u64| Ok(weir.interface("down0")?["rate_bits"] == bits);
    busy.ask(client, "set rate down0 3mbit")?;
    wait_until("the new rate", || has_rate(3_000_000))?;
    busy.ask(client, "set layer down0 239.1.1.2:5004 --pin 2")?;
    wait_until("the pin", || Ok(weir.output("239.1.1.2", "down0")?["pin"] == 2))?;
    busy.ask(client, "reload")?;
    wait_until("the configured rate", || has_rate(2_000_000))?;
    busy.ask(client, "detach")?;
    ensure!(!star.bench.run("router", "ip link")?.contains("xdp"), "`detach` has left programs");
    Ok("show, explain, doctor, decisions, top, set, reload and detach".into())
}

/// Fails unless `weir top` shows the layered stream. `script` gives the command a terminal.
fn top(busy: &Busy<'_>, client: &Path) -> Result<()> {
    let (reader, mut keys) = std::io::pipe()?;
    let mut command = std::process::Command::new("script");
    command.args([
        "--quiet",
        "--return",
        "--command",
        "stty cols 120 rows 50; \"$WEIR\" top",
        "/dev/null",
    ]);
    command
        .env("SHELL", "/bin/sh")
        .env("WEIR", client)
        .env("WEIR_STATE_DIR", busy.weir.state_dir());
    let mut top = Process::start_with(&mut command, reader.into())?;
    wait_until("`top` to show the stream", || {
        ensure!(top.has_finished().is_ok_and(|it| !it), "`top` has ended: {}", top.stdout());
        Ok(top.stdout().contains("239.1.1.2"))
    })?;
    keys.write_all(b"q")?;
    top.finish().map(drop)
}
