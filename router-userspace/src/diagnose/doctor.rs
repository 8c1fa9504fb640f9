//! `weir doctor`: whether this machine can run weir, and what a running one is unhappy about.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use aya::util::KernelVersion;
use clap::Args;
use serde::Serialize;
use serde_json::Value;

use super::offloads::Offloads;
use crate::config::{Config, Placement};
use crate::control::{self, NotRunning, Request};
use crate::netlink::{self, Device, Netlink};
use crate::show::{self, Topic};
use crate::state_dir::StateDir;
use crate::{daemon, dataplane, terminal};

const INSTALLED_CONFIG: &str = "/etc/weir/weir.toml";
/// A larger frame does not fit the one page that XDP gives it.
const LARGEST_XDP_MTU: u32 = 3498;

#[derive(Args)]
pub struct Doctor {
    /// Check this config's interfaces [default: the running router's, else those in
    /// /etc/weir/weir.toml, else all]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON instead of text
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    subject: String,
    level: Level,
    finding: String,
    cure: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

/// An interface to look at, and whether it is upstream.
type Listed = (String, bool);

impl Doctor {
    pub async fn run(&self, state_dir: &StateDir) -> Result<()> {
        let mut findings = Findings::default();
        findings.machine();
        let running = findings.router(state_dir).await?;
        let installed =
            Some(Path::new(INSTALLED_CONFIG)).filter(|it| it.exists() && running.is_none());
        let configured =
            self.config.as_deref().or(installed).and_then(|path| findings.config(path));
        findings.interfaces(configured.or(running.clone()), running.is_some()).await?;
        terminal::print(&if self.json {
            format!("{:#}", show::versioned("findings", &findings.0))
        } else {
            findings.text()
        })?;
        let problems = findings.0.iter().filter(|it| it.level == Level::Problem).count();
        ensure!(problems == 0, "{problems} of these findings need a cure");
        Ok(())
    }
}

impl Findings {
    /// As in every message of weir's, the cure follows the last semicolon.
    fn add(&mut self, level: Level, subject: &str, message: &str) {
        let split = message.rsplit_once("; ").filter(|_| level != Level::Ok);
        let (finding, cure) =
            split.map_or((message, None), |(finding, cure)| (finding, Some(cure.into())));
        self.0.push(Finding { subject: subject.into(), level, finding: finding.into(), cure });
    }

    fn check(&mut self, subject: &str, result: Result<String, String>) {
        match result {
            Ok(finding) => self.add(Level::Ok, subject, &finding),
            Err(problem) => self.add(Level::Problem, subject, &problem),
        }
    }

    fn text(&self) -> String {
        let rows = self.0.iter().flat_map(|it| {
            let level = ["ok", "warning", "PROBLEM"][it.level as usize];
            let cure = it
                .cure
                .iter()
                .map(|cure| vec![String::new(), String::new(), format!("cure: {cure}")]);
            [vec![level.into(), it.subject.clone(), it.finding.clone()]].into_iter().chain(cure)
        });
        terminal::wrapped_table(&["STATE", "OF", "FINDING"], rows)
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
        if daemon::has_routing_daemon() {
            let message = "a multicast routing daemon runs, so with `xdp` or `tc` each packet would have two routers; \
                leave `forwarding` at \"auto\", or stop that daemon";
            self.add(Level::Warning, "daemons", message);
        } else {
            self.add(Level::Ok, "daemons", "no other multicast routing daemon runs");
        }
    }

    /// Returns the interfaces of the router, if one runs.
    async fn router(&mut self, state_dir: &StateDir) -> Result<Option<Vec<Listed>>> {
        let interfaces = match control::ask(state_dir, &Request::Show(Topic::Interfaces)).await {
            Ok(report) => Topic::Interfaces.entries(report),
            Err(error) if error.is::<NotRunning>() && state_dir.record().exists() => {
                self.add(Level::Warning, "router", "its programs forward without a controller; start it again, or run `weir detach`");
                return Ok(None);
            }
            Err(error) => {
                self.add(Level::Warning, "router", &error.to_string());
                return Ok(None);
            }
        };
        let text = |value: &Value| value.as_str().unwrap_or_default().to_string();
        let forwarding = interfaces.first().map(|it| text(&it["forwarding"])).unwrap_or_default();
        self.add(Level::Ok, "router", &format!("running, with forwarding {forwarding}"));
        for interface in &interfaces {
            for querier in ["other_querier", "other_mld_querier"]
                .iter()
                .filter_map(|key| interface[key].as_str())
            {
                let message = format!(
                    "{querier} is the querier here, so it may forward the same groups; keep one multicast router on this link"
                );
                self.add(Level::Warning, &text(&interface["name"]), &message);
            }
        }
        for drop in
            Topic::Drops.entries(control::ask(state_dir, &Request::Show(Topic::Drops)).await?)
        {
            if drop["packets"] != 0 && daemon::WATCHED.iter().any(|it| drop["reason"] == it.name())
            {
                let message = format!(
                    "{} packets counted as {}: {}",
                    drop["packets"],
                    text(&drop["reason"]),
                    text(&drop["meaning"])
                );
                self.add(Level::Warning, &text(&drop["interface"]), &message);
            }
        }
        Ok(Some(interfaces.iter().map(|it| (text(&it["name"]), it["upstream"] == true)).collect()))
    }

