//! Where some traffic leaves, and why not elsewhere.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use router_common::layered::{GateKey, Obstacle, StreamKey};
use router_common::maps::{ForwardingDecision, Outputs, Reason, Settings, Slot, Watch};
use router_common::pipeline::forwarding;
use router_common::repair::Protocol;
use router_protocols::channel::Standing;
use router_protocols::membership::is_source_specific;

use super::{codec, thinning};
use crate::config::Forwarding;
use crate::control::Traffic;
use crate::control::explanation::{Diagnosis, Explanation, InterfaceDiagnosis};
use crate::dataplane::Snapshot;
use crate::show::overload;
use crate::status::RouterStatus;

/// Everything that is known about the traffic that is being explained.
struct Case<'a> {
    status: RouterStatus<'a>,
    traffic: Traffic,
    watch: Watch,
    settings: Snapshot,
    /// The interface by which the traffic arrives or, if none has arrived, by which it should.
    arrival: Option<Slot>,
    /// The interface that the unicast route to the source leaves by.
    towards_source: Option<Slot>,
    /// The UDP port that the user has named, or else the port that most of the traffic goes to.
    port: u16,
    ttl: Option<u8>,
}

/// Explains what has become of `traffic`.
///
/// `watch` is what the data plane has recorded of it, and `towards_source` is the interface by which
/// the unicast route to its source leaves.
pub fn explain(
    status: RouterStatus<'_>,
    traffic: Traffic,
    watch: Watch,
    towards_source: Option<Slot>,
) -> Result<Explanation> {
    let wanted = traffic.watch();
    ensure!(
        (watch.key, watch.port) == (wanted.key, wanted.port),
        "another `weir explain` ran at the same time; try again"
    );
    let settings = status.maps.snapshot()?;
    let sides = forwarding::accepting(&settings, &wanted.key.source);
    let arrival = [Outputs(watch.arrivals.0 & sides.0), watch.arrivals, sides]
        .into_iter()
        .find_map(|it| it.iter().next());
    let count = |port: u16| watch.samples().filter(|it| it.port == port).count();
    let port =
        traffic.port.or(watch.samples().map(|it| it.port).max_by_key(|&it| count(it))).unwrap_or(0);
    let ttl = watch.samples().filter(|it| it.port == port).map(|it| it.ttl as u8).min();
    let case = Case { status, traffic, watch, settings, arrival, towards_source, port, ttl };
    Ok(Explanation {
        traffic,
        packets: watch.packets,
        ttl,
        longest_bytes: (watch.packets > 0).then_some(watch.longest),
        problems: [case.silence(), case.refusal(), case.misreading()]
            .into_iter()
            .flatten()
            .collect(),
        interfaces: status
            .config
            .slots()
            .map(|(slot, it)| case.at_interface(slot, &it.name))
            .collect(),
    })
}

