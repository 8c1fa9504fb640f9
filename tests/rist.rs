//! Stock RIST through weir: NACKs are merged, and retransmissions go only where they are wanted.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use router_common::wire::mpegts::PACKET;
use testbed::pgm::{self, PerLoss, Tree};
use testbed::rist::{self, Content, GROUP, INPUT, Peer, Receiver, TABLE, losing};
use testbed::{Weir, Wire, output, wait_for};

use crate::support::binary;

/// The time between two datagrams, which makes 2.6 Mbit/s.
const SPACING: Duration = Duration::from_millis(4);
/// How many datagrams are sent while the wires lose some.
const LOSSY: u32 = 2000;
pub const CACHE: &str = r#"repair = { cache = "8mb" }"#;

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

/// Carries [`LOSSY`] datagrams to eight receivers on four branches, 80 ms from the source. 2% are lost above
/// the router, and 2% on the first branch. Returns what that has cost, and the datagrams that any receiver
/// has missed.
fn carry(tree: &Tree, routers: &[Weir<'_>], peer: Peer) -> Result<(PerLoss, BTreeSet<u32>)> {
    tree.forward_unicast()?;
    rist::raise_ttl(tree)?;
    tree.trunks[0].set_rtt(Duration::from_millis(80));
    let (mut receivers, _sender) = (peer.receive(tree, routers, 2)?, peer.send(tree)?);
    let mut feeder = Feeder::new(tree)?;
    let mut have_reached =
        |number| receivers.iter_mut().all(|it| numbers(it).next_back() >= Some(number));
    // GStreamer's receivers may hardly ask at all until they have measured the stream's rate for two seconds.
    feeder.feed(|sent| Ok(sent >= 750 && have_reached(0)))?;
    let lossy = feeder.sent..feeder.sent + LOSSY;
    tree.trunks[0].lose(losing(1, 0.02));
    tree.branches[0].lose(losing(2, 0.02));
    feeder.feed(|sent| Ok(sent >= lossy.end))?;
    [&tree.trunks[0], &tree.branches[0]].into_iter().for_each(|wire| wire.lose(|_| false));
    feeder.feed(|_| Ok(have_reached(lossy.end)))?;
    let per_loss = tree.per_loss(rist::traffic);
    println!("{peer:?}: {per_loss:?}");
    routers.iter().try_for_each(|it| it.ask("show repair").map(|table| println!("{table}")))?;
    let missed = |receiver| &lossy.clone().collect::<BTreeSet<_>>() - &numbers(receiver).collect();
    Ok((per_loss, receivers.iter_mut().flat_map(missed).collect()))
}

fn merges_and_steers(peer: Peer, forwarding: &'static str, more: &str) -> Result<()> {
    let tree = Tree::new(forwarding, 1, 4)?;
    let routers = tree.start(binary(), &format!("{more}\n{TABLE}"))?;
    let (PerLoss { naks, repairs }, missed) = carry(&tree, &routers, peer)?;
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

#[test]
fn the_source_hears_of_each_loss_once_and_with_a_cache_only_of_those_above_the_router() -> Result<()>
{
    merges_and_steers(Peer::GStreamer, "xdp", "")?;
    merges_and_steers(Peer::Librist, "kernel", "")?;
    merges_and_steers(Peer::GStreamer, "kernel", CACHE)?;
    merges_and_steers(Peer::Librist, "xdp", CACHE)
}

/// This negative control shows that the bench counts many NACKs where nothing merges them.
#[test]
fn through_a_bridge_each_loss_floods_the_source() -> Result<()> {
    let (PerLoss { naks, repairs }, _) = carry(&Tree::new("kernel", 1, 4)?, &[], Peer::GStreamer)?;
    assert!(naks > 4.0 && repairs > 4.0);
    Ok(())
}

#[test]
#[ignore = "takes four minutes"]
fn both_peers_in_every_mode_and_through_a_bridge() -> Result<()> {
    for peer in [Peer::GStreamer, Peer::Librist] {
        let (_, missed) = carry(&Tree::new("kernel", 1, 4)?, &[], peer)?;
        println!("the bridge has missed {}", missed.len());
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
