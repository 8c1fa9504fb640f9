//! Stock RIST through weir: NACKs are merged, and retransmissions go only where they are wanted.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::sync::RwLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use router_common::wire::mpegts::PACKET;
use testbed::pgm::{self, PerLoss, Tree};
use testbed::rist::{self, Content, GROUP, INPUT, Peer, Receiver, TABLE, losing};
use testbed::{Weir, Wire, output, wait_for};

use crate::control::Outcomes;
use crate::support::binary;

/// The time between two datagrams, which makes 2.6 Mbit/s.
const SPACING: Duration = Duration::from_millis(4);
pub const CACHE: &str = r#"repair = { cache = "8mb" }"#;

/// The tests that count retransmissions hold this for writing, and the other tests of RIST for reading. The
/// peers keep much of a CPU busy, and one that is starved asks late, or is answered late and asks again.
pub static CPUS: RwLock<()> = RwLock::new(());

/// Gives a sender datagrams of MPEG-TS, each with its number in every TS packet.
struct Feeder {
    socket: UdpSocket,
    start: Instant,
    sent: u32,
}

impl Feeder {
    fn new(tree: &Tree) -> Result<Self> {
        Ok(Self { socket: tree.bench.sender("source", 1)?, start: Instant::now(), sent: 0 })
    }

    /// Sends at an even pace until `is_done` says so, which is asked ten times a second.
    fn feed(&mut self, mut is_done: impl FnMut(u32) -> Result<bool>) -> Result<()> {
        for _ in 0..600 {
            if is_done(self.sent)? {
                return Ok(());
            }
            for _ in 0..25 {
                // After a stall, the pace is resumed and not made up for.
                self.start = self.start.max(Instant::now() - SPACING * (self.sent + 5));
                std::thread::sleep(
                    (self.start + SPACING * self.sent).saturating_duration_since(Instant::now()),
                );
                let packet =
                    [&[0x47, 0x01, 0x00, 0x10][..], &self.sent.to_be_bytes().repeat(46)].concat();
                self.socket.send_to(&packet.repeat(7), INPUT)?;
                self.sent += 1;
            }
        }
        anyhow::bail!("a minute of data has not been enough")
    }
}

/// The numbers of the datagrams that a receiver has delivered.
fn numbers(receiver: &mut Receiver) -> impl DoubleEndedIterator<Item = u32> {
    let (packets, _) = receiver.stream().as_chunks::<PACKET>();
    packets.iter().map(|it| u32::from_be_bytes([it[4], it[5], it[6], it[7]]))
}

