//! Pragmatic General Multicast (PGM, RFC 3208) on a bench: a tree with a [`Wire`] on every link,
//! stock peers, and counts of what crossed the wires.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use router_protocols::repair::packet::{Body, Packet};

use crate::peers::{peer, python};
use crate::{Bench, Crossing, Process, Urgency, Weir, Wire, output, wait_until};

/// The group and port on which the sample config expects PGM.
pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 2, 2, 2), 5555);
/// The source's address.
pub const SOURCE: &str = "10.0.0.2";

/// The PGM bytes of a frame, in UDP or in IP.
pub fn bytes(frame: &[u8]) -> Option<&[u8]> {
    let header = 14 + 4 * usize::from(frame.get(14)? & 0x0f);
    match (frame.get(12..14)?, frame.get(23)?) {
        ([8, 0], 17) => frame.get(header + 8..),
        ([8, 0], 113) => frame.get(header..),
        _ => None,
    }
}

/// The type and the fields of a frame's PGM packet, if the frame holds one.
pub fn body(frame: &[u8]) -> Option<Body<'_>> {
    Packet::parse(bytes(frame)?).ok().map(|packet| packet.body)
}

/// A rule for [`Wire::lose`] that loses original data (ODATA) with the probability `data`, and
/// repairs (RDATA), NAKs and their confirmations (NCF) with the probability `recovery`.
pub fn losing(seed: u64, data: f64, recovery: f64) -> impl FnMut(&[u8]) -> bool + Send + use<> {
    let mut random = fastrand::Rng::with_seed(seed);
    move |frame| match body(frame) {
        Some(Body::Data { is_repair: false, .. }) => random.f64() < data,
        Some(Body::Data { .. } | Body::Nak(_) | Body::Ncf(_)) => random.f64() < recovery,
        _ => false,
    }
}

/// Counts of the PGM packets that have entered one wire.
#[derive(Debug, Default)]
pub struct Traffic {
    /// The sequence numbers of the original data (ODATA) that the wire has lost.
    pub lost: BTreeSet<u32>,
    /// How many sequence numbers all the NAKs have asked for.
    pub naks: usize,
    /// How many repairs (RDATA) have entered the wire.
    pub repairs: usize,
}

impl Traffic {
    /// Counts what `wire` has recorded.
    pub fn of(wire: &Wire) -> Self {
        let mut traffic = Self::default();
        for Crossing { frame, is_lost, .. } in wire.record() {
            match body(&frame) {
                Some(Body::Data { is_repair: true, .. }) => traffic.repairs += 1,
                Some(Body::Data { number, .. }) if is_lost => _ = traffic.lost.insert(number.0),
                Some(Body::Nak(list)) => traffic.naks += list.numbers.len(),
                _ => {}
            }
        }
        traffic
    }
}

/// The longest round trip that `wire` has really had `since` then: from a NAK's entering it to the
/// leaving of the NCF that echoes the NAK's timestamp.
pub fn longest_round_trip(wire: &Wire, since: Instant) -> Option<Duration> {
    let (mut asked, mut longest) = (BTreeMap::new(), None);
    for crossing in wire.record().iter().filter(|it| it.entered >= since) {
        let Some(Ok(packet)) = bytes(&crossing.frame).map(Packet::parse) else { continue };
        let Some(timing) = packet.options.timing else { continue };
        let stamp = (timing.id, timing.timestamp);
        match (packet.body, asked.get(&stamp), crossing.left) {
            (Body::Nak(_), None, _) => _ = asked.insert(stamp, crossing.entered),
            (Body::Ncf(_), Some(&asked), Some(left)) => longest = longest.max(Some(left - asked)),
            _ => {}
        }
    }
    longest
}

/// A source, a chain of routers and some leaves, with a [`Wire`] on every link.
///
/// ```text
/// source -trunk0- router0 [-trunk1- router1] -branchN- leafN
/// ```
pub struct Tree {
    /// The wire above each router.
    pub trunks: Vec<Wire>,
    /// The wire above each leaf.
    pub branches: Vec<Wire>,
    /// The namespaces of the source, the routers, the wires and the leaves.
    pub bench: Bench,
    forwarding: &'static str,
}

/// The repair traffic of a run, for each packet that was lost.
#[derive(Debug)]
pub struct PerLoss {
    /// The NAKs that reached the source, for each packet that was lost anywhere.
    pub naks: f64,
    /// The most repairs that any link got, for each loss that concerns it. A trunk is concerned by all, and
    /// a branch by those on it or above it.
    pub repairs: f64,
}

/// The third byte of the addresses on the trunk above a `router`.
fn trunk_net(router: usize) -> usize {
    100 * router.min(1) + router
}

