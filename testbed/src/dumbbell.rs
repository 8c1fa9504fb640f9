//! The simulator's dumbbell topology, made of real routers: senders and receivers on either side of
//! one bottleneck link.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use router_sim::layered::{PACKET_SIZE, QUEUE_PACKETS, Scenario, Trace};

use crate::layered::{self, Receiver, unix_time};
use crate::{Bench, Weir, wait_until};

/// Runs one of the simulator's scenarios of layered streams, and returns what the receiver of each
/// stream has reported. Unlike in the simulator, the bottleneck adds no propagation delay.
pub fn run(weir: &Path, scenario: &Scenario) -> Result<Vec<Trace>> {
    let bench = Bench::with(
        "link first:up0=10.0.0.1/24 senders:eth0=10.0.0.2/24
         link first:down0=10.0.1.1/24 wire:in
         link wire:out second:up0=10.0.1.2/24
         link second:down0=10.0.2.1/24 receivers:eth0=10.0.2.2/24
         bridge wire in out",
    )?;
    let (bits, burst) = (scenario.rate.0, 3 * PACKET_SIZE);
    bench.run(
        "wire",
        &format!("tc qdisc add dev out root handle 1: tbf rate {bits} burst {burst} limit 1mb"),
    )?;
    bench.run("wire", &format!("tc qdisc add dev out parent 1:1 pfifo limit {QUEUE_PACKETS}"))?;
    let config = |link: &str| {
        format!(
            r#"forwarding = "xdp"
            policy = {:?}
            interface = [{{ name = "up0", upstream = true }}, {{ name = "down0"{link} }}]
            stream = [{{ group = "239.1.0.0/16", layers = "frame-marking" }}]"#,
            scenario.policy.name()
        )
    };
    let link = format!(r#", rate = "{bits}bit", buffer = "{QUEUE_PACKETS}p""#);
    let first = Weir::start(&bench, "first", weir, &config(&link))?;
    let _second = Weir::start(&bench, "second", weir, &config(""))?;

    let streams = scenario.streams.iter().enumerate();
    let mut starts: Vec<_> =
        streams.map(|(number, it)| (it.0, Scenario::group(number), String::new())).collect();
    let cross = scenario.cross_traffic;
    starts.extend(
        cross.map(|(at, rate)| (at, Scenario::CROSS_GROUP, format!("--layers {}bit", rate.0))),
    );
    let receivers =
        starts.iter().map(|&(_, group, _)| Receiver::start(&bench, "receivers", weir, group, ""));
    let receivers = receivers.collect::<Result<Vec<_>>>()?;
    wait_until("the joins", || Ok(first.show("groups")?.len() == starts.len()))?;

    let zero = unix_time();
    let reach = |second: f64| -> Result<()> {
        // Polling notices Ctrl-C, and sleeping for the rest is exact.
        wait_until("the next step", || Ok(unix_time() - zero > second - 0.1))?;
        std::thread::sleep(Duration::from_secs_f64((zero + second - unix_time()).max(0.0)));
        Ok(())
    };
    let mut senders = Vec::new();
    for (second, group, options) in &starts {
        reach(*second)?;
        senders.push(layered::send(&bench, "senders", weir, *group, options)?);
    }
    reach(scenario.end + 0.1)?;
    let from_zero = |receiver: &Receiver| {
        Trace(receiver.trace().0.into_iter().map(|(at, it)| (at - zero, it)).collect())
    };
    Ok(receivers.iter().take(scenario.streams.len()).map(from_zero).collect())
}
