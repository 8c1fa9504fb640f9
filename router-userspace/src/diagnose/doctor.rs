//! `weir doctor`: whether this machine can run weir, and what a running one is unhappy about.

use std::path::Path;

use anyhow::{Context, Result};
use aya::util::KernelVersion;
use router_common::maps::Reason;
use serde::Serialize;

use super::offloads::Offloads;
use crate::config::{Config, Placement};
use crate::control::report::{ChannelEntry, DropEntry, InterfaceEntry};
use crate::control::{NotRunning, ask_for_entries};
use crate::netlink::{self, Device, Netlink};
use crate::show::{cells, overload};
use crate::state_dir::StateDir;
use crate::{dataplane, machine};

const INSTALLED_CONFIG: &str = "/etc/weir/weir.toml";
/// The largest MTU with which a frame still fits the single page that XDP gives it.
const LARGEST_XDP_MTU: u32 = 3498;
/// The reasons for dropping packets that an operator can do something about.
pub const ACTIONABLE_DROPS: [Reason; 14] = [
    Reason::NoMembers,
    Reason::ReversePath,
    Reason::Ttl,
    Reason::LinkLocal,
    Reason::Tagged,
    Reason::TooBig,
    Reason::OverShare,
    Reason::RefusedNak,
    Reason::TableFull,
    Reason::UnfinishedChecksum,
    Reason::Bundled,
    Reason::TtlThreshold,
    Reason::DriverRefused,
    Reason::RingFull,
];
/// What the count of an interface's `older_queries` tells an operator.
pub const OLDER_QUERIES_MEANING: &str = "another router on the link queries in an older version of IGMP or MLD; \
    give all routers there that version, here with `igmp_version` or `mld_version`";

/// How much a finding matters. Only a problem makes `weir doctor` fail.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Ok,
    Warning,
    Problem,
}

/// The result of one check.
#[derive(Serialize)]
pub struct Finding {
    /// What was checked: a part of the machine, the router, the config or an interface.
    pub subject: String,
    pub level: Severity,
    pub finding: String,
    pub cure: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

/// An interface that is to be checked.
#[derive(Clone)]
struct Listed {
    name: String,
    is_upstream: bool,
}

/// Checks the machine, the router of `state_dir` if one runs, and the interfaces.
///
/// The interfaces are those of `config`, or else those of the running router, or else those of the
/// installed config, or else all that weir could use.
pub async fn examine(state_dir: &StateDir, config: Option<&Path>) -> Result<Vec<Finding>> {
    let mut findings = Findings::default();
    findings.machine();
    let running = findings.router(state_dir).await?;
    let installed = Some(Path::new(INSTALLED_CONFIG)).filter(|it| it.exists() && running.is_none());
    let configured = config.or(installed).and_then(|path| findings.config(path));
    findings.interfaces(configured.or(running.clone()), running.is_some()).await?;
    Ok(findings.0)
}

impl Findings {
    /// Adds a finding. As in all of weir's messages, the cure is what follows the last semicolon.
    fn add(&mut self, level: Severity, subject: &str, message: &str) {
        let split = message.rsplit_once("; ").filter(|_| level != Severity::Ok);
        let (finding, cure) =
            split.map_or((message, None), |(finding, cure)| (finding, Some(cure.into())));
        self.0.push(Finding { subject: subject.into(), level, finding: finding.into(), cure });
    }

    fn check(&mut self, subject: &str, result: Result<String, String>) {
        match result {
            Ok(finding) => self.add(Severity::Ok, subject, &finding),
            Err(problem) => self.add(Severity::Problem, subject, &problem),
        }
    }

    fn machine(&mut self) {
        self.check(
            "kernel",
            match KernelVersion::current() {
                Ok(version) if version >= KernelVersion::new(6, 1, 0) => {
                    Ok(format!("Linux {version}"))
                }
                Ok(version) => Err(format!("Linux {version} is too old; boot 6.1 or later")),
                Err(_) => Err("its version cannot be read; mount /proc".into()),
            },
        );
        let privileges = dataplane::require_privileges().map_err(|error| error.to_string());
        self.check("privileges", privileges.map(|()| "enough to load and attach programs".into()));
        let systems = std::fs::read_to_string("/proc/filesystems").unwrap_or_default();
        let has_bpffs = systems
            .split_whitespace()
            .any(|name| name == "bpf")
            .then(|| "there is one for pins".into());
        self.check(
            "bpffs",
            has_bpffs.ok_or(
                "the kernel has no BPF file system; boot one with CONFIG_BPF_SYSCALL".into(),
            ),
        );
        if machine::has_routing_daemon() {
            let message = "a multicast routing daemon runs, so with `xdp` or `tc` each packet would have two routers; \
                leave `forwarding` at \"auto\", or stop that daemon";
            self.add(Severity::Warning, "daemons", message);
        } else {
            self.add(Severity::Ok, "daemons", "no other multicast routing daemon runs");
        }
    }