impl Tree {
    /// Builds a chain of `routers`, with `leaves` below the last. For `forwarding = "kernel"` the
    /// routers are bridges without an address. In the other modes the routers do not forward
    /// unicast.
    pub fn new(forwarding: &'static str, routers: usize, leaves: usize) -> Result<Self> {
        Urgency::Timely.adopt()?;
        let (bench, is_bridged) = (Bench::new()?, forwarding == "kernel");
        let script = |line: String| bench.script("bench.sh", &line);
        let port = |net: usize, host: u8| {
            if is_bridged { String::new() } else { format!("=10.0.{net}.{host}/24") }
        };
        script(format!("link source:eth0={SOURCE}/16 trunk0:in"))?;
        for router in 0..routers {
            let net = trunk_net(router);
            if router > 0 {
                script(format!(
                    "link router{}:down0{} trunk{router}:in",
                    router - 1,
                    port(net, 2)
                ))?;
            }
            script(format!("link router{router}:up0{} trunk{router}:out", port(net, 1)))?;
        }
        for leaf in 0..leaves {
            script(format!(
                "link router{}:down{leaf}{} branch{leaf}:in",
                routers - 1,
                port(leaf + 1, 1)
            ))?;
            script(format!("link leaf{leaf}:eth0=10.0.{}.2/16 branch{leaf}:out", leaf + 1))?;
            if !is_bridged {
                bench.run(
                    &format!("leaf{leaf}"),
                    &format!("ip route add 10.0.0.0/24 via 10.0.{}.1", leaf + 1),
                )?;
            }
        }
        let wires = |name: &str, count| -> Result<Vec<_>> {
            (0..count).map(|it| Wire::new(&bench, &format!("{name}{it}"))).collect()
        };
        let (trunks, branches) = (wires("trunk", routers)?, wires("branch", leaves)?);
        let tree = Self { trunks, branches, bench, forwarding };
        for router in (0..routers).filter(|_| is_bridged) {
            let ports = tree.downstream(router).join(" ");
            tree.bench.script("bench.sh", &format!("bridge router{router} up0 {ports}"))?;
        }
        Ok(tree)
    }

    fn downstream(&self, router: usize) -> Vec<String> {
        let count = if router + 1 == self.trunks.len() { self.branches.len() } else { 1 };
        (0..count).map(|index| format!("down{index}")).collect()
    }

    /// Has the routers forward unicast between the source and the leaves, as bridges do.
    pub fn forward_unicast(&self) -> Result<()> {
        let mut above = "source".to_owned();
        for router in (0..self.trunks.len()).filter(|_| self.forwarding != "kernel") {
            let (node, trunk) = (format!("router{router}"), trunk_net(router));
            self.bench.run(&node, "sysctl net.ipv4.ip_forward=1")?;
            self.bench.run(&node, &format!("ip route replace default via 10.0.{trunk}.2"))?;
            for net in 1..=self.branches.len() {
                self.bench
                    .run(&above, &format!("ip route add 10.0.{net}.0/24 via 10.0.{trunk}.1"))?;
            }
            above = node;
        }
        Ok(())
    }

    /// Adds a further host beside a leaf's own, which is number 0, and returns the name of its node.
    pub fn add_host(&self, leaf: usize, number: u8) -> Result<String> {
        let (node, net) = (format!("leaf{leaf}_{number}"), leaf + 1);
        self.bench.script("bench.sh", &format!("node {node}"))?;
        let namespace = self.bench.name_of(&node);
        self.bench.run(
            &format!("leaf{leaf}"),
            &format!("ip link add beside link eth0 netns {namespace} type macvlan mode bridge"),
        )?;
        let way = if self.forwarding == "kernel" {
            "dev eth0".into()
        } else {
            format!("via 10.0.{net}.1")
        };
        for line in [
            "ip link set beside name eth0 up".into(),
            format!("ip address add 10.0.{net}.{}/24 dev eth0", 2 + number),
            format!("ip route add default {way}"),
        ] {
            self.bench.run(&node, &line)?;
        }
        Ok(node)
    }

    /// The address of the host on a leaf.
    pub fn leaf_address(leaf: usize) -> String {
        format!("10.0.{}.2", leaf + 1)
    }

    /// Where a leaf's receivers send their feedback, once an SPM has told them.
    pub fn path(&self, leaf: usize) -> SocketAddrV4 {
        let [net, host] = if self.forwarding == "kernel" { [0, 2] } else { [leaf as u8 + 1, 1] };
        SocketAddrV4::new(Ipv4Addr::new(10, 0, net, host), GROUP.port())
    }

