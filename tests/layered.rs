//! One router and the paper's stream: both policies, `weir set`, and the reports of a receiver.

use anyhow::Result;
use router_protocols::Policy;
use router_sim::layered::Scenario;
use testbed::layered::{self, Receiver};
use testbed::video_job::{self, GROUP};
use testbed::{Bench, Process, Weir, dumbbell, output, wait_until};

use crate::support::{binary, failure, start};

/// A running router, and a stream of five constant-rate layers through it to the narrow receiver.
struct LayeredStream<'a> {
    weir: Weir<'a>,
    receiver: Receiver,
    _sender: Process,
}

impl<'a> LayeredStream<'a> {
    fn start(bench: &'a Bench, config: &str) -> Result<Self> {
        Ok(Self {
            weir: start(bench, "router", config)?,
            receiver: Receiver::start(bench, "narrow", binary(), GROUP, "")?,
            _sender: layered::send(bench, "source", binary(), GROUP, "")?,
        })
    }

    /// Waits until the router forwards up to `layer` whole, and `top` is the highest that arrives.
    fn wait_for_layers(&self, layer: u8, top: u8) -> Result<()> {
        wait_until(&format!("{layer} whole layers"), || {
            let output = self.weir.output("239.1.1.1", "down0")?;
            Ok(output["forwarded_layer"] == layer
                && self.receiver.lately().top().is_some_and(|it| it.0 == top))
        })
    }
}

fn config(policy: &str, kilobits: u64) -> String {
    format!("policy = {policy:?}\n{}", video_job::config("frame-marking", kilobits))
}

#[test]
fn layers_make_way_for_cross_traffic_and_come_back_after_it() -> Result<()> {
    let bench = video_job::bench("routed", 2000)?;
    let run = LayeredStream::start(&bench, &config("direct", 2000))?;
    run.wait_for_layers(5, 5)?;
    let _member = bench.member("narrow", Scenario::CROSS_GROUP, None)?;
    let cross =
        layered::send(&bench, "source", binary(), Scenario::CROSS_GROUP, "--layers 1400kbit")?;
    run.wait_for_layers(3, 4)?;
    assert!(run.weir.drops("up0", "unwanted_layer")? > 0, "the top layer ends at ingress");
    drop(cross);
    run.wait_for_layers(5, 5)?;
    assert_eq!(run.receiver.trace().base_losses(), 0.0);
    Ok(())
}

#[test]
fn layers_follow_a_qdisc_as_it_narrows_and_widens() -> Result<()> {
    let bench = video_job::bench("bridged", 100_000)?;
    bench.script("bench.sh", "shape router:down0 600 500")?;
    let run = LayeredStream::start(&bench, &config("direct", 0).replace("rate =", "#"))?;
    run.wait_for_layers(3, 4)?;
    bench.script("bench.sh", "shape router:down0 3000 500")?;
    run.wait_for_layers(5, 5)?;
    assert_eq!(run.receiver.trace().base_losses(), 0.0);
    Ok(())
}

#[test]
fn stepwise_drops_a_layer_probes_for_it_and_then_waits_longer() -> Result<()> {
    let bench = video_job::bench("routed", 1100)?;
    let run = LayeredStream::start(&bench, &config("stepwise", 1100))?;
    wait_until(
        "a failed ADD",
        || Ok(run.weir.interface("down0")?["add_interval_seconds"] == 10.0),
    )?;
    run.wait_for_layers(4, 4)?;
    assert!(
        run.weir.log().contains("on down0: layer 5 to 4 (the link is full"),
        "{}",
        run.weir.log()
    );
    assert_eq!(run.weir.drops("down0", "shed")?, 0, "`stepwise` has no early drop");
    run.weir.ask("set rate down0 2mbit")?;
    run.wait_for_layers(5, 5)
}