/// Carries `count` datagrams to two receivers on each branch, `rtt` from the source, while the wires lose what
/// `disturb` tells them to. Returns the datagrams that any receiver has missed.
fn carry(
    tree: &Tree,
    routers: &[Weir<'_>],
    peer: Peer,
    (rtt, count): (Duration, u32),
    disturb: impl FnOnce(),
) -> Result<BTreeSet<u32>> {
    tree.forward_unicast()?;
    rist::raise_ttl(tree)?;
    tree.trunks[0].set_rtt(rtt);
    let (mut receivers, _sender) = (peer.receive(tree, routers, 2)?, peer.send(tree)?);
    let mut feeder = Feeder::new(tree)?;
    let mut have_reached =
        |number| receivers.iter_mut().all(|it| numbers(it).next_back() >= Some(number));
    // GStreamer's receivers may hardly ask at all until they have measured the stream's rate for two seconds.
    feeder.feed(|sent| Ok(sent >= 750 && have_reached(0)))?;
    let lossy = feeder.sent..feeder.sent + count;
    disturb();
    feeder.feed(|sent| Ok(sent >= lossy.end))?;
    [&tree.trunks[0], &tree.branches[0]].into_iter().for_each(|wire| wire.lose(|_| false));
    feeder.feed(|_| Ok(have_reached(lossy.end)))?;
    let missed = |receiver| &lossy.clone().collect::<BTreeSet<_>>() - &numbers(receiver).collect();
    Ok(receivers.iter_mut().flat_map(missed).collect())
}

/// Carries 2000 datagrams over a round trip of 80 ms. 2% are lost above the router, and 2% on the first branch.
/// Returns what that has cost, and the datagrams that any receiver has missed.
fn carry_with_loss(
    tree: &Tree,
    routers: &[Weir<'_>],
    peer: Peer,
) -> Result<(PerLoss, BTreeSet<u32>)> {
    let missed = carry(tree, routers, peer, (Duration::from_millis(80), 2000), || {
        tree.trunks[0].lose(losing(1, 0.02));
        tree.branches[0].lose(losing(2, 0.02));
    })?;
    let per_loss = tree.per_loss(rist::traffic);
    println!("{peer:?}: {per_loss:?}, {} missed", missed.len());
    routers.iter().try_for_each(|it| it.ask("show repair").map(|table| println!("{table}")))?;
    Ok((per_loss, missed))
}

fn merges_and_steers(peer: Peer, forwarding: &'static str, more: &str) -> Result<()> {
    let tree = Tree::new(forwarding, 1, 4)?;
    let routers = tree.start(binary(), &format!("{more}\n{TABLE}"))?;
    let (PerLoss { naks, repairs }, missed) = carry_with_loss(&tree, &routers, peer)?;
    assert_eq!(missed, [].into());
    assert!(naks <= 1.3 && (1.0..=1.3).contains(&repairs));

    let upward =
        |wire: &Wire| wire.record().into_iter().filter(|it| !it.is_outward).map(|it| it.frame);
    let reports = |wire| {
        upward(wire)
            .filter(|it| pgm::bytes(it).is_some_and(|it| it.starts_with(&[0x81, 201])))
            .count()
    };
    let (sent, arrived) =
        (tree.branches.iter().map(reports).sum::<usize>(), reports(&tree.trunks[0]));
    assert!(arrived * 100 >= sent * 99 && sent > 100, "{arrived} of {sent} reports");
    let session = routers[0].show("repair")?.remove(0);
    assert_eq!(session["protocol"], "rist");
    assert!(routers[0].show("rtt")?[0]["source_rtt_ms"].as_f64() > Some(79.0));
    if more == CACHE {
        let above = rist::traffic(&tree.trunks[0]).lost;
        let own: BTreeSet<u32> = &rist::traffic(&tree.branches[0]).lost - &above;
        let asks_for_own = |frame: Vec<u8>| matches!(Content::of(&frame), Some(Content::Feedback(asked)) if asked.iter().any(|&it| own.contains(&it.into())));
        assert!(own.len() > 20 && !upward(&tree.trunks[0]).any(asks_for_own));
        assert!(session["outputs"][0]["repairs_from_cache"].as_u64() >= Some(own.len() as u64));
    } else {
        assert!(naks >= 1.0 && session["outputs"][1]["repairs_spared"].as_u64() > Some(20));
    }
    Ok(())
}

/// This control shows that the bench counts many NACKs where nothing merges them.
fn floods_through_a_bridge(peer: Peer) -> Result<()> {
    let (PerLoss { naks, repairs }, _) = carry_with_loss(&Tree::new("kernel", 1, 4)?, &[], peer)?;
    assert!(naks > 4.0 && repairs > 4.0);
    Ok(())
}

#[test]
fn the_source_hears_of_each_loss_once_and_with_a_cache_only_of_those_above_the_router() -> Result<()>
{
    let _alone = CPUS.write();
    floods_through_a_bridge(Peer::GStreamer)?;
    merges_and_steers(Peer::GStreamer, "xdp", "")?;
    merges_and_steers(Peer::Librist, "kernel", "")?;
    merges_and_steers(Peer::GStreamer, "kernel", CACHE)?;
    merges_and_steers(Peer::Librist, "xdp", CACHE)
}

#[test]
#[ignore = "takes four minutes"]
fn both_peers_in_every_mode_and_through_a_bridge() -> Result<()> {
    let _alone = CPUS.write();
    for peer in [Peer::GStreamer, Peer::Librist] {
        floods_through_a_bridge(peer)?;
        for (forwarding, more) in
            ["xdp", "tc", "kernel"].into_iter().flat_map(|it| [(it, ""), (it, CACHE)])
        {
            println!("{forwarding} {more}");
            merges_and_steers(peer, forwarding, more)?;
        }
    }
    Ok(())
}

#[test]
#[ignore = "takes a minute"]
fn two_routers_in_a_row_ask_once_too() -> Result<()> {
    let _alone = CPUS.write();
    for (peer, forwarding) in
        [Peer::GStreamer, Peer::Librist].into_iter().flat_map(|it| [(it, "xdp"), (it, "kernel")])
    {
        let tree = Tree::new(forwarding, 2, 4)?;
        let (PerLoss { naks, repairs }, missed) =
            carry_with_loss(&tree, &tree.start(binary(), TABLE)?, peer)?;
        assert!(missed.is_empty() && naks <= 1.3 && repairs <= 1.3, "{forwarding}");
    }
    Ok(())
}

/// A rule that picks every 100th sequence number, from the `first` after the one that it meets first.
fn every_hundredth(first: u16) -> impl FnMut(u16) -> bool + Send {
    let mut start = None;
    move |number| number.wrapping_sub(*start.get_or_insert(number)) % 100 == first
}

/// Has the branch lose some packets, the trunk others, and the branch the first retransmission of each.
fn loses_first_retransmissions(rtt: Duration, more: &str) -> Result<()> {
    let _alone = CPUS.write();
    let outcomes = Outcomes::of(1, &format!("{more}\n{TABLE}"), |tree, routers| {
        let (mut above, mut below, mut lost) =
            (every_hundredth(60), every_hundredth(0), BTreeSet::new());
        let missed = carry(tree, routers, Peer::GStreamer, (rtt, 500), || {
            tree.trunks[0].lose(move |it| matches!(Content::of(it), Some(Content::Original(number)) if above(number)));
            tree.branches[0].lose(move |it| match Content::of(it) {
                Some(Content::Original(number)) => below(number),
                Some(Content::Retransmission(number)) => lost.insert(number),
                _ => false,
            });
        })?;
        assert!(rist::traffic(&tree.branches[0]).repairs >= 16);
        Ok(missed)
    })?;
    outcomes.assert_all(&BTreeSet::new());
    Ok(())
}

#[test]
fn a_lost_retransmission_is_made_good_though_gstreamer_has_given_up_asking() -> Result<()> {
    loses_first_retransmissions(Duration::from_millis(250), "")
}

#[test]
#[ignore = "a busy machine leaves the receivers no time to ask again"]
fn quick_answers_from_the_cache_do_not_make_gstreamer_give_up_sooner() -> Result<()> {
    loses_first_retransmissions(Duration::from_millis(80), CACHE)
}

#[test]
fn explain_names_librists_ttl_and_its_cure_works() -> Result<()> {
    let tree = Tree::new("tc", 1, 1)?;
    let routers = tree.start(binary(), TABLE)?;
    let (mut receivers, _sender) =
        (Peer::Librist.receive(&tree, &routers, 1)?, Peer::Librist.send(&tree)?);
    let (mut feeder, question) =
        (Feeder::new(&tree)?, format!("explain 10.0.0.2 {GROUP} --watch 200ms"));
    let explanation = std::thread::scope(|scope| {
        let asking = scope.spawn(|| {
            wait_for("the TTL to be named", || {
                Ok(Some(routers[0].ask(&question)?).filter(|it| it.contains("librist")))
            })
        });
        feeder.feed(|_| Ok(asking.is_finished()))?;
        asking.join().ok().context("the question has failed")?
    })?;
    println!("{explanation}");
    let explanation = explanation.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(receivers[0].stream().is_empty());
    let cure =
        explanation.split('`').find(|it| it.starts_with("nft")).context("there is no cure")?;
    assert!(include_str!("../docs/rist.md").contains(cure), "{cure}");
    output(tree.bench.command("source", "sh").args(["-c", cure]))?;
    feeder.feed(|_| Ok(!receivers[0].stream().is_empty()))
}
