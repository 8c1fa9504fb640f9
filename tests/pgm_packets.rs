//! PGM packets that are made by hand, through weir and through a bridge: sources that are started anew, and
//! feedback that shares a driver's batch with multicast.

use std::net::{SocketAddrV4, UdpSocket};
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use router_common::repair::{Sequence, Tsi};
use router_protocols::repair::packet::{Body, NakList, Options, Packet};
use rustix::process::Signal;
use testbed::pgm::{self, GROUP, SOURCE, Tree};
use testbed::{Wire, wait_for, wait_until};

use crate::control::Outcomes;

const CACHE: &str = r#"repair = { cache = "8mb" }"#;

/// One PGM session, with a source and a receiver that send what they are told to.
struct Session<'a> {
    tree: &'a Tree,
    tsi: Tsi,
    source: UdpSocket,
    receiver: UdpSocket,
}

/// One run of a source.
#[derive(Clone)]
struct Run {
    numbers: Range<u32>,
    /// What each packet holds.
    data: &'static [u8],
    /// Whether an SPM goes ahead.
    is_announced: bool,
    /// The packets that are lost above the router.
    lost: Range<u32>,
}

fn run(numbers: Range<u32>, data: &'static [u8]) -> Run {
    Run { numbers, data, is_announced: true, lost: 0..0 }
}