    /// Checks the running router, and returns its interfaces. Returns `None` if no router answers.
    async fn router(&mut self, state_dir: &StateDir) -> Result<Option<Vec<Listed>>> {
        let interfaces = match ask_for_entries::<InterfaceEntry>(state_dir).await {
            Ok(interfaces) => interfaces,
            Err(error) if error.is::<NotRunning>() && state_dir.record().exists() => {
                self.add(Severity::Warning, "router", "its programs forward without a controller; start it again, or run `weir detach`");
                return Ok(None);
            }
            Err(error) => {
                self.add(Severity::Warning, "router", &error.to_string());
                return Ok(None);
            }
        };
        let forwarding = interfaces.first().map(|it| it.forwarding.name()).unwrap_or_default();
        self.add(Severity::Ok, "router", &format!("running, with forwarding {forwarding}"));
        for interface in &interfaces {
            for querier in
                [interface.other_querier, interface.other_mld_querier].into_iter().flatten()
            {
                let message = format!(
                    "{querier} is the querier here, and weir leaves to it what it forwards"
                );
                self.add(Severity::Ok, &interface.name, &message);
            }
            if interface.older_queries != 0 {
                self.add(Severity::Warning, &interface.name, OLDER_QUERIES_MEANING);
            }
        }
        self.links(&interfaces, &ask_for_entries(state_dir).await.unwrap_or_default());
        for drop in ask_for_entries(state_dir).await? {
            let DropEntry { interface, reason, packets, meaning, .. } = drop;
            if packets != 0 && ACTIONABLE_DROPS.iter().any(|it| it.name() == reason) {
                let message = format!("{packets} packets counted as {reason}: {meaning}");
                self.add(Severity::Warning, &interface, &message);
            }
        }
        let listed = |it: InterfaceEntry| Listed { name: it.name, is_upstream: it.upstream };
        Ok(Some(interfaces.into_iter().map(listed).collect()))
    }

    /// Reports the links that are overloaded, and what admission control does and cannot do.
    fn links(&mut self, interfaces: &[InterfaceEntry], channels: &[ChannelEntry]) {
        for InterfaceEntry { name, admission, overload, queue_kind, .. } in interfaces {
            if let Some(entry) = overload {
                self.add(Severity::Warning, name, &overload::sentence(name, *admission, entry));
            }
            if *admission && queue_kind == "none" {
                self.add(Severity::Warning, name, "`admission` has no effect, as the link's capacity is unknown; give the interface a `rate`");
            }
            let is_held = |it: &&ChannelEntry| {
                it.outputs.iter().any(|it| it.interface == *name && it.is_held())
            };
            for ChannelEntry { source, group, rate_bits, .. } in channels.iter().filter(is_held) {
                let message = format!(
                    "{group} from {source} ({}) is held back, so that the channels that were playing stay whole; \
                     leave one of those, or correct the link's `rate`",
                    cells::rate(*rate_bits)
                );
                self.add(Severity::Warning, name, &message);
            }
        }
    }

    /// Checks the config at `path`, and returns its interfaces if it is sound.
    fn config(&mut self, path: &Path) -> Option<Vec<Listed>> {
        let config = Config::load(path, &Placement::new());
        self.check(
            "config",
            config
                .as_ref()
                .map(|_| format!("{} is sound", path.display()))
                .map_err(|it| format!("{it:#}")),
        );
        Some(
            config
                .ok()?
                .interfaces
                .into_iter()
                .map(|it| Listed { name: it.name, is_upstream: it.upstream })
                .collect(),
        )
    }

