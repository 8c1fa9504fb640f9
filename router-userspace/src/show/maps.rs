//! `weir show maps`: what the kernel holds, not what the controller believes.

use anyhow::Result;
use router_common::channel::Admission;
use router_common::layered::{Codec, GateKey};
use router_common::maps::{Boundary, Outputs, RouteKey, Rule, Rules, Slot, Totals};
use router_common::repair::{BranchKey, Repair};
use serde_json::{Value, json};

use super::cells::joined;
use super::drops;
use super::listing::Listing;
use super::sessions::millis;
use crate::control::report::MapEntry;
use crate::status::RouterStatus;

/// The most reverse paths that are listed. There may be millions, and the control loop waits meanwhile.
const MOST_REVERSE_PATHS: usize = 16_384;

/// Turns the entries of the BPF maps into text and JSON, one map after another.
struct Decoder<'a> {
    status: RouterStatus<'a>,
    entries: Vec<MapEntry>,
}

impl<'a> Decoder<'a> {
    fn add(&mut self, map: &str, key: &impl ToString, value: Value) {
        self.entries.push(MapEntry { map: map.into(), key: key.to_string(), value });
    }

    fn name(&self, slot: Slot) -> &'a str {
        self.status.config.name(slot).unwrap_or("ingress")
    }

    fn names(&self, outputs: Outputs) -> Vec<&'a str> {
        outputs.iter().map(|slot| self.name(slot)).collect()
    }

    fn gate(&self, key: GateKey) -> String {
        format!("{} at {}", key.stream, self.name(key.slot))
    }

    fn branch(&self, key: BranchKey) -> String {
        format!("{} at {}", key.tsi, self.name(key.slot))
    }

    fn interfaces(&mut self) -> Result<()> {
        let maps = self.status.maps;
        for (index, slot) in maps.slots.entries() {
            self.add("SLOTS", &index, json!({ "slot": slot.0, "interface": self.name(slot) }));
            let (entry, load) = (maps.interfaces.get(slot)?.interface, maps.load(slot)?);
            if entry.ifindex != index {
                continue;
            }
            let (name, link) = (self.name(slot), entry.link);
            let mac = entry.mac.map(|byte| format!("{byte:02x}")).join(":");
            self.add("INTERFACES", &name, json!({
                "mac": mac, "mtu": entry.mtu, "upstream": entry.upstream != 0, "rate_bits": link.rate.0,
                "buffer_bytes": link.buffer, "guard_bytes": link.guard, "burst_bytes": link.burst,
            }));
            self.add(
                "QUEUES",
                &name,
                json!({ "queue_bytes": link.queue(&load.queue, self.status.now) }),
            );
            let Totals { packets, bytes, base_bytes, upper_bytes, shed_bytes, overflows, .. } =
                load.totals;
            self.add("TOTALS", &name, json!({
                "packets": packets, "bytes": bytes, "base_bytes": base_bytes, "upper_bytes": upper_bytes,
                "shed_bytes": shed_bytes, "overflows": overflows,
            }));
            if let Ok(device) = maps.devices.get(slot.0.into(), 0) {
                self.add(
                    "DEVICES",
                    &name,
                    json!({ "ifindex": device.if_index, "program": device.prog_id }),
                );
            }
        }
        for (slot, interface) in self.status.config.slots() {
            let counters = drops::counters(self.status, slot, &interface.name)?;
            for drop in counters.into_iter().filter(|drop| drop.packets > 0) {
                let key = format!("{} at {}", drop.reason, drop.interface);
                self.add("COUNTERS", &key, json!({ "packets": drop.packets, "bytes": drop.bytes }));
            }
        }
        Ok(())
    }

    fn routing(&mut self) {
        let maps = self.status.maps;
        for (key, outputs) in maps.routes.entries() {
            let key = format!("{} > {}", key.source, key.group);
            self.add("ROUTES", &key, json!({ "outputs": self.names(outputs) }));
        }
        for (outputs, group) in maps.sets.entries() {
            self.add(
                "SETS",
                &joined(&self.names(outputs)),
                json!({ "fan": (group.number != 0).then_some(group.number) }),
            );
        }
        for (sources, sides) in maps.reverse_paths.iter().take(MOST_REVERSE_PATHS) {
            self.add("REVERSE_PATHS", &sources, json!({ "inputs": self.names(sides) }));
        }
        for (groups, rules) in maps.rules.iter() {
            let Rules { boundary, local, .. } = rules;
            if boundary != Boundary::default() {
                self.add("RULES_DENIED", &groups, json!({
                    "inputs": self.names(boundary.closed_inputs), "outputs": self.names(boundary.closed_outputs),
                }));
            }
            if !local.interfaces.is_empty() {
                self.add(
                    "RULES_LOCAL",
                    &groups,
                    json!({ "interfaces": self.names(local.interfaces) }),
                );
            }
            for (rule, input) in rules.with_inputs() {
                let &Rule {
                    source,
                    source_mask,
                    outputs,
                    classifier,
                    port,
                    reliable,
                    quality,
                    share,
                    ..
                } = rule;
                self.add("RULES", &groups, json!({
                    "source": source.to_string(), "source_mask": source_mask.to_string(), "port": port,
                    "layers": classifier.name(), "rewrite": classifier.rewrites(), "cut": classifier.cuts(),
                    "outputs": self.names(outputs),
                    "input": self.names(input).first(), "reliable": reliable != 0,
                    "quality_extension_id": (quality != 0).then_some(quality),
                    "max_share_percent": (quality != 0).then_some(share),
                }));
            }
        }
    }

    fn channels(&mut self) {
        let maps = self.status.maps;
        let name = |key: RouteKey| format!("{} > {}", key.source, key.group);
        for (key, channel) in maps.channels.entries() {
            self.add("CHANNELS", &name(key), json!({
                "input": self.status.config.name(channel.arrival), "outputs": self.names(channel.outputs()),
                "packets": channel.arrived.packets, "bytes": channel.arrived.bytes,
            }));
        }
        for (key, admission) in maps.admissions.entries() {
            let key = format!("{} at {}", name(key.channel), self.name(key.slot));
            let room = (admission != Admission::FULL).then_some(admission.0);
            self.add("ADMISSIONS", &key, json!({ "room_bytes": room }));
        }
    }

    fn streams(&mut self) {
        let maps = self.status.maps;
        for (key, listed) in maps.video_pids.entries() {
            let pids: Vec<_> =
                listed.iter().map(|(pid, it)| format!("{pid}:{}", it.name())).collect();
            self.add("VIDEO_PIDS", &key, json!({ "pids": pids }));
        }
        for (key, stream) in maps.streams.entries() {
            self.add("STREAMS", &key, json!({
                "input": self.status.config.name(stream.arrival), "outputs": self.names(stream.outputs()),
                "idle_ms": (self.status.now - stream.last_seen).as_millis() as u64, "layer_bytes": stream.bytes,
                "codec": stream.codec().map(Codec::name),
            }));
        }
        for (key, limit) in maps.limits.entries() {
            let value = json!({
                "layer": limit.layer.0, "share": limit.share, "marked": limit.is_marked(),
                "pinned": limit.is_pinned(), "budget_bits": limit.budget().map(|it| it.rate.0),
            });
            self.add("LIMITS", &self.gate(key), value);
        }
        for (key, gate) in maps.gates.entries() {
            let value = json!({
                "passed_packets": gate.passed.packets, "thinned_packets": gate.thinned.packets,
                "cut_packets": gate.cut.packets,
            });
            self.add("GATES", &self.gate(key), value);
        }
        for (key, it) in maps.accounts.entries() {
            let value = json!({ "offered_bytes": it.offered, "policed_bytes": it.policed, "source_port": it.source_port });
            self.add("ACCOUNTS", &self.gate(key), value);
        }
    }

    fn sessions(&mut self) {
        let maps = self.status.maps;
        for (tsi, it) in maps.sessions.entries() {
            self.add("SESSIONS", &tsi, json!({
                "source": it.source.to_string(), "group": it.group.to_string(), "udp_port": it.udp_port,
                "protocol": it.protocol().name(),
                "input": self.name(it.arrival), "path": it.path.to_string(), "trail": it.trail.0, "lead": it.lead.0,
            }));
        }
        for (tsi, rtt) in maps.up_rtts.entries() {
            self.add("UP_RTTS", &tsi, json!({ "rtt_ms": millis(rtt) }));
        }
        for (key, it) in maps.branches.entries() {
            let value = json!({ "naks": it.naks, "passed": it.passed, "refused": it.refused, "repairs": it.repairs });
            self.add("BRANCHES", &self.branch(key), value);
        }
        for (key, it) in maps.allowances.entries() {
            let value = json!({ "limit": it.limit, "floor": it.floor, "steered": it.steered != 0 });
            self.add("ALLOWANCES", &self.branch(key), value);
        }
        for (key, it) in maps.needs.entries() {
            let packets: u32 = it.packets.iter().map(|byte| byte.count_ones()).sum();
            self.add(
                "NEEDS",
                &format!("{}, chunk {}", self.branch(key.branch), key.chunk),
                json!({ "round": it.round, "packets": packets }),
            );
        }
        // A finished repair stays in the map until its place is needed, and is not worth showing.
        let now = self.status.now;
        let is_live = |repair: &Repair| !repair.waiting.is_empty() || repair.due > now;
        for (key, it) in maps.repairs.entries().into_iter().filter(|(_, it)| is_live(it)) {
            let value = json!({ "waiting": self.names(it.waiting), "due_ms": (it.due - now).as_millis() as u64 });
            self.add("REPAIRS", &format!("{} #{}", key.tsi, key.number.0), value);
        }
    }
}

impl Listing for MapEntry {
    const HEADINGS: &[&str] = &["MAP", "KEY", "VALUE"];
    const IF_EMPTY: &str = "the maps are empty";

    fn collect(status: RouterStatus<'_>) -> Result<Vec<Self>> {
        let mut decoder = Decoder { status, entries: Vec::new() };
        decoder.interfaces()?;
        decoder.routing();
        decoder.channels();
        decoder.streams();
        decoder.sessions();
        decoder.entries.sort_by(|a, b| (&a.map, &a.key).cmp(&(&b.map, &b.key)));
        Ok(decoder.entries)
    }

    fn rows(&self) -> Vec<Vec<String>> {
        let fields = self.value.as_object().into_iter().flatten();
        let fields: Vec<_> =
            fields.map(|(name, value)| format!("{name}={}", plain(value))).collect();
        vec![vec![self.map.clone(), self.key.clone(), fields.join(" ")]]
    }
}

/// Writes a JSON value for a table: without quotes or brackets, and with a dash for null.
fn plain(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => joined(&items.iter().map(plain).collect::<Vec<_>>()),
        other => other.to_string(),
    }
}
