//! Stock PGM through weir: NAKs are merged, and repairs go only where they are wanted.

use std::time::Duration;

use anyhow::Result;
use router_common::repair::{Sequence, Tsi};
use router_protocols::repair::packet::{self, Body, NakList, Packet};
use rustix::process::Signal;
use testbed::pgm::{self, GROUP, PerLoss, Traffic, Tree, losing};
use testbed::{Weir, wait_for, wait_until};

use crate::support::binary;

fn total(weir: &Weir<'_>, field: &str) -> Result<u64> {
    let sessions = weir.show("repair")?;
    let outputs = sessions.iter().filter_map(|session| session["outputs"].as_array()).flatten();
    Ok(outputs.filter_map(|output| output[field].as_u64()).sum())
}

fn merges_and_steers(forwarding: &'static str) -> Result<()> {
    let tree = Tree::with_shared_loss(forwarding)?;
    let mut routers = tree.start(binary(), "")?;
    tree.carry_zeromq(&mut routers, "epgm", 4000, |_| Ok(()))?;
    let PerLoss { naks, repairs } = tree.ratios();
    println!(
        "{naks:.2} NAKs and {repairs:.2} repairs for each loss\n{}",
        routers[0].ask("show repair")?
    );
    assert!((1.0..=1.2).contains(&naks) && (1.0..=1.2).contains(&repairs));

    let outputs = &routers[0].show("repair")?[0]["outputs"];
    let [lossy, clean] = [0, 1].map(|index| outputs[index]["losses"].as_u64().unwrap_or(0));
    assert!(lossy * 2 > clean * 3, "the lossy branch stands out: {outputs}");
    assert!(
        outputs[1]["repairs_spared"].as_u64() > Some(20)
            && total(&routers[0], "naks_merged")? > 100
    );
    assert!(routers[0].show("rtt")?[0]["source_rtt_ms"].as_f64() > Some(79.0));
    assert!(routers[0].ask("show maps")?.contains("SESSIONS"));
    Ok(())
}

#[test]
fn under_xdp_the_source_hears_of_each_loss_once() -> Result<()> {
    merges_and_steers("xdp")
}

#[test]
fn on_a_bridge_without_an_address_the_source_hears_of_each_loss_once() -> Result<()> {
    merges_and_steers("kernel")
}

/// This negative control shows that the bench counts many NAKs and repairs where nothing merges them.
#[test]
fn without_weir_each_loss_floods_the_source() -> Result<()> {
    let tree = Tree::with_shared_loss("kernel")?;
    tree.carry_zeromq(&mut [], "epgm", 4000, |_| Ok(()))?;
    let PerLoss { naks, repairs } = tree.ratios();
    println!("{naks:.2} NAKs and {repairs:.2} repairs for each loss");
    assert!(naks > 4.0 && repairs > 4.0);
    Ok(())
}

/// Carries ZeroMQ through two routers in a row, with a tenth of all NAKs, confirmations and repairs
/// lost on every link. With `kills`, the controllers are killed along the way.
fn survives(forwarding: &'static str, transport: &str, kills: bool) -> Result<()> {
    let tree = Tree::new(forwarding, 2, 2)?;
    for (seed, wire) in (1..).zip(tree.trunks.iter().chain(&tree.branches)) {
        wire.lose(losing(seed, 0.02, 0.1));
    }
    tree.trunks.iter().for_each(|wire| wire.set_rtt(Duration::from_millis(40)));
    let mut routers = tree.start(binary(), "")?;
    tree.carry_zeromq(&mut routers, transport, 1500, |routers| {
        wait_until("some repairs", || Ok(total(&routers[1], "repairs_sent")? > 30))?;
        routers.iter_mut().filter(|_| kills).try_for_each(|it| it.stop(Signal::KILL).map(drop))
    })?;
    if !kills {
        assert!(routers[1].show("repair")?[0]["upstream_retries"].as_u64() > Some(0));
    }
    Ok(())
}

#[test]
fn delivery_is_complete_though_recovery_is_lossy_too() -> Result<()> {
    survives("xdp", "epgm", false)?;
    survives("kernel", "epgm", false)
}