#[test]
fn early_drop_alone_protects_the_base_layer_when_the_controller_is_dead() -> Result<()> {
    let bench = video_job::bench("routed", 2000)?;
    let mut run = LayeredStream::start(&bench, &config("direct", 2000))?;
    let _member = bench.member("narrow", Scenario::CROSS_GROUP, None)?;
    wait_until("the join", || run.weir.has_members("down0", "239.2.2.2"))?;
    run.wait_for_layers(5, 5)?;
    run.weir.stop(rustix::process::Signal::KILL)?;
    let _cross =
        layered::send(&bench, "source", binary(), Scenario::CROSS_GROUP, "--layers 1700kbit")?;
    wait_until("shedding", || Ok(run.receiver.lately().top().is_some_and(|top| top.0 <= 3)))?;
    assert_eq!(run.receiver.trace().base_losses(), 0.0);
    Ok(())
}

#[test]
fn an_operator_pins_caps_and_changes_the_rate() -> Result<()> {
    let bench = video_job::bench("routed", 5000)?;
    let run = LayeredStream::start(&bench, &config("direct", 5000))?;
    run.weir.ask("set layer down0 239.1.1.1 --cap 4")?;
    run.wait_for_layers(4, 4)?;
    run.weir.ask("set layer down0 239.1.1.1:5004 --source 10.0.0.2 --pin 2")?;
    run.wait_for_layers(2, 2)?;
    assert_eq!(run.weir.output("239.1.1.1", "down0")?["limited_by"], "operator");
    run.weir.ask("set layer down0 239.1.1.1:5004 --source 10.0.0.2 --auto")?;
    run.weir.ask("set rate down0 300kbit")?;
    run.wait_for_layers(2, 3)?;
    for (words, cure) in [
        ("set rate dwn0 1mbit", "did you mean `down0`?"),
        ("set layer down0 239.7.7.7 --pin 1", "no [[stream]] with `layers` covers 239.7.7.7"),
    ] {
        let (code, message) = failure(&mut run.weir.command(words))?;
        assert!(code == Some(1) && message.contains(cure), "{message}");
    }
    Ok(())
}

#[test]
fn a_second_stream_gets_an_equal_share_without_base_loss() -> Result<()> {
    let traces = dumbbell::run(binary(), &Scenario::new(Policy::Direct, 1700, &[0.0, 3.0], 10.0))?;
    let [first, second] = [0, 1].map(|stream| traces[stream].over(5.0..10.0).rate().0 as f64);
    assert!((0.9..1.1).contains(&(second / first)), "{first} and {second}");
    assert_eq!([traces[0].base_losses(), traces[1].base_losses()], [0.0; 2]);
    Ok(())
}

#[test]
fn a_receiver_reports_real_loss_by_layer_and_says_when_nothing_came() -> Result<()> {
    let bench = Bench::with("link source:eth0=10.0.0.2/24 sink:eth0=10.0.0.3/24")?;
    let mut receive = bench.command("sink", binary());
    receive.args(["layered", "recv", "239.1.1.1:5004", "--duration", "2s"]);
    let (code, message) = failure(&mut receive)?;
    assert!(
        code == Some(1) && message.contains("nothing from `weir layered send` arrived"),
        "{message}"
    );

    // The filter drops every second packet whose frame marking says layer 2.
    bench.filter("sink", "input", "udp dport 5004 @th,205,3 1 numgen inc mod 2 0 drop")?;
    let _sender =
        layered::send(&bench, "source", binary(), GROUP, "--layers 400kbit,400kbit,400kbit")?;
    let lines = output(&mut receive)?;
    let total: Vec<_> = lines.lines().last().unwrap_or_default().split_whitespace().collect();
    let layer =
        |name| total.iter().position(|word| *word == name).map(|at| (total[at + 1], total[at + 2]));
    assert!(matches!(layer("L1"), Some((goodput, "0%")) if goodput != "0bit"), "{lines}");
    assert!(matches!(layer("L2"), Some(("0bit", "48%" | "49%" | "50%" | "51%"))), "{lines}");
    assert_eq!(layer("L3"), Some(("0bit", "0%")), "{lines}");
    Ok(())
}
