//! Where some traffic leaves, and why not elsewhere.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use router_common::counter::Reason;
use router_common::interface::{Outputs, Slot};
use router_common::layered::{GateKey, Obstacle, StreamKey};
use router_common::plan::{self, Way};
use router_common::tables::Settings;
use router_common::watch::Watch;
use serde::{Deserialize, Serialize};

use super::{Traffic, codec, thinning};
use crate::config::Forwarding;
use crate::daemon::Router;
use crate::dataplane::Snapshot;
use crate::terminal;

#[derive(Serialize, Deserialize)]
pub struct Explanation {
    #[serde(flatten)]
    traffic: Traffic,
    /// Those that arrived while it was watched.
    packets: u32,
    ttl: Option<u8>,
    longest_bytes: Option<u16>,
    /// What concerns the traffic as a whole.
    problems: Vec<Verdict>,
    interfaces: Vec<Interface>,
}

#[derive(Serialize, Deserialize)]
struct Verdict {
    /// A word for programs.
    cause: String,
    detail: String,
}

#[derive(Serialize, Deserialize)]
struct Interface {
    name: String,
    /// None where the kernel decides. Without packets, it says what would happen.
    leaves: Option<bool>,
    #[serde(flatten)]
    verdict: Verdict,
}

fn verdict(cause: &str, detail: impl Into<String>) -> Verdict {
    Verdict { cause: cause.into(), detail: detail.into() }
}

/// What is known about the traffic.
struct Case<'a> {
    router: &'a Router,
    traffic: Traffic,
    watch: Watch,
    settings: Snapshot,
    /// Where it arrives, or else where it should.
    arrival: Option<Slot>,
    /// The interface that the unicast route to the source leaves by.
    towards_source: Option<Slot>,
    /// The port that most of it goes to.
    port: u16,
    ttl: Option<u8>,
}

impl Explanation {
    /// `watch` has been started for `traffic` a while ago.
    pub async fn new(router: &Router, traffic: Traffic, watch: Watch) -> Result<Self> {
        let wanted = traffic.watch();
        ensure!(
            (watch.key, watch.port) == (wanted.key, wanted.port),
            "another `weir explain` ran at the same time; try again"
        );
        let settings = router.plane.maps.snapshot()?;
        let sides = plan::accepting(&settings, &wanted.key.source);
        let arrival = [Outputs(watch.arrivals.0 & sides.0), watch.arrivals, sides]
            .into_iter()
            .find_map(|it| it.iter().next());
        let count = |port: u16| watch.samples().filter(|it| it.port == port).count();
        let port = traffic
            .port
            .or(watch.samples().map(|it| it.port).max_by_key(|&it| count(it)))
            .unwrap_or(0);
        let ttl = watch.samples().filter(|it| it.port == port).map(|it| it.ttl as u8).min();
        let towards_source = router.towards(traffic.source).await?;
        let case = Case { router, traffic, watch, settings, arrival, towards_source, port, ttl };
        let interface = |(slot, interface): (Slot, &crate::config::Interface)| {
            let (leaves, verdict) = case.fate(slot);
            Interface { name: interface.name.clone(), leaves, verdict }
        };
        Ok(Self {
            traffic,
            packets: watch.packets,
            ttl,
            longest_bytes: (watch.packets > 0).then_some(watch.longest),
            problems: [case.silence(), case.refusal(), case.misreading()]
                .into_iter()
                .flatten()
                .collect(),
            interfaces: router.config.slots().map(interface).collect(),
        })
    }

    pub fn text(&self, watched: Duration) -> String {
        let Traffic { source, group, port } = self.traffic;
        let to = port
            .map_or(group.to_string(), |port| std::net::SocketAddr::new(group, port).to_string());
        let seen = self
            .ttl
            .zip(self.longest_bytes)
            .map(|(ttl, bytes)| format!(", with TTL {ttl} and up to {bytes} bytes"));
        let mut text = format!(
            "{source} > {to}: {} packets in {watched:?}{}\n",
            self.packets,
            seen.unwrap_or_default()
        );
        text.extend(
            self.problems.iter().map(|it| format!("problem: {}\n", terminal::harmless(&it.detail))),
        );
        let leaves = |it: &Interface| match it.leaves {
            Some(true) if self.packets == 0 => "would",
            Some(true) => "yes",
            Some(false) => "no",
            None => "?",
        };
        let rows = self
            .interfaces
            .iter()
            .map(|it| vec![it.name.clone(), leaves(it).into(), it.verdict.detail.clone()]);
        text + "\n" + &terminal::wrapped_table(&["INTERFACE", "LEAVES", "WHY"], rows)
    }
}

