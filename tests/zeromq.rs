//! Stock ZeroMQ in bad conditions gets at least as much through weir as through a bridge.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use router_protocols::repair::packet::Body;
use rustix::process::Signal;
use testbed::pgm::{self, SOURCE, Tree, losing};
use testbed::{Fate, Process, Weir, wait_until};

use crate::control::Outcomes;

/// OpenPGM gives up on a packet after 50 tries, which take less than this.
const GIVING_UP: Duration = Duration::from_secs(13);

/// Subscribers on every leaf of a tree.
struct Subscribers(Vec<Process>);

impl Subscribers {
    /// Starts `each` of them on each leaf, for this many `messages`.
    fn start(tree: &Tree, routers: &[Weir<'_>], each: usize, messages: usize) -> Result<Self> {
        let words = format!("tally {messages} {each}");
        let start =
            |leaf| tree.zeromq(&format!("leaf{leaf}"), &Tree::leaf_address(leaf), "epgm", &words);
        let subscribers = (0..tree.branches.len()).map(start).collect::<Result<_>>()?;
        tree.wait_for_joins(routers, tree.branches.len(), each)?;
        Ok(Self(subscribers))
    }

    /// How many messages the worst subscriber has, once that is `all`, or has not grown for `patience`.
    fn tally(&mut self, all: usize, patience: Duration) -> Result<usize> {
        let (mut fewest, mut grown) = (0, Instant::now());
        wait_until("the messages", || {
            self.0.iter_mut().try_for_each(|it| it.has_finished().map(drop))?;
            let count = |it: &Process| it.stdout().lines().last().and_then(|it| it.parse().ok());
            let present = self.0.iter().map(count).min().flatten().unwrap_or(0);
            if present > fewest {
                (fewest, grown) = (present, Instant::now());
            }
            Ok(fewest >= all || grown.elapsed() > patience)
        })?;
        Ok(fewest)
    }
}

/// A rule that loses the original data with these `numbers`.
fn outage(numbers: Range<u32>) -> impl FnMut(&[u8]) -> bool + Send {
    move |frame| match pgm::body(frame) {
        Some(Body::Data { is_repair: false, number, .. }) => numbers.contains(&number.0),
        _ => false,
    }
}

/// Sends full packets at 100 Mbit/s, of which some are lost `above` the router and some `below` it. The
/// publisher is then idle. That makes it so slow to repair that a bridge may deliver less.
fn recovers(more: &str, above: Range<u32>, below: Range<u32>) -> Result<()> {
    let messages = 10_000;
    let outcomes = Outcomes::of(1, more, |tree, routers| {
        tree.trunks[0].lose(outage(above.clone()));
        tree.branches[0].lose(outage(below.clone()));
        let mut subscribers = Subscribers::start(tree, routers, 1, messages)?;
        let _publisher = tree.zeromq("source", SOURCE, "epgm", &format!("burst {messages}"))?;
        subscribers.tally(messages, GIVING_UP)
    })?;
    assert_eq!([outcomes.xdp, outcomes.kernel], [messages; 2]);
    assert!(outcomes.bridge > 1000);
    Ok(())
}

#[test]
fn a_long_outage_is_repaired_while_the_publisher_is_idle() -> Result<()> {
    recovers("", 0..0, 1000..4001)
}

#[test]
#[ignore = "takes a minute"]
fn so_is_one_above_the_router_one_of_most_of_the_window_and_one_on_both_sides_of_a_cache()
-> Result<()> {
    recovers("", 1000..4001, 0..0)?;
    recovers("", 0..0, 500..9500)?;
    recovers(r#"repair = { cache = "32mb" }"#, 1000..3000, 2000..8000)
}

#[test]
fn a_source_with_two_addresses_is_asked_by_the_one_in_its_spms() -> Result<()> {
    const SECOND: &str = "10.0.0.9";
    let outcomes = Outcomes::of(1, "", |tree, routers| {
        tree.bench.run("source", &format!("ip address add {SECOND}/16 dev eth0"))?;
        let sending = format!("ip daddr {} ip saddr set {SECOND}", pgm::GROUP.ip());
        tree.bench.filter("source", "output", &sending)?;
        tree.branches[0].lose(losing(1, 0.03, 0.0));
        let mut subscribers = Subscribers::start(tree, routers, 1, 1000)?;
        let _publisher = tree.zeromq("source", SOURCE, "epgm", "send 1000")?;
        // The rest of the NAKs are relayed by the kernel alone.
        subscribers.tally(500, GIVING_UP)?;
        routers.iter_mut().try_for_each(|it| it.stop(Signal::KILL).map(drop))?;
        let is_of_two_addresses = |frame: &[u8]| {
            matches!(pgm::body(frame), Some(Body::Spm { path, .. }) if path.to_string() == SOURCE)
                && frame[26..30] == [10, 0, 0, 9]
        };
        assert!(tree.trunks[0].record().iter().any(|it| is_of_two_addresses(&it.frame)));
        subscribers.tally(1000, GIVING_UP)
    })?;
    outcomes.assert_all(&1000);
    Ok(())
}

/// Each NAK reaches one of the four sockets on the publisher's host, so a bridge may well deliver less.
#[test]
fn subscribers_on_the_publishers_host_starve_no_others() -> Result<()> {
    let outcomes = Outcomes::of(2, "", |tree, routers| {
        tree.branches.iter().zip(1..).for_each(|(wire, seed)| wire.lose(losing(seed, 0.03, 0.0)));
        let mut subscribers = Subscribers::start(tree, routers, 2, 1000)?;
        let mut publisher = tree.zeromq("source", SOURCE, "epgm", "send 1000")?;
        publisher.wait_for_log("connected")?;
        let _beside = tree.zeromq("source", SOURCE, "epgm", "tally 2000 3")?;
        subscribers.tally(1000, if routers.is_empty() { GIVING_UP / 6 } else { GIVING_UP })
    })?;
    assert_eq!([outcomes.xdp, outcomes.kernel], [1000; 2]);
    Ok(())
}

/// A rule with outages, bursts of loss, reordering and duplicates. The same `seed` starts them at the same
/// packets of data.
fn weather(seed: u64) -> impl FnMut(&[u8]) -> Fate + Send {
    let (mut dark_until, mut burst, mut sessions) = (Instant::now(), 0, BTreeSet::new());
    let mut recovery = fastrand::Rng::with_seed(seed);
    move |frame| {
        let body = pgm::body(frame);
        let Some(Body::Data { is_repair: false, number, .. }) = body else {
            let is_recovery = matches!(body, Some(Body::Data { .. } | Body::Nak(_) | Body::Ncf(_)));
            let is_lost = Instant::now() < dark_until || is_recovery && recovery.u8(..100) < 5;
            return if is_lost { Fate::Lost } else { Fate::Crosses };
        };
        sessions.insert(pgm::bytes(frame).map(|it| it[..2].to_vec()));
        let mut random = fastrand::Rng::with_seed(
            seed << 40 | (sessions.len() as u64) << 32 | u64::from(number.0),
        );
        // No router can mend the loss of a session's start, nor tell of its end while the link is dark.
        let draw = if (20..200).contains(&number.0) { random.u32(..1000) } else { u32::MAX };
        match draw {
            0..4 => dark_until = Instant::now() + Duration::from_millis(random.u64(20..200)),
            4..14 => burst = random.u32(2..40),
            _ => {}
        }
        let is_lost = burst > 0 || Instant::now() < dark_until;
        burst = burst.saturating_sub(1);
        match draw {
            _ if is_lost => Fate::Lost,
            14..60 => Fate::Overtaken(random.u8(1..20)),
            60..80 => Fate::Doubled,
            _ => Fate::Crosses,
        }
    }
}

/// The publisher is started three times, and weir's controller is killed and started again in the second.
fn weathers(seed: u64) -> Result<()> {
    const EACH_RUN: usize = 500;
    let cache = if seed.is_multiple_of(2) { r#"repair = { cache = "200kb" }"# } else { "" };
    let outcomes = Outcomes::of(2, cache, |tree, routers| {
        tree.trunks[0].set_rtt(Duration::from_millis(20));
        let (mut subscribers, mut delivered) =
            (Subscribers::start(tree, routers, 2, 3 * EACH_RUN)?, 0);
        for (wire, place) in tree.trunks.iter().chain(&tree.branches).zip(0..) {
            wire.disturb(weather(4 * seed + place));
        }
        for run in 0..3 {
            let _publisher = tree.zeromq(
                "source",
                SOURCE,
                "epgm",
                &format!("send {EACH_RUN} {}", run * EACH_RUN),
            )?;
            for router in routers.iter_mut().filter(|_| run == 1) {
                subscribers.tally(delivered + 50, GIVING_UP)?;
                router.stop(Signal::KILL)?;
                router.run()?;
            }
            delivered = subscribers.tally(delivered + EACH_RUN, GIVING_UP)?;
        }
        Ok(delivered)
    })?;
    outcomes.assert_no_harm();
    assert!(outcomes.bridge > 2 * EACH_RUN, "seed {seed}");
    Ok(())
}

#[test]
fn outages_bursts_restarts_and_reordering_cost_no_more_than_on_a_bridge() -> Result<()> {
    weathers(2)
}

#[test]
#[ignore = "takes seven minutes"]
fn nor_do_they_with_twenty_other_seeds() -> Result<()> {
    (3..23).try_for_each(weathers)
}
