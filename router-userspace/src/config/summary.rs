//! What a config was understood to say, for `weir check`.

use std::time::Duration;

use router_protocols::membership::Timers;
use router_protocols::repair::ElementConfig;

use super::stream::{Role, Stream};
use super::{Config, DEFAULT_TTL_THRESHOLD, Forwarding, Interface, Tables, values};

impl Config {
    /// One line for the general settings, and one for each table.
    pub fn summary(&self) -> String {
        let forwarding = self.forwarding.map_or("auto", Forwarding::name);
        let mut lines = vec![format!("ok: forwarding {forwarding}, policy {}", self.policy.name())];
        lines.extend(self.interfaces.iter().map(interface));
        lines.extend(self.streams.iter().map(|stream| self.stream(stream)));
        let ElementConfig { cache_bytes, probe_interval } = self.repair;
        lines.extend((cache_bytes > 0).then(|| format!("repair: a cache of {cache_bytes} bytes")));
        lines.extend(probe_interval.map(|interval| format!("repair: a probe every {interval:?}")));
        lines.extend(self.metrics.map(|address| format!("metrics: on {address}")));
        let Tables { routes, streams, channels, sessions, repairs, ring_bytes, .. } = self.tables;
        lines.extend(self.tables.is_stated.then(|| {
            format!(
                "tables: {routes} routes, {streams} streams, {channels} channels, {sessions} sessions, \
                 {repairs} repairs, a ring of {ring_bytes} bytes"
            )
        }));
        lines.join("\n")
    }

    fn stream(
        &self,
        Stream { group, source, port, classifier, outputs, input, join, role }: &Stream,
    ) -> String {
        let source = source.map_or("any source".into(), |source| source.to_string());
        let ports = port.map_or("any port".into(), |port| format!("port {port}"));
        match role {
            Role::Stream => {
                let layers = classifier.name().unwrap_or("no layers");
                let uncut = if classifier.name().is_some() && !classifier.cuts() {
                    ", never cut"
                } else {
                    ""
                };
                let outputs = outputs.iter().filter_map(|slot| self.name(slot));
                let outputs: String = outputs.map(|name| format!(", always to {name}")).collect();
                let input =
                    input.and_then(|slot| self.name(slot)).map(|name| format!(", from {name}"));
                let join = join.map(|join| if join { ", joined" } else { ", not joined" });
                let (input, join) = (input.unwrap_or_default(), join.unwrap_or_default());
                format!("stream {group}: {source}, {ports}, {layers}{uncut}{input}{outputs}{join}")
            }
            Role::Reliable(protocol) => {
                let carrier = port.map_or("IP protocol 113".into(), |_| format!("UDP {ports}"));
                format!(
                    "reliable {group}: {source}, {} in {carrier}",
                    protocol.name().to_uppercase()
                )
            }
            Role::Quality { extension_id, share } => format!(
                "quality {group}: {source}, {ports}, extension {extension_id}, at most {share}% each"
            ),
        }
    }
}

fn interface(interface: &Interface) -> String {
    let Interface { name, upstream, link, admission, .. } = interface;
    let side = if *upstream { "upstream" } else { "downstream" };
    let rate = link.rate.map(|rate| format!(", rate {rate}")).unwrap_or_default();
    let buffer = link.buffer.map(|it| format!(", buffer {}", values::spell_buffer(it)));
    let admission = if *admission { ", admission control" } else { "" };
    let routing: String = routing(interface).map(|it| format!(", {it}")).collect();
    format!("interface {name}: {side}{rate}{}{admission}{routing}", buffer.unwrap_or_default())
}

/// A few words for each setting of IGMP, MLD and routing that differs from the default.
fn routing(interface: &Interface) -> impl Iterator<Item = String> {
    fn list<T: Copy>(verb: &str, items: &[T], spell: impl Fn(T) -> String) -> String {
        let items: Vec<_> = items.iter().copied().map(spell).collect();
        format!("{verb} {}", if items.is_empty() { "none".into() } else { items.join(" ") })
    }
    let Interface { lists, timers, ttl_threshold, .. } = interface;
    let usual = Timers::default();
    let timer =
        |name: &str, time: Duration, usual| (time != usual).then(|| format!("{name} {time:?}"));
    [
        (!interface.has_membership).then(|| "no IGMP or MLD".into()),
        interface.igmp_version.map(|it| format!("IGMPv{}", it.number(false))),
        interface.mld_version.map(|it| format!("MLDv{}", it.number(true))),
        timer("query interval", timers.query_interval, usual.query_interval),
        timer("response time", timers.response_time, usual.response_time),
        timer("leave time", timers.leave_time, usual.leave_time),
        lists.allow.as_ref().map(|it| list("allows", it, values::spell_prefix)),
        (!lists.deny.is_empty()).then(|| list("denies", &lists.deny, values::spell_prefix)),
        interface.sources.as_ref().map(|it| list("sources", it, |range| range.to_string())),
        (*ttl_threshold != DEFAULT_TTL_THRESHOLD).then(|| format!("TTL above {ttl_threshold}")),
    ]
    .into_iter()
    .flatten()
}