impl Case<'_> {
    fn name(&self, slot: Option<Slot>) -> &str {
        slot.and_then(|slot| self.status.config.name(slot)).unwrap_or("no interface")
    }

    fn is_routed_by_weir(&self) -> bool {
        self.status.forwarding != Forwarding::Kernel
    }

    fn stream(&self) -> StreamKey {
        StreamKey::new(self.traffic.source.into(), self.traffic.group.into(), self.port)
    }

    fn forwarding_decision(&self) -> Option<ForwardingDecision> {
        ForwardingDecision::of(&self.settings, &self.stream(), self.arrival?)
    }

    /// Whether the group may enter by the interface on which it arrives.
    fn may_enter(&self) -> bool {
        self.arrival
            .is_none_or(|it| self.status.config.crossings[&it].inward.allows(self.traffic.group))
    }

    /// Why nothing arrives, if nothing does.
    fn silence(&self) -> Option<Diagnosis> {
        (self.watch.packets == 0).then_some(())?;
        let (upstream, towards) = (self.status.config.upstream(), self.name(self.towards_source));
        let names: Vec<_> = upstream.iter().map(|slot| self.name(Some(slot))).collect();
        let is_open = |slot| self.status.config.crossings[&slot].inward.allows(self.traffic.group);
        if self.is_routed_by_weir() && !upstream.is_empty() && !upstream.iter().any(is_open) {
            let detail = format!(
                "nothing arrives, and the group is not joined on {}; add it to `allow` there",
                names.join(" or ")
            );
            return Some(Diagnosis::new(Reason::Denied.name(), detail));
        }
        if self.is_routed_by_weir() && self.towards_source.is_some_and(|it| !upstream.contains(it))
        {
            return Some(Diagnosis::new(
                "wrong_upstream",
                format!(
                    "nothing arrives. The route to the source leaves by {towards}, but joins are reported on {}; \
                     if the sender is running, move `upstream = true` to {towards}",
                    if names.is_empty() { self.name(None).into() } else { names.join(" and ") }
                ),
            ));
        }
        Some(Diagnosis::new(
            "silent",
            format!(
                "nothing arrives on {}; check that the sender runs and uses these addresses, that its TTL \
             reaches this router, and that the routers above forward the group",
                self.name(self.arrival.or(self.towards_source))
            ),
        ))
    }

    /// Why the traffic is refused at its input, whoever has joined, if it is refused.
    fn refusal(&self) -> Option<Diagnosis> {
        let is_bridged = self.status.devices.get(&self.arrival?)?.bridge.is_some();
        let (source, ttl) = (self.stream().source, self.ttl?);
        let reason = if self.is_routed_by_weir() {
            self.forwarding_decision()?
                .packet_refusal(&source, ttl)
                .filter(|&it| it != Reason::NoMembers)
        } else {
            forwarding::refusal(&source, ttl).filter(|_| !is_bridged)
        };
        // A group that may enter is denied at its outputs, and each of those says so.
        let reason = reason.filter(|&it| it != Reason::Denied || !self.may_enter())?;
        let lists_sources = self.status.config.interface(self.arrival?)?.sources.is_some();
        let (arrival, expected) = (
            self.name(self.arrival),
            forwarding::accepting(&self.settings, &self.stream().source).iter().next(),
        );
        Some(Diagnosis::new(
            reason.name(),
            match reason {
                Reason::Denied => {
                    format!("the group may not enter by {arrival}; add it to `allow` there")
                }
                Reason::ReversePath if lists_sources => {
                    format!("it arrives on {arrival}, whose `sources` lack {source}; add it there")
                }
                Reason::ReversePath => format!(
                    "it arrives on {arrival}, but is expected on {}; move `upstream = true` to {arrival}, \
                 or add a route to the source by {arrival}",
                    self.name(expected)
                ),
                Reason::Ttl if self.is_rist() => format!(
                    "it arrives with TTL 1, which librist always sends; on the sender, run `{}`, or give \
                     GStreamer's ristsink `multicast-ttl=8`",
                    raising_ttl(self.traffic.group)
                ),
                _ => format!("it {}", reason.meaning().replacen("from a", "comes from a", 1)),
            },
        ))
    }

    /// Whether the config says that the traffic is RIST, whose RTCP goes to the port after its data's.
    fn is_rist(&self) -> bool {
        let (stream, data_port) = (self.stream(), self.port & !1);
        let rules = self.settings.rules(&stream.group);
        rules.is_some_and(|it| it.reliable_for(Protocol::Rist, &stream.source, data_port).is_some())
    }

    /// Why the stream cannot be read as the video that the config expects, if it cannot.
    fn misreading(&self) -> Option<Diagnosis> {
        let stream = self.stream();
        let classifier =
            self.settings.rules(&stream.group)?.classifier(&stream.source, self.port)?;
        let flow = self.status.controller.layered.flows().get(&stream);
        if flow.is_some_and(|it| it.obstacle == Some(Obstacle::Bundles)) {
            return Some(Diagnosis::new(
                Reason::Bundled.name(),
                format!("it is {}", Reason::Bundled.meaning()),
            ));
        }
        if let Some(flow) = flow.filter(|flow| flow.is_mpeg_ts) {
            return thinning::unreadable(flow);
        }
        let payloads: Vec<_> =
            self.watch.samples().filter(|it| it.port == self.port).map(|it| it.payload).collect();
        let detail = match flow {
            Some(flow) if flow.codec.is_some() => None,
            Some(_) => codec::mismatch(classifier, &payloads).or_else(|| codec::doubt(classifier)),
            // The data plane does not read a stream that has no outputs, so only the samples tell.
            None => codec::mismatch(classifier, &payloads),
        };
        detail.map(|detail| Diagnosis::new("wrong_codec", detail))
    }

    /// Whether the traffic leaves by the interface in `slot`, which is called `name`, and why.
    fn at_interface(&self, slot: Slot, name: &str) -> InterfaceDiagnosis {
        let answer =
            |leaves, diagnosis| InterfaceDiagnosis { name: name.into(), leaves, diagnosis };
        let no = |cause, detail: &str| answer(Some(false), Diagnosis::new(cause, detail));
        let Some(device) = self.status.devices.get(&slot) else {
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
        if let Some(Diagnosis { cause, .. }) = self.refusal() {
            return no(&cause, "see the problem above");
        }
        if let Some(diagnosis) = self.exclusion(slot).filter(|_| self.is_routed_by_weir()) {
            return answer(Some(false), diagnosis);
        }
        let is_output = self.forwarding_decision().is_some_and(|it| it.outputs.contains(slot));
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
        let (channels, channel) = (self.status.controller.channels, self.traffic.watch().key);
        if channels.standing(slot, &channel) == Some(Standing::Held) {
            let detail = format!("it {}", overload::why_held(self.status, slot, channel));
            return no(Reason::Held.name(), &detail);
        }
        if let Some(trouble) = self.lack_of_room(slot) {
            return answer(Some(true), trouble);
        }
        if !self.is_routed_by_weir() {
            return answer(
                None,
                Diagnosis::new("kernel", "the kernel decides; see `bridge mdb` or `ip mroute`"),
            );
        }
        answer(Some(true), self.reason_to_leave(slot))
    }

    /// Why the traffic is kept off the link of `slot`, whoever has joined there, if it is.
    fn exclusion(&self, slot: Slot) -> Option<Diagnosis> {
        let RouterStatus { config, controller, .. } = self.status;
        let threshold = config.interface(slot)?.ttl_threshold;
        let traffic = controller.channels.all().get(&self.traffic.watch().key);
        let (reason, detail) = if !config.crossings[&slot].outward.allows(self.traffic.group) {
            (
                Reason::Denied,
                "the group may not leave here; add it to this interface's `allow`".into(),
            )
        } else if let Some(ttl) = self.ttl.filter(|&ttl| ttl <= threshold) {
            let cure = "raise the sender's TTL, or lower the threshold";
            (
                Reason::TtlThreshold,
                format!("its TTL of {ttl} is not above the `ttl_threshold` of {threshold}; {cure}"),
            )
        } else if traffic.is_some_and(|it| it.yielded_outputs().contains(slot)) {
            (Reason::Yielded, format!("it is {}", Reason::Yielded.meaning()))
        } else {
            return None;
        };
        Some(Diagnosis::new(reason.name(), detail))
    }

    /// What the traffic suffers on the link of `slot` because that is full, if anything.
    fn lack_of_room(&self, slot: Slot) -> Option<Diagnosis> {
        let RouterStatus { controller, config, now, .. } = self.status;
        let thinning =
            thinning::explain(controller, config.policy, GateKey::new(self.stream(), slot));
        let traffic = controller.channels.all().get(&self.traffic.watch().key);
        let is_routed =
            self.is_routed_by_weir() || traffic.is_some_and(|it| it.outputs().contains(slot));
        let is_current = controller.channels.overload(slot).is_some_and(|it| it.is_current(now));
        let Some(overload) =
            overload::describe(self.status, slot).filter(|_| is_routed && is_current)
        else {
            return thinning;
        };
        Some(match thinning {
            Some(Diagnosis { cause, detail }) => {
                Diagnosis::new(&cause, format!("{detail}; {overload}"))
            }
            None => Diagnosis::new("overloaded", overload),
        })
    }

    fn members(&self, slot: Slot) -> Option<Vec<IpAddr>> {
        Some(
            self.status
                .controller
                .memberships?
                .members(slot, self.traffic.group)?
                .hosts()
                .collect(),
        )
    }

    fn lack_of_members(&self, slot: Slot) -> String {
        match self.members(slot) {
            Some(_) => "its members have not asked for this source; see `weir show groups`".into(),
            None if self.status.config.upstream().contains(slot) => "only what comes from below goes upstream".into(),
            None if is_source_specific(self.traffic.group) => "no member has joined the group here and named this source; \
                for receivers that cannot name one, set `igmp_version = 2` or `mld_version = 1`".into(),
            None => "no member has joined the group here; start a receiver, or add this interface to a [[stream]]'s `outputs`".into(),
        }
    }

    fn reason_to_leave(&self, slot: Slot) -> Diagnosis {
        match self.members(slot).as_deref() {
            Some([first, rest @ ..]) if !rest.is_empty() => {
                Diagnosis::new("member", format!("joined by {first} and {} more", rest.len()))
            }
            Some([only]) => Diagnosis::new("member", format!("joined by {only}")),
            _ if self.status.config.is_static(slot, &self.stream()) => {
                Diagnosis::new("static", "it is among the stream's `outputs`")
            }
            _ if self.status.config.upstream().contains(slot) => {
                Diagnosis::new("upstream", "all that comes from below goes upstream")
            }
            _ => Diagnosis::new("member", "the group has been joined here"),
        }
    }
}

/// The command that has a Linux host send all that goes to `group` with a TTL of 8.
fn raising_ttl(group: IpAddr) -> String {
    let (family, field) = if group.is_ipv6() { ("ip6", "hoplimit") } else { ("ip", "ttl") };
    let rule = format!("{family} daddr {group} {family} {field} set 8");
    format!(
        "nft 'table inet rist {{ chain out {{ type filter hook output priority 0; {rule}; }}; }}'"
    )
}