/// The first result of `pick` for the packets that have entered `wire` in the session `tsi`.
fn seen<T>(wire: &Wire, tsi: Tsi, pick: impl Fn(Body<'_>) -> Option<T>) -> Option<T> {
    wire.record().iter().find_map(|crossing| {
        let packet = Packet::parse(pgm::bytes(&crossing.frame)?).ok()?;
        pick((packet.tsi == tsi).then_some(packet.body)?)
    })
}

impl<'a> Session<'a> {
    fn new(tree: &'a Tree, port: u16) -> Result<Self> {
        Ok(Self {
            tree,
            tsi: Tsi { id: *b"source", port },
            source: tree.bench.sender("source", 8)?,
            receiver: tree.bench.sender("leaf0", 8)?,
        })
    }

    fn send(&self, socket: &UdpSocket, to: SocketAddrV4, body: Body<'_>) -> Result<()> {
        let packet =
            Packet { tsi: self.tsi, port: GROUP.port(), body, options: Options::default() };
        Ok(socket.send_to(&packet.encode(), to).map(drop)?)
    }

    fn send_spm(&self, number: u32, trail: u32, next: u32) -> Result<()> {
        let (number, trail, lead) = (Sequence(number), Sequence(trail), Sequence(next).plus(-1));
        self.send(&self.source, GROUP, Body::Spm { number, trail, lead, path: SOURCE.parse()? })
    }

    fn send_data(&self, run: &Run, number: u32, is_repair: bool) -> Result<()> {
        let (number, trail) = (Sequence(number), Sequence(run.numbers.start));
        self.send(&self.source, GROUP, Body::Data { is_repair, number, trail, payload: run.data })
    }

    /// Sends a run, and waits until it has crossed the router.
    fn play(&self, run: &Run) -> Result<()> {
        let Range { start, end } = run.numbers;
        if run.is_announced {
            self.send_spm(0, start, start)?;
        }
        for number in run.numbers.clone().filter(|it| !run.lost.contains(it)) {
            self.send_data(run, number, false)?;
        }
        if run.lost.end == end {
            self.send_spm(1, start, end)?;
        }
        // A POLL changes nothing in the router.
        self.send(&self.source, GROUP, Body::Poll(run.data))?;
        let is_end = |body: Body<'_>| (body == Body::Poll(run.data)).then_some(());
        wait_for("the run to cross", || Ok(seen(&self.tree.branches[0], self.tsi, is_end)))
    }

    fn send_nak(&self, number: u32) -> Result<()> {
        let path = self.tree.path(0);
        let list = NakList {
            numbers: vec![Sequence(number)],
            source: (*path.ip()).into(),
            group: (*GROUP.ip()).into(),
        };
        self.send(&self.receiver, path, Body::Nak(list))
    }

    /// Asks once for a packet of the source's present `run`, and returns what the repair holds.
    fn repair(&self, run: &Run, wanted: u32) -> Result<String> {
        self.send_nak(wanted)?;
        wait_for("the repair", || {
            if seen(&self.tree.trunks[0], self.tsi, |it| matches!(it, Body::Nak(_)).then_some(()))
                .is_some()
            {
                self.send_data(run, wanted, true)?;
            }
            Ok(seen(&self.tree.branches[0], self.tsi, |body| match body {
                Body::Data { is_repair: true, payload, .. } => {
                    Some(String::from_utf8_lossy(payload).into())
                }
                _ => None,
            }))
        })
    }
}

fn repairs_after_restarts(more: &str) -> Result<()> {
    let new = || run(0..10, b"new");
    let cases = [
        (0..10, new(), 5),
        (100_000..100_010, new(), 5),
        (0..10, Run { lost: 5..6, ..new() }, 5),
        (0..10, Run { is_announced: false, lost: 5..6, ..new() }, 5),
        (0..10, Run { is_announced: false, lost: 0..10, ..new() }, 5),
        (1000..1010, Run { is_announced: false, ..new() }, 5),
        (0..10, Run { is_announced: false, ..run(0x9000_0000..0x9000_000a, b"new") }, 0x9000_0005),
        (0..10, run(100_000..100_010, b"new"), 100_005),
    ];
    let outcomes = Outcomes::of(1, more, |tree, routers| {
        let _member = tree.bench.member("leaf0", GROUP, None)?;
        tree.wait_for_joins(routers, 1, 1)?;
        let repair = |(port, (old, new, wanted)): (u16, &(Range<u32>, Run, u32))| {
            let session = Session::new(tree, port)?;
            session.play(&run(old.clone(), b"old"))?;
            session.send_spm(7, old.start, old.end)?;
            session.play(new)?;
            session.repair(new, *wanted)
        };
        (1..).zip(&cases).map(repair).collect::<Result<Vec<_>>>()
    })?;
    outcomes.assert_all(&vec!["new".into(); cases.len()]);
    Ok(())
}

#[test]
fn a_source_that_is_started_anew_is_asked_for_its_new_numbers() -> Result<()> {
    repairs_after_restarts("")
}

#[test]
fn the_cache_never_answers_with_what_a_source_sent_before_it_was_started_anew() -> Result<()> {
    repairs_after_restarts(CACHE)
}

/// A group that the leaf sends to, and so that leaves the router by the same interface as its feedback.
const UPWARD: SocketAddrV4 = SocketAddrV4::new(std::net::Ipv4Addr::new(239, 9, 9, 9), 9);

/// Has five rounds of `feedback` and multicast reach the router in one batch. Returns how many of each have
/// left it with the right Ethernet addresses.
fn batch(
    session: &Session<'_>,
    is_feedback_first: bool,
    feedback: impl Fn() -> Result<()>,
) -> Result<[usize; 2]> {
    let Tree { bench, trunks, .. } = session.tree;
    let (before, shape) = (trunks[0].record().len(), |words: &str| {
        bench.run("branch0", &format!("tc qdisc replace dev in root tbf {words} limit 100000"))
    });
    let multicast = |size| Ok(session.receiver.send_to(&vec![0; size], UPWARD).map(drop)?);
    shape("rate 8bit burst 1060")?;
    // This empties the bucket, so that the others wait.
    multicast(1000)?;
    for turn in 0..10 {
        if (turn % 2 == 0) == is_feedback_first { feedback() } else { multicast(100) }?;
    }
    wait_until("the frames to wait", || {
        let qdiscs: serde_json::Value =
            serde_json::from_str(&bench.run("branch0", "tc -j -s qdisc show dev in")?)?;
        Ok(qdiscs[0]["qlen"].as_u64() >= Some(10))
    })?;
    shape("rate 1gbit burst 100000")?;
    let upward = || {
        trunks[0]
            .record()
            .split_off(before)
            .into_iter()
            .filter(|it| !it.is_outward)
            .map(|it| it.frame)
    };
    wait_until("the batch to cross", || {
        let marker = before.to_be_bytes();
        session.receiver.send_to(&marker, UPWARD)?;
        Ok(upward().any(|frame| frame.get(42..) == Some(&marker)))
    })?;
    let mac = upward().find(|frame| frame.len() == 1042).unwrap_or_default();
    let is_feedback =
        |frame: &Vec<u8>| matches!(pgm::body(frame), Some(Body::Nak(_) | Body::Ack { .. }));
    let is_multicast = |frame: &Vec<u8>| frame.len() == 142 && frame.get(..12) == mac.get(..12);
    Ok([upward().filter(is_feedback).count(), upward().filter(is_multicast).count()])
}

#[test]
fn relayed_feedback_and_multicast_in_one_batch_both_arrive() -> Result<()> {
    let outcomes = Outcomes::of(1, "", |tree, routers| {
        let (session, _member) = (Session::new(tree, 1)?, tree.bench.member("leaf0", GROUP, None)?);
        tree.wait_for_joins(routers, 1, 1)?;
        session.play(&run(0..10, b"data"))?;
        let ack = || {
            session.send(
                &session.receiver,
                tree.path(0),
                Body::Ack { newest: Sequence(9), received: 1 },
            )
        };
        // The leaf has to know its neighbour's address before frames are held.
        ack()?;
        let is_ack = |body: Body<'_>| matches!(body, Body::Ack { .. }).then_some(());
        wait_for("an ACK", || Ok(seen(&tree.trunks[0], session.tsi, is_ack)))?;
        let alive = [batch(&session, true, ack)?, batch(&session, false, ack)?];
        routers.iter_mut().try_for_each(|it| it.stop(Signal::KILL).map(drop))?;
        // After this long, the data plane takes its controller for dead.
        std::thread::sleep(Duration::from_millis(300));
        let nak = || session.send_nak(5);
        Ok([alive, [batch(&session, true, nak)?, batch(&session, false, nak)?]])
    })?;
    outcomes.assert_all(&[[[5, 5]; 2]; 2]);
    Ok(())
}
