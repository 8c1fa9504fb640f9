//! Finding out which links some flows reach, whether or not anybody listens there.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::Result;
use router_protocols::frame::{self, Payload, Received};
use router_protocols::membership::{Change, Message, wire};
use socket2::{SockRef, Socket};
use testbed::{Bench, wait_until};

pub const PORT: u16 = 4000;
/// How many more packets each flow sends after all flows have reached what they should.
const FURTHER_ROUNDS: u32 = 15;

/// A flow, and the nodes that it has to reach: its node, source, group and TTL, and those nodes' names.
pub type Flow<'a> = (&'a str, &'a str, &'a str, u32, &'a str);

/// The frames that cross the `eth0` of one node.
pub struct Listener(Socket);

impl Listener {
    pub fn on(bench: &Bench, node: &str) -> Result<Self> {
        let tap = bench.tap(node, "eth0")?;
        tap.set_nonblocking(true)?;
        Ok(Self(tap))
    }

    /// The frames since the last call.
    pub fn frames(&self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2048];
        std::iter::from_fn(|| (&self.0).read(&mut buffer).ok().map(|size| buffer[..size].to_vec()))
            .collect()
    }

    /// The payloads of the datagrams to [`PORT`] since the last call.
    pub fn payloads(&self) -> Vec<Vec<u8>> {
        let payload = |frame: Vec<u8>| match frame::parse(&frame)?.payload {
            Payload::Udp(PORT, payload) => Some(payload.to_vec()),
            _ => None,
        };
        self.frames().into_iter().filter_map(payload).collect()
    }

    /// The IGMP and MLD messages since the last call, each with its type on the wire.
    pub fn messages(&self) -> Vec<(u8, Message)> {
        let message = |frame: Vec<u8>| match frame::parse(&frame)? {
            Received { from, payload: Payload::Membership(bytes), .. } => {
                Some((bytes[0], wire::parse(bytes, from.is_ipv6()).ok()?))
            }
            _ => None,
        };
        self.frames().into_iter().filter_map(message).collect()
    }

    /// The joins since the last call, each as "GROUP" or as "SOURCE > GROUP".
    pub fn joins(&self) -> BTreeSet<String> {
        let mut joins = BTreeSet::new();
        for (_, message) in self.messages() {
            match message {
                Message::LegacyJoin(group) => _ = joins.insert(group.to_string()),
                Message::Report(records) => records.iter().for_each(|it| match it.change {
                    Change::IsExclude | Change::ToExclude => _ = joins.insert(it.group.to_string()),
                    Change::Block => {}
                    _ => joins
                        .extend(it.sources.iter().map(|source| format!("{source} > {}", it.group))),
                }),
                _ => {}
            }
        }
        joins
    }
}

/// A socket on `node` that sends from `source` with this `ttl`. The node is given that address if it lacks it.
pub fn sender(bench: &Bench, node: &str, source: &str, ttl: u32) -> Result<UdpSocket> {
    let bind = || bench.enter(node, || Ok(UdpSocket::bind((source, 0))?));
    let socket = bind().or_else(|_| {
        bench.run(node, &format!("ip address add {source} dev eth0")).and_then(|_| bind())
    })?;
    if source.contains(':') {
        SockRef::from(&socket).set_multicast_hops_v6(ttl)?;
    } else {
        socket.set_multicast_ttl_v4(ttl)?;
    }
    Ok(socket)
}

/// Has `node` join each of `groups`, which are separated by spaces, for as long as the result is kept.
pub fn join(bench: &Bench, node: &str, groups: &str) -> Result<Vec<UdpSocket>> {
    let join = |group: &str| {
        let group: IpAddr = group.parse()?;
        let socket = UdpSocket::bind((frame::unspecified(group), 0))?;
        match group {
            IpAddr::V4(group) => socket.join_multicast_v4(&group, &[0; 4].into())?,
            IpAddr::V6(group) => socket.join_multicast_v6(&group, 0)?,
        }
        Ok(socket)
    };
    bench.enter(node, || groups.split(' ').map(join).collect())
}

/// Sends `flows`, and asserts that each reaches exactly those of `nodes` that it names.
pub fn assert_reach(bench: &Bench, nodes: &[&str], flows: &[Flow<'_>]) -> Result<()> {
    let listeners =
        nodes.iter().map(|node| Listener::on(bench, node)).collect::<Result<Vec<_>>>()?;
    let senders = flows.iter().map(|&(node, source, _, ttl, _)| sender(bench, node, source, ttl));
    let senders = senders.collect::<Result<Vec<_>>>()?;
    let describe = |index: usize, node: &str| {
        let (_, source, group, ttl, _) = flows[index];
        format!("{source} > {group} with TTL {ttl} at {node}")
    };
    let expected = flows
        .iter()
        .enumerate()
        .flat_map(|(index, flow)| flow.4.split_whitespace().map(move |node| describe(index, node)));
    let (expected, mut seen, mut rounds) = (expected.collect::<BTreeSet<_>>(), BTreeSet::new(), 0);
    let waited = wait_until("the flows to arrive", || {
        for (index, sender) in senders.iter().enumerate() {
            sender.send_to(&[index as u8], SocketAddr::new(flows[index].2.parse()?, PORT))?;
        }
        for (&node, listener) in nodes.iter().zip(&listeners) {
            let indexes = listener.payloads().into_iter().map(|payload| usize::from(payload[0]));
            seen.extend(
                indexes.filter(|&index| flows[index].0 != node).map(|index| describe(index, node)),
            );
        }
        rounds += u32::from(seen.is_superset(&expected));
        Ok(rounds > FURTHER_ROUNDS)
    });
    assert_eq!(seen, expected);
    waited
}