#[test]
fn delivery_is_complete_though_the_controllers_are_killed() -> Result<()> {
    survives("xdp", "epgm", true)?;
    survives("kernel", "epgm", true)
}

#[test]
fn pgm_right_in_ip_is_assisted_too() -> Result<()> {
    survives("tc", "pgm", false)
}

#[test]
fn a_router_that_starts_in_mid_session_asks_for_the_path_and_takes_over() -> Result<()> {
    let tree = Tree::with_shared_loss("xdp")?;
    let mut routers = tree.start(binary(), "")?;
    tree.carry_zeromq(&mut routers, "epgm", 2500, |routers| {
        wait_until("some repairs", || Ok(total(&routers[0], "repairs_sent")? > 10))?;
        routers[0].ask("detach")?;
        routers[0].run()
    })?;
    assert!(total(&routers[0], "naks_merged")? > 10);
    Ok(())
}

#[test]
fn with_a_cache_losses_below_the_router_never_reach_the_source() -> Result<()> {
    for forwarding in ["xdp", "kernel"] {
        let tree = Tree::new(forwarding, 1, 2)?;
        tree.branches[0].lose(losing(1, 0.05, 0.05));
        let mut routers = tree.start(binary(), r#"repair = { cache = "8mb" }"#)?;
        tree.carry_zeromq(&mut routers, "epgm", 1000, |_| Ok(()))?;
        assert!(total(&routers[0], "repairs_from_cache")? > 25);
        assert_eq!(
            (Traffic::of(&tree.trunks[0]).naks, Traffic::of(&tree.branches[1]).repairs),
            (0, 0)
        );
    }
    Ok(())
}

/// Returns the session and the number of the newest data packet that has crossed the trunk.
fn lead(tree: &Tree) -> Option<(Tsi, Sequence)> {
    tree.trunks[0].record().iter().rev().find_map(|crossing| {
        match Packet::parse(pgm::bytes(&crossing.frame)?) {
            Ok(Packet { tsi, body: Body::Data { is_repair: false, number, .. }, .. }) => {
                Some((tsi, number))
            }
            _ => None,
        }
    })
}

#[test]
fn a_flood_of_naks_starves_no_other_branch_and_takes_no_memory() -> Result<()> {
    let tree = Tree::new("xdp", 1, 2)?;
    tree.trunks[0].set_rtt(Duration::from_millis(20));
    tree.branches[0].lose(losing(1, 0.05, 0.0));
    let mut routers = tree.start(binary(), "")?;
    let (flooder, start) = (tree.bench.sender("leaf1", 1)?, std::time::Instant::now());
    tree.carry_zeromq(&mut routers, "epgm", 3000, |routers| {
        let before = routers[0].memory()?;
        let (tsi, _) =
            wait_for("some data", || Ok(lead(&tree).filter(|(_, number)| number.0 > 300)))?;
        let mut random = fastrand::Rng::with_seed(1);
        for count in 0..6000 {
            // Every other NAK is far outside the window.
            let most = if count % 2 == 0 { 300 + count / 6 } else { u32::MAX };
            let numbers = (0..63).map(|_| Sequence(random.u32(..most))).collect();
            let body = Body::Nak(NakList {
                numbers,
                source: pgm::SOURCE.parse()?,
                group: (*GROUP.ip()).into(),
            });
            let nak = Packet { tsi, port: GROUP.port(), body, options: packet::Options::default() };
            flooder.send_to(&nak.encode(), ("10.0.2.1", GROUP.port()))?;
            std::thread::sleep(Duration::from_micros(400));
        }
        assert!(routers[0].memory()? < before + (2 << 20));
        Ok(())
    })?;
    let outputs = &routers[0].show("repair")?[0]["outputs"];
    let [honest, flooding] =
        [0, 1].map(|index| move |field: &str| outputs[index][field].as_u64().unwrap_or(0));
    assert!(honest("naks_refused") == 0 && honest("repairs_sent") > 100, "{outputs}");
    let credit = 1000 + 3000 / 2 + 200 * start.elapsed().as_secs();
    assert!(flooding("naks_refused") > 300_000 && flooding("naks_forwarded") < credit, "{outputs}");
    Ok(())
}