    async fn interfaces(&mut self, listed: Option<Vec<Listed>>, is_running: bool) -> Result<()> {
        let netlink = Netlink::connect()?;
        let all = netlink.devices().await?;
        let usable = || {
            all.iter()
                .filter(|it| it.framing.is_some())
                .map(|it| Listed { name: it.name.clone(), is_upstream: false })
                .collect()
        };
        let listed = listed.unwrap_or_else(usable);
        let upstream = listed.iter().filter(|it| it.is_upstream);
        let upstream: Vec<_> =
            upstream.filter_map(|it| machine::find_device(&it.name, &all).ok()).collect();
        let mut defaults = Vec::new();
        netlink::read_routes(|hop| {
            defaults.extend((hop.destination.prefix_len() == 0).then_some(hop.device));
        })
        .context("cannot list the routes")?;
        let is_default_above = upstream.iter().any(|it| defaults.contains(&it.index));
        for Listed { name, .. } in &listed {
            let device = match machine::find_device(name, &all) {
                Ok(device) => device,
                Err(error) => {
                    self.add(Severity::Problem, name, &error.to_string());
                    continue;
                }
            };
            self.device(&device, all.iter().any(|it| it.trunk == Some(device.index)), is_running)
                .await;
            let Some(above) = upstream.iter().max_by_key(|it| it.mtu) else { continue };
            if device.mtu < above.mtu {
                let message = format!(
                    "its MTU of {} is below {}'s {}, and weir does not fragment; raise it, or have senders keep to it",
                    device.mtu, above.name, above.mtu
                );
                self.add(Severity::Warning, name, &message);
            }
            if defaults.contains(&device.index) && !is_default_above {
                let message = format!(
                    "the default route leaves here, but {} is upstream; if the sources lie this way, move `upstream = true` here",
                    above.name
                );
                self.add(Severity::Warning, name, &message);
            }
        }
        Ok(())
    }

    async fn device(&mut self, device: &Device, has_vlans: bool, is_running: bool) {
        let (name, offloads) = (&device.name, Offloads::of(&device.name).await);
        let features = netlink::xdp_features(device.index);
        let (level, xdp) = match features {
            _ if device.bridge.is_some() => (Severity::Ok, "a bridge port, so the bridge forwards".into()),
            _ if device.is_bare() || device.trunk.is_some() => (Severity::Ok, "no XDP on this kind of device, so TC forwards".into()),
            _ if device.is_bond => (Severity::Ok, "a bond, so TC forwards".into()),
            _ if device.has_xdp && !is_running => (Severity::Warning, "has an XDP program, and unless that is weir's, TC forwards; for XDP's speed, remove it".into()),
            Some(it) if !it.receives => (Severity::Warning, "its driver has no XDP, so TC forwards; for XDP's speed, use another NIC".into()),
            _ if device.mtu > LARGEST_XDP_MTU => (Severity::Warning, format!("its MTU is too large for XDP, so TC forwards; for XDP's speed, lower it to {LARGEST_XDP_MTU}")),
            Some(it) if !it.transmits && device.is_veth => (Severity::Warning, "cannot send XDP frames, so TC forwards; run `ethtool -K PEER gro on` at its other end".into()),
            Some(_) => (Severity::Ok, "has native XDP".into()),
            None => (Severity::Ok, "this kernel does not tell whether it has XDP, so weir tries".into()),
        };
        self.add(level, name, &xdp);
        let names = offloads.as_ref().map(Offloads::names).filter(|it| !it.is_empty());
        self.add(
            Severity::Ok,
            name,
            &format!(
                "MTU {}, offloads: {}",
                device.mtu,
                names.map_or("none".into(), |it| it.join(" "))
            ),
        );
        if !device.port.is_up {
            self.add(
                Severity::Warning,
                name,
                &format!(
                    "is down, or has no carrier; run `ip link set {name} up`, and check the cable"
                ),
            );
        }
        if offloads.as_ref().is_some_and(|it| it.lro) {
            self.add(Severity::Warning, name, &format!("LRO merges packets, and most drivers refuse XDP with it; run `ethtool -K {name} lro off`"));
        }
        if has_vlans && offloads.is_some_and(|it| it.rx_vlan) {
            self.add(
                Severity::Warning,
                name,
                "hides VLAN tags from XDP; leave `forwarding` at \"auto\", which then uses TC",
            );
        }
    }
}