    /// Starts every router, with `more` in its config.
    pub fn start(&self, weir: &Path, more: &str) -> Result<Vec<Weir<'_>>> {
        let start = |router| {
            let below: String = self
                .downstream(router)
                .iter()
                .map(|name| format!(", {{ name = {name:?} }}"))
                .collect();
            let config = format!(
                r#"forwarding = {:?}
                interface = [{{ name = "up0", upstream = true }}{below}]
                {more}
                [[reliable]]
                group = "{ip}"
                port = {}
                [[reliable]]
                group = "{ip}""#,
                self.forwarding,
                GROUP.port(),
                ip = GROUP.ip(),
            );
            Weir::start(&self.bench, &format!("router{router}"), weir, &config)
        };
        (0..self.trunks.len()).map(start).collect()
    }

    /// Waits until `members` sockets have joined on each of the first `leaves`, and until the
    /// routers know of the joins.
    pub fn wait_for_joins(
        &self,
        routers: &[Weir<'_>],
        leaves: usize,
        members: usize,
    ) -> Result<()> {
        let nodes: Vec<_> = (0..leaves).map(|leaf| format!("leaf{leaf}")).collect();
        self.wait_for_members(*GROUP.ip(), routers, &nodes, members)
    }

    /// The same for any `group`, and for `nodes` on the first branches.
    pub fn wait_for_members(
        &self,
        group: Ipv4Addr,
        routers: &[Weir<'_>],
        nodes: &[String],
        members: usize,
    ) -> Result<()> {
        let (group, users) = (
            group.to_string(),
            if members > 1 { format!(" users {members}") } else { String::new() },
        );
        for node in nodes {
            wait_until("the receivers to join", || {
                Ok(self.bench.run(node, "ip maddress show")?.contains(&format!("{group}{users}")))
            })?;
        }
        for (index, router) in routers.iter().enumerate().filter(|_| self.forwarding != "kernel") {
            for name in self.downstream(index).iter().take(nodes.len()) {
                wait_until("the joins", || router.has_members(name, &group))?;
            }
        }
        Ok(())
    }

    /// Starts stock ZeroMQ on `node`. `transport` is "epgm" or "pgm", and `words` are the further
    /// arguments of `zeromq.py`.
    pub fn zeromq(
        &self,
        node: &str,
        address: &str,
        transport: &str,
        words: &str,
    ) -> Result<Process> {
        let mut command = python(&self.bench, node, "zeromq.py");
        command.arg(format!("{transport}://{address};{GROUP}"));
        Process::start(command.args(words.split(' ')))
    }

    /// Has ZeroMQ send `messages` to four receivers on each leaf, and waits until every receiver
    /// has every message. `meanwhile` runs once the sender has started.
    pub fn carry_zeromq(
        &self,
        routers: &mut [Weir<'_>],
        transport: &str,
        messages: usize,
        meanwhile: impl FnOnce(&mut [Weir<'_>]) -> Result<()>,
    ) -> Result<()> {
        let receive = |leaf: usize| {
            self.zeromq(
                &format!("leaf{leaf}"),
                &Self::leaf_address(leaf),
                transport,
                &format!("recv {messages} 4"),
            )
        };
        let receivers = (0..self.branches.len()).map(receive).collect::<Result<Vec<_>>>()?;
        self.wait_for_joins(routers, receivers.len(), 4)?;
        let _sender = self.zeromq("source", SOURCE, transport, &format!("send {messages}"))?;
        meanwhile(routers)?;
        receivers.into_iter().try_for_each(|mut receiver| receiver.finish().map(drop))
    }

    /// The NAKs and the repairs that the losses so far have cost.
    pub fn ratios(&self) -> PerLoss {
        self.per_loss(Traffic::of)
    }

    /// The same for any protocol, of which `count` reads what has entered a wire.
    pub fn per_loss(&self, count: impl Fn(&Wire) -> Traffic) -> PerLoss {
        let above: BTreeSet<u32> = self.trunks.iter().flat_map(|wire| count(wire).lost).collect();
        let branches: Vec<_> = self.branches.iter().map(&count).collect();
        let anywhere: BTreeSet<_> =
            above.iter().chain(branches.iter().flat_map(|it| &it.lost)).collect();
        let repairs =
            |branch: &Traffic| branch.repairs as f64 / above.union(&branch.lost).count() as f64;
        let trunk = count(&self.trunks[0]);
        PerLoss {
            naks: trunk.naks as f64 / anywhere.len() as f64,
            repairs: branches
                .iter()
                .map(repairs)
                .fold(trunk.repairs as f64 / anywhere.len() as f64, f64::max),
        }
    }

    /// A tree of one router and four leaves, with a round trip of 80 ms to the source. It loses 2%
    /// of the packets above the router, and 2% more on one branch.
    pub fn with_shared_loss(forwarding: &'static str) -> Result<Self> {
        let tree = Self::new(forwarding, 1, 4)?;
        tree.trunks[0].set_rtt(Duration::from_millis(80));
        tree.trunks[0].lose(losing(1, 0.02, 0.02));
        tree.branches[0].lose(losing(2, 0.02, 0.02));
        Ok(tree)
    }

    /// A command that runs OpenPGM's library on `node`; the words are those of `openpgm.c`.
    pub fn openpgm(&self, node: &str, address: &str, words: &str) -> Result<Command> {
        let program = self.bench.file("openpgm");
        if !program.exists() {
            let flags =
                output(Command::new("pkg-config").args(["--cflags", "--libs", "openpgm-5.3"]))?;
            output(
                Command::new("cc")
                    .arg(peer("openpgm.c"))
                    .arg("-o")
                    .arg(&program)
                    .args(flags.split_whitespace()),
            )?;
        }
        let mut command = self.bench.command(node, program);
        command
            .arg(format!("{address};{}", GROUP.ip()))
            .arg(GROUP.port().to_string())
            .args(words.split(' '));
        Ok(command)
    }
}