    fn config(&mut self, path: &Path) -> Option<Vec<Listed>> {
        let config = Config::load(path, &Placement::new());
        self.check(
            "config",
            config
                .as_ref()
                .map(|_| format!("{} is sound", path.display()))
                .map_err(|it| format!("{it:#}")),
        );
        Some(config.ok()?.interfaces.into_iter().map(|it| (it.name, it.upstream)).collect())
    }

    async fn interfaces(&mut self, listed: Option<Vec<Listed>>, is_running: bool) -> Result<()> {
        let netlink = Netlink::connect()?;
        let all = netlink.devices().await?;
        let usable = || {
            all.iter()
                .filter(|it| it.framing.is_some())
                .map(|it| (it.name.clone(), false))
                .collect()
        };
        let listed = listed.unwrap_or_else(usable);
        let upstream = listed
            .iter()
            .find(|it| it.1)
            .and_then(|(name, _)| daemon::find_device(name, &all).ok());
        let defaults =
            netlink.routes().await?.into_iter().filter(|it| it.destination.prefix_len() == 0);
        let defaults: Vec<u32> = defaults.flat_map(|route| route.devices).collect();
        for (name, _) in &listed {
            let device = match daemon::find_device(name, &all) {
                Ok(device) => device,
                Err(error) => {
                    self.add(Level::Problem, name, &error.to_string());
                    continue;
                }
            };
            self.device(&device, all.iter().any(|it| it.trunk == Some(device.index)), is_running)
                .await;
            let Some(above) = &upstream else { continue };
            if device.mtu < above.mtu {
                let message = format!(
                    "its MTU of {} is below {}'s {}, and weir does not fragment; raise it, or have senders keep to it",
                    device.mtu, above.name, above.mtu
                );
                self.add(Level::Warning, name, &message);
            }
            if defaults.contains(&device.index) && !defaults.contains(&above.index) {
                let message = format!(
                    "the default route leaves here, but {} is upstream; if the sources lie this way, move `upstream = true` here",
                    above.name
                );
                self.add(Level::Warning, name, &message);
            }
        }
        Ok(())
    }

    async fn device(&mut self, device: &Device, has_vlans: bool, is_running: bool) {
        let (name, offloads) = (&device.name, Offloads::of(&device.name).await);
        let features = netlink::xdp_features(device.index);
        let (level, xdp) = match features {
            _ if device.bridge.is_some() => (Level::Ok, "a bridge port, so the bridge forwards".into()),
            _ if device.is_bare() || device.trunk.is_some() => (Level::Ok, "no XDP on this kind of device, so TC forwards".into()),
            _ if device.has_xdp && !is_running => (Level::Warning, "has an XDP program, and unless that is weir's, TC forwards; for XDP's speed, remove it".into()),
            Some(it) if !it.receives => (Level::Warning, "its driver has no XDP, so TC forwards; for XDP's speed, use another NIC".into()),
            _ if device.mtu > LARGEST_XDP_MTU => (Level::Warning, format!("its MTU is too large for XDP, so TC forwards; for XDP's speed, lower it to {LARGEST_XDP_MTU}")),
            Some(it) if !it.transmits && device.is_veth => (Level::Warning, "cannot send XDP frames, so TC forwards; run `ethtool -K PEER gro on` at its other end".into()),
            Some(_) => (Level::Ok, "has native XDP".into()),
            None => (Level::Ok, "this kernel does not tell whether it has XDP, so weir tries".into()),
        };
        self.add(level, name, &xdp);
        let names = offloads.as_ref().map(Offloads::names).filter(|it| !it.is_empty());
        self.add(
            Level::Ok,
            name,
            &format!(
                "MTU {}, offloads: {}",
                device.mtu,
                names.map_or("none".into(), |it| it.join(" "))
            ),
        );
        if !device.port.is_up {
            self.add(
                Level::Warning,
                name,
                &format!(
                    "is down, or has no carrier; run `ip link set {name} up`, and check the cable"
                ),
            );
        }
        if offloads.as_ref().is_some_and(|it| it.lro) {
            self.add(Level::Warning, name, &format!("LRO merges packets, and most drivers refuse XDP with it; run `ethtool -K {name} lro off`"));
        }
        if has_vlans && offloads.is_some_and(|it| it.rx_vlan) {
            self.add(
                Level::Warning,
                name,
                "hides VLAN tags from XDP; leave `forwarding` at \"auto\", which then uses TC",
            );
        }
    }
}
