use std::time::Duration;

use router_common::layered::Layer;
use router_common::maps::Slot;
use router_common::units::{Rate, Time};
use router_protocols::Policy;
use router_protocols::frame::{self, Payload};
use router_protocols::layered::StreamProfile;
use router_protocols::link::LinkConfig;

use super::dumbbell::bottleneck;
use super::programs::{Receiving, Sending};
use super::*;
use crate::host::Host;
use crate::network::{Link, Network, at};
use crate::results::assert_no_faults;
use crate::router::Router;

#[test]
fn the_experiments_are_no_worse_than_recorded() {
    let [short @ .., _] = experiments::ALL;
    short.into_iter().for_each(|experiment| assert_no_faults("layered", experiment));
}

#[test]
#[ignore = "takes half a minute, and `cargo xtask reproduce` makes the same check"]
fn the_experiment_with_many_streams_is_no_worse_than_recorded() {
    let [.., stream_counts] = experiments::ALL;
    assert_no_faults("layered", stream_counts);
}

fn kilobits(trace: &Trace, from: f64, to: f64) -> u64 {
    trace.over(from..to).rate().0 / 1000
}

#[test]
fn direct_is_max_min_fair_for_unequal_streams_in_any_order() {
    let profile = |kbits: &[u64]| {
        StreamProfile::new(kbits.iter().copied().map(Rate::kbit).collect(), 1000).unwrap()
    };
    let profiles =
        [profile(&[100, 100]), profile(&[100, 100, 200, 400, 800]), profile(&[500, 1000, 1500])];
    for starts in [
        [1.0, 6.0, 11.0],
        [1.0, 11.0, 6.0],
        [6.0, 1.0, 11.0],
        [11.0, 1.0, 6.0],
        [6.0, 11.0, 1.0],
        [11.0, 6.0, 1.0],
    ] {
        let streams = starts.into_iter().zip(profiles.clone()).collect();
        let Simulated { traces, .. } =
            simulate(&Scenario { streams, ..Scenario::new(Policy::Direct, 2200, &[], 25.0) }, 1);
        for (trace, fair) in traces.iter().zip([200, 1000, 1000]) {
            assert!(
                kilobits(trace, 13.0, 25.0).abs_diff(fair) <= fair / 25,
                "{starts:?}: {}",
                kilobits(trace, 13.0, 25.0)
            );
            assert_eq!(trace.base_losses(), 0.0);
        }
    }
}

/// Makes `link` lose a fifth of the messages by which routers and receivers ask for layers.
fn lossy(link: Link) -> Link {
    let loss = |bytes: &[u8]| match frame::parse(bytes).map(|it| it.payload) {
        Some(Payload::Udp(router_common::layered::SIGNALLING_PORT, _)) => 0.2,
        _ => 0.0,
    };
    Link { loss, ..link }
}

/// Three routers in a row, with a narrow link after the last and a sibling on the first.
#[test]
fn unwanted_layers_stop_at_the_highest_router_and_come_back() {
    for (policy, seed) in
        Policy::ALL.into_iter().flat_map(|policy| (1..=10).map(move |seed| (policy, seed)))
    {
        let mut network = Network::new(seed);
        let mut source = Host::default();
        source.install(at(1.0), Scenario::group(0), Sending::new(StreamProfile::default()));
        let source = network.add(source);
        let [sibling, leaf] = [0, 1].map(|_| {
            let mut host = Host::default();
            host.install(Time::ZERO, Scenario::group(0), Receiving::new(Layer::TOP));
            network.add(host)
        });
        let (narrow, config) = bottleneck(Rate::kbit(390), Duration::from_millis(5));
        let wide = LinkConfig::default();
        let [top, middle, bottom] =
            [&[wide, wide][..], &[wide], &[config]].map(|it| network.add(Router::new(policy, it)));
        network.connect(&top, &source, Link::UNCONGESTED);
        network.connect(&top, &middle, lossy(Link::UNCONGESTED));
        network.connect(&top, &sibling, lossy(Link::UNCONGESTED));
        network.connect(&middle, &bottom, lossy(Link::UNCONGESTED));
        network.connect(&bottom, &leaf, lossy(narrow));

        let trunk_over = |network: &mut Network, seconds: u64| {
            let before = network.bytes_sent(top.port(1));
            network.run_for(Duration::from_secs(seconds));
            (network.bytes_sent(top.port(1)) - before) * 8 / 1000 / seconds
        };
        trunk_over(&mut network, 10);
        assert!(trunk_over(&mut network, 20) < 450, "{policy:?}, seed {seed}");
        network.set_rate(bottom.port(1), Rate::kbit(2000));
        bottom.node.borrow_mut().controller.set_rate(Slot(1), Some(Rate::kbit(2000)));
        trunk_over(&mut network, if policy == Policy::Direct { 2 } else { 90 });
        assert!(trunk_over(&mut network, 10) > 1590, "{policy:?}, seed {seed}");
        let sibling = sibling.node.borrow();
        let whole = sibling.programs::<Receiving>().all(|it| kilobits(&it.trace, 5.0, 40.0) > 1590);
        assert!(whole, "{policy:?}, seed {seed}");
    }
}
