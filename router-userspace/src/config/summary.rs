//! What a config was understood to say, for `weir check`.

use router_protocols::repair::ElementConfig;

use super::stream::{Role, Stream};
use super::{Config, Forwarding, Interface, values};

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
        lines.join("\n")
    }

    fn stream(&self, Stream { group, source, port, classifier, outputs, role }: &Stream) -> String {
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
                format!("stream {group}: {source}, {ports}, {layers}{uncut}{outputs}")
            }
            Role::Reliable => {
                let carrier = port.map_or("IP protocol 113".into(), |_| format!("UDP {ports}"));
                format!("reliable {group}: {source}, PGM in {carrier}")
            }
            Role::Quality { extension_id, share } => format!(
                "quality {group}: {source}, {ports}, extension {extension_id}, at most {share}% each"
            ),
        }
    }
}

fn interface(Interface { name, upstream, link, admission, .. }: &Interface) -> String {
    let side = if *upstream { "upstream" } else { "downstream" };
    let rate = link.rate.map(|rate| format!(", rate {rate}")).unwrap_or_default();
    let buffer = link.buffer.map(|it| format!(", buffer {}", values::spell_buffer(it)));
    let admission = if *admission { ", admission control" } else { "" };
    format!("interface {name}: {side}{rate}{}{admission}", buffer.unwrap_or_default())
}
