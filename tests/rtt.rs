//! Round trips, measured on the repair traffic through two routers.

use std::io::{PipeWriter, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use router_protocols::repair::packet::Body;
use testbed::pgm::{self, Tree};
use testbed::{Process, Weir, stay_on_one_cpu, wait_for, wait_until};

use crate::pipe::pipe;
use crate::support::binary;

/// A pipe through two routers, in which single packets can be lost on demand.
struct LossyPipe<'a> {
    routers: Vec<Weir<'a>>,
    receiver: Process,
    input: PipeWriter,
    /// When set, the last link loses the next packet of data and clears the flag.
    loses_next: Arc<AtomicBool>,
}

impl LossyPipe<'_> {
    /// Has one packet lost and repaired, and returns the round trip to the source in ms as the
    /// first router, the second router and the receiver then estimate it.
    fn repair(&mut self) -> Result<[f64; 3]> {
        let estimates = |log: String| -> Vec<f64> {
            let estimate = |line: &str| {
                line.split("to the source ").nth(1)?.trim_end_matches(" ms").parse().ok()
            };
            log.lines().filter_map(estimate).collect()
        };
        let before = estimates(self.receiver.stderr()).len();
        self.loses_next.store(true, Ordering::Relaxed);
        self.input.write_all(b".")?;
        let own =
            wait_for("a repair", || Ok(estimates(self.receiver.stderr()).get(before).copied()))?;
        let of = |router: &Weir<'_>| {
            Ok::<_, anyhow::Error>(router.show("rtt")?[0]["source_rtt_ms"].as_f64().unwrap_or(0.0))
        };
        Ok([of(&self.routers[0])?, of(&self.routers[1])?, own])
    }
}

/// A virtual machine's CPU can stall for tens of milliseconds, which makes round trips truly longer
/// than the wires' delays. So the truth is measured on the wires.
#[test]
fn source_rtts_are_true_and_follow_a_step_within_three_repairs() -> Result<()> {
    // The wires then see each stall that the nodes see.
    stay_on_one_cpu()?;
    let tree = Tree::new("xdp", 2, 1)?;
    let loses_next = Arc::new(AtomicBool::new(false));
    let flag = loses_next.clone();
    tree.branches[0].lose(move |frame| {
        matches!(pgm::body(frame), Some(Body::Data { is_repair: false, .. }))
            && flag.swap(false, Ordering::Relaxed)
    });
    let wires = [&tree.trunks[0], &tree.trunks[1], &tree.branches[0]];
    let set = |millis: [u64; 3]| {
        for (wire, millis) in wires.iter().zip(millis) {
            wire.set_rtt(Duration::from_millis(millis));
        }
    };
    set([60, 40, 20]);
    let routers = tree.start(binary(), "")?;
    let receiver = Process::start(&mut pipe(&tree, "leaf0", "recv --log-level debug"))?;
    tree.wait_for_joins(&routers, 1, 1)?;
    let (reader, input) = std::io::pipe()?;
    let _sender =
        Process::start_with(&mut pipe(&tree, "source", "send --rate 1mbit"), reader.into())?;
    wait_until("the first probes", || {
        Ok(routers[1]
            .show("rtt")?
            .first()
            .is_some_and(|it| it["samples"].as_u64() >= Some(3) && it["source_rtt_ms"].is_f64()))
    })?;
    let probes = routers[1].show("rtt")?[0]["probes"].clone();
    let mut run = LossyPipe { routers, receiver, input, loses_next };
    for step in [[60, 40, 20], [160, 40, 20], [160, 100, 50], [90, 50, 20]] {
        set(step);
        let since = Instant::now();
        // The first repair carries the new delays down the tree. Each node is judged by its median
        // over the next three.
        run.repair()?;
        let repairs = [run.repair()?, run.repair()?, run.repair()?];
        // The true round trip from a node to the source has been between these two, in ms.
        let (mut shortest, mut longest) = (0.0, 0.0);
        for (node, wire) in wires.into_iter().enumerate() {
            let on_link = pgm::longest_round_trip(wire, since).context("no NAK was confirmed")?;
            shortest += step[node] as f64;
            longest += on_link.as_secs_f64() * 1000.0;
            let mut estimates = repairs.map(|estimates| estimates[node]);
            estimates.sort_by(f64::total_cmp);
            let ([_, median, _], tolerance) = (estimates, shortest / 10.0);
            let report = format!("node {node}: {estimates:?} for {shortest} to {longest:.1} ms");
            println!("{report}");
            assert!((shortest - tolerance..=longest + tolerance).contains(&median), "{report}");
        }
    }
    let rtt = &run.routers[1].show("rtt")?[0];
    assert!(rtt["outputs"][0]["longest_rtt_ms"].as_f64() >= Some(20.0), "{rtt}");
    assert!(
        rtt["probes"].as_u64() <= probes.as_u64().map(|it| it + 1),
        "probing ends after the start: {rtt}"
    );
    Ok(())
}
