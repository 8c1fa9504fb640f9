use std::time::Duration;

use router_common::maps::Slot;
use router_protocols::Policy;
use router_protocols::link::LinkConfig;
use router_protocols::priority::Sender;
use router_protocols::repair::ElementConfig;

use super::experiments;
use super::programs::{FileTree, Receiving, Sending, link, link_config};
use crate::network::{Link, at};
use crate::results::assert_no_faults;
use crate::tree::TreeRouter;

fn tree(seed: u64, policy: Policy, is_weir: bool, packets: u32) -> FileTree {
    FileTree::with_source(
        seed,
        policy,
        is_weir.then(ElementConfig::default),
        Sending::new(policy, packets, 8000),
    )
}

#[test]
fn the_uneven_tree_is_no_worse_than_recorded() {
    experiments::ALL.into_iter().for_each(|experiment| assert_no_faults("priority", experiment));
}

/// ```text
/// source - top - middle - bottom - narrow
///           |
///          wide
/// ```
#[test]
fn packets_are_dropped_at_the_highest_branch_point_and_at_last_not_sent() {
    for policy in Policy::ALL {
        let (mut tree, wide) = (tree(1, policy, true, 4000), link(100_000));
        let top = tree.add_router(None, wide, &[LinkConfig::default(); 2]);
        let middle = tree.add_router(Some(&top), wide, &[LinkConfig::default()]);
        let bottom = tree.add_router(Some(&middle), wide, &[link_config(2000)]);
        tree.receivers(&top, [wide]);
        tree.receivers(&bottom, [link(2000)]);
        tree.network.run_for(Duration::from_secs(2));
        let before = tree.network.bytes_sent(top.router.port(1));
        tree.network.run_for(Duration::from_secs(4));
        let kilobits = (tree.network.bytes_sent(top.router.port(1)) - before) / 500;
        assert!((1200..2200).contains(&kilobits), "{policy:?}: {kilobits} kbit/s below the top");

        tree.network.run_for(Duration::from_secs(4));
        let rate = tree.of_source(|it| it.sender.as_ref().map(Sender::stats)).unwrap().rate;
        assert!(
            rate.0 < 2_500_000,
            "{policy:?}: the sender has {rate} once the wide receiver is done"
        );
        let times = tree.finish();
        assert!(times[0] < 6.3 && times[1] < 40.0, "{policy:?}: {times:?}");
        assert_eq!(
            tree.of_receivers(|it| Some(it.needless)),
            [0, 0],
            "repairs go only where they are needed"
        );
    }
}

fn congestion_reports(below: &TreeRouter) -> u64 {
    let router = below.router.node.borrow();
    router
        .controller
        .status()
        .priority
        .transfers()
        .values()
        .map(|it| it.branches[&Slot(1)].congestion_reports)
        .sum()
}

#[test]
fn a_bottleneck_that_no_router_knows_of_is_found_by_its_receivers_loss() {
    let mut tree = tree(1, Policy::Direct, true, 4000);
    let router = tree.add_router(None, link(100_000), &[LinkConfig::default(); 2]);
    tree.receivers(&router, [link(2000), link(100_000)]);
    let times = tree.finish();
    assert!(times[0] < 24.0 * 1.25 && times[1] < 6.3, "{times:?}");
    assert!(congestion_reports(&router) > 0);
}

#[test]
fn through_plain_routers_the_sender_backs_off_to_the_narrow_link() {
    let mut tree = tree(1, Policy::Direct, false, 4000);
    let router = tree.add_router(None, link(100_000), &[LinkConfig::default(); 2]);
    tree.receivers(&router, [link(1000), link(100_000)]);
    assert!(tree.finish().iter().all(|&time| time < 48.0 * 1.25));
    let stats = tree.of_source(|it| it.sender.as_ref().map(Sender::stats)).unwrap();
    assert!(stats.repairs < 600, "{stats:?}; at the full rate there would be 28,000");
}

#[test]
fn random_loss_of_everything_slows_nobody_much_and_a_late_joiner_completes() {
    for (seed, is_weir) in (1..=10).flat_map(|seed| [(seed, true), (seed, false)]) {
        let mut tree = tree(seed, Policy::Direct, is_weir, 2000);
        let lossy = Link { loss: |_| 0.05, ..link(10_000) };
        let router = tree.add_router(None, link(10_000), &[link_config(10_000); 9]);
        tree.receivers(&router, [lossy; 8]);
        tree.add_receiver(&router, link(10_000), at(3.0), |_| Receiving::default());
        let times = tree.finish();
        assert!(times.iter().all(|&time| time < 12.0), "seed {seed}, {is_weir}: {times:?}");
    }
}