impl Case<'_> {
    fn name(&self, slot: Option<Slot>) -> &str {
        slot.and_then(|slot| self.router.config.name(slot)).unwrap_or("no interface")
    }

    fn is_routed_by_weir(&self) -> bool {
        self.router.plane.forwarding() != Forwarding::Kernel
    }

    fn stream(&self) -> StreamKey {
        StreamKey::new(self.traffic.source.into(), self.traffic.group.into(), self.port)
    }

    fn way(&self) -> Option<Way> {
        Way::of(&self.settings, &self.stream(), self.arrival?)
    }

    /// Why nothing arrives.
    fn silence(&self) -> Option<Verdict> {
        (self.watch.packets == 0).then_some(())?;
        let (upstream, towards) = (self.router.config.upstream(), self.name(self.towards_source));
        if self.is_routed_by_weir()
            && self.towards_source.is_some()
            && self.towards_source != upstream
        {
            return Some(verdict(
                "wrong_upstream",
                format!(
                    "nothing arrives. The route to the source leaves by {towards}, but joins are reported on {}; \
                 if the sender is running, move `upstream = true` to {towards}",
                    self.name(upstream)
                ),
            ));
        }
        Some(verdict(
            "silent",
            format!(
                "nothing arrives on {}; check that the sender runs and uses these addresses, that its TTL \
             reaches this router, and that the routers above forward the group",
                self.name(self.arrival.or(self.towards_source))
            ),
        ))
    }

    /// Why it is forwarded nowhere, whoever has joined.
    fn refusal(&self) -> Option<Verdict> {
        let is_bridged = self.router.plane.devices.get(&self.arrival?)?.bridge.is_some();
        let reason = plan::refusal(&self.stream().source, self.ttl?).filter(|_| !is_bridged);
        let reason = reason.or(self
            .way()?
            .refusal()
            .filter(|&it| it == Reason::ReversePath && self.is_routed_by_weir()))?;
        let (arrival, expected) = (
            self.name(self.arrival),
            plan::accepting(&self.settings, &self.stream().source).iter().next(),
        );
        Some(verdict(
            reason.name(),
            match reason {
                Reason::ReversePath => format!(
                    "it arrives on {arrival}, but is expected on {}; move `upstream = true` to {arrival}, \
                 or add a route to the source by {arrival}",
                    self.name(expected)
                ),
                _ => format!("it {}", reason.meaning().replacen("from a", "comes from a", 1)),
            },
        ))
    }

    /// Why it is not thinned as it should be.
    fn misreading(&self) -> Option<Verdict> {
        let stream = self.stream();
        let classifier =
            self.settings.rules(&stream.group)?.classifier(&stream.source, self.port)?;
        let flow = self.router.controller.status().layered.flows().get(&stream);
        if flow.is_some_and(|it| it.obstacle == Some(Obstacle::Bundles)) {
            return Some(verdict(
                Reason::Bundled.name(),
                format!("it is {}", Reason::Bundled.meaning()),
            ));
        }
        let payloads: Vec<_> =
            self.watch.samples().filter(|it| it.port == self.port).map(|it| it.payload).collect();
        let detail = match flow {
            Some(flow) if flow.codec.is_some() => None,
            Some(_) => codec::mismatch(classifier, &payloads).or_else(|| codec::doubt(classifier)),
            // A stream that is routed nowhere has not been read.
            None => codec::mismatch(classifier, &payloads),
        };
        detail.map(|detail| verdict("wrong_codec", detail))
    }

    fn fate(&self, slot: Slot) -> (Option<bool>, Verdict) {
        let no = |cause, detail: &str| (Some(false), verdict(cause, detail));
        let Some(device) = self.router.plane.devices.get(&slot) else {
            return no(
                "absent",
                "there is no such device, or weir could not attach to it; see the log",
            );
        };
        if !device.port.is_up {
            return no("down", "the interface is down, or has no carrier");
        }
        if Some(slot) == self.arrival {
            return no(
                "input",
                if self.watch.packets > 0 { "it arrives here" } else { "it is expected here" },
            );
        }
        if let Some(Verdict { cause, .. }) = self.refusal() {
            return no(&cause, "see the problem above");
        }
        let is_output = self.way().is_some_and(|way| way.outputs.contains(slot));
        if self.is_routed_by_weir() && !is_output {
            return no(Reason::NoMembers.name(), &self.lack_of_members(slot));
        }
        if u32::from(self.watch.longest) > device.mtu {
            let detail = format!(
                "packets of {} bytes exceed its MTU of {}; send smaller ones, or raise the MTU",
                self.watch.longest, device.mtu
            );
            return no(Reason::TooBig.name(), &detail);
        }
        if let Some(thinning) = self.thinning(slot) {
            return (Some(true), thinning);
        }
        if !self.is_routed_by_weir() {
            return (
                None,
                verdict("kernel", "the kernel decides; see `bridge mdb` or `ip mroute`"),
            );
        }
        (Some(true), self.reason_to_leave(slot))
    }

    fn members(&self, slot: Slot) -> Option<Vec<IpAddr>> {
        Some(
            self.router
                .controller
                .status()
                .memberships?
                .members(slot, self.traffic.group)?
                .hosts()
                .collect(),
        )
    }

    fn lack_of_members(&self, slot: Slot) -> String {
        match self.members(slot) {
            Some(_) => "its members have not asked for this source; see `weir show groups`".into(),
            None => "no member has joined the group here; start a receiver, or add this interface to a [[stream]]'s `outputs`".into(),
        }
    }

    fn reason_to_leave(&self, slot: Slot) -> Verdict {
        match self.members(slot).as_deref() {
            Some([first, rest @ ..]) if !rest.is_empty() => {
                verdict("member", format!("joined by {first} and {} more", rest.len()))
            }
            Some([only]) => verdict("member", format!("joined by {only}")),
            _ if self.router.config.is_static(slot, &self.stream()) => {
                verdict("static", "it is among the stream's `outputs`")
            }
            _ if self.router.config.upstream() == Some(slot) => {
                verdict("upstream", "all that comes from below goes upstream")
            }
            _ => verdict("member", "the group has been joined here"),
        }
    }

    fn thinning(&self, slot: Slot) -> Option<Verdict> {
        let (layered, policy) = (self.router.controller.status(), self.router.config.policy);
        let (cause, detail) =
            thinning::explain(layered, policy, GateKey::new(self.stream(), slot))?;
        Some(verdict(cause, detail))
    }
}
