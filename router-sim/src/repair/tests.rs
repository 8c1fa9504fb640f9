use std::time::Duration;

use router_common::units::Rate;
use router_protocols::repair::{ElementConfig, Pace};

use super::experiments;
use super::tree::StreamTree;
use crate::network::{Link, at};
use crate::results::assert_no_faults;

#[test]
fn naks_at_the_source_stay_flat_from_10_to_1000_receivers() {
    for &tree in &experiments::TREES[..3] {
        let naks = experiments::naks_per_shared_loss(1, Some(experiments::MERGING), tree);
        assert!((1.0..=1.2).contains(&naks), "{naks}");
    }
}

#[test]
#[ignore = "takes half a minute, and `cargo xtask reproduce` makes the same check"]
fn naks_at_the_source_stay_flat_from_10_to_10_000_receivers() {
    assert_no_faults("repair", experiments::growth);
}

#[test]
fn the_small_tree_is_no_worse_than_recorded() {
    assert_no_faults("repair", experiments::small_tree);
}

/// Runs a tree of two routers in a row and four receivers, with a tenth of everything lost on every link.
fn lossy_tree(seed: u64, config: Option<ElementConfig>, pace: Pace) -> StreamTree {
    let link = Link { delay: Duration::from_millis(10), loss: |_| 0.1, ..Link::UNCONGESTED };
    let mut tree = StreamTree::new(seed, config, pace, at(4.0)..at(8.0));
    let first = tree.router(None, link, 2);
    let second = tree.router(Some(&first), link, 3);
    for fork in [&first, &second, &second, &second] {
        tree.receiver(fork, link);
    }
    tree.network.run_for(Duration::from_secs(60));
    tree
}

#[test]
fn every_receiver_gets_everything_with_a_tenth_of_all_packets_lost_on_every_link() {
    let cached = ElementConfig { cache_bytes: 1 << 20, ..ElementConfig::default() };
    for seed in 1..=20 {
        for config in [None, Some(ElementConfig::default()), Some(cached)] {
            for pace in [Pace::Fixed(Rate::kbit(2000)), Pace::Adaptive] {
                let tree = lossy_tree(seed, config, pace);
                let ends = tree.each(|it, _| (it.read, it.end));
                assert!(tree.is_complete(), "seed {seed}, {config:?}, {pace:?}: {ends:?}");
            }
        }
    }
}

#[test]
fn a_cache_keeps_the_losses_below_it_from_the_source() {
    let repairs = |cache_bytes| {
        let config = Some(ElementConfig { cache_bytes, ..ElementConfig::default() });
        let mut tree = StreamTree::new(1, config, Pace::Fixed(Rate::kbit(2000)), at(1.0)..at(3.0));
        let router =
            tree.router(None, Link { delay: Duration::from_millis(40), ..Link::UNCONGESTED }, 2);
        let loss = |frame: &[u8]| if frame.len() > 1000 { 0.1 } else { 0.0 };
        (0..2).for_each(|_| tree.receiver(&router, Link { loss, ..Link::UNCONGESTED }));
        tree.network.run_for(Duration::from_secs(10));
        assert!(tree.is_complete());
        tree.sent().repairs
    };
    // A cache of one packet has moved on by the time that a loss shows.
    assert!(repairs(0) > 50 && repairs(1500) > 50);
    assert_eq!(repairs(1 << 20), 0);
}

#[test]
fn the_adaptive_pace_follows_the_slowest_receiver() {
    let mut tree =
        StreamTree::new(1, Some(ElementConfig::default()), Pace::Adaptive, at(1.0)..at(31.0));
    let link = |kilobits| Link {
        rate: Rate::kbit(kilobits),
        delay: Duration::from_millis(10),
        queue: 20,
        ..Link::UNCONGESTED
    };
    let router = tree.router(None, link(100_000), 3);
    [20_000, 2000, 8000].into_iter().for_each(|kilobits| tree.receiver(&router, link(kilobits)));
    tree.network.run_for(Duration::from_secs(35));
    let sent = tree.sent();
    assert!(tree.is_complete());
    assert!((1600..2000).contains(&(sent.bytes * 8 / 30_000)), "{sent:?}");
    assert!(sent.repairs * 20 < sent.packets, "{sent:?}");
}
