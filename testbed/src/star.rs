//! A file sent across the bench of `star.sh`, by weir or by a peer.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::pgm::GROUP;
use crate::{Bench, Process, Weir, wait_until};

/// Returns `size` pseudo-random bytes, in which any shift or gap shows.
pub fn noise(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(size as u64).fill(&mut bytes);
    bytes
}

/// One router, and a leaf behind a wire of each rate.
pub struct Star {
    /// The namespaces of the source, the router, the wires and the leaves.
    pub bench: Bench,
    kilobits: Vec<u64>,
    weir: PathBuf,
}

/// What the narrow link to one leaf has counted.
pub struct WireCounts {
    /// The bytes that have been offered to the link.
    pub bytes: u64,
    /// The packets that the link has dropped.
    pub drops: u64,
}

impl Star {
    /// Builds a bench with a leaf behind a wire of each rate in `kilobits`. `kind` is "routed" or
    /// "bridged", and `weir` is the binary that the router and the hosts run.
    pub fn new(weir: &Path, kind: &str, kilobits: &[u64]) -> Result<Self> {
        let (bench, rates) =
            (Bench::new()?, kilobits.iter().map(|it| format!(" {it}")).collect::<String>());
        bench.script("star.sh", &format!("{kind}{rates}"))?;
        Ok(Self { bench, kilobits: kilobits.into(), weir: weir.into() })
    }

    /// A config that starts with `head`, states each wire's rate, and has a `[[reliable]]` table
    /// for the file's group.
    pub fn config(&self, head: &str) -> String {
        let below = |(leaf, rate)| format!(r#", {{ name = "down{leaf}", rate = "{rate}kbit" }}"#);
        let below: String = self.kilobits.iter().enumerate().map(below).collect();
        format!(
            r#"{head}
            interface = [{{ name = "up0", upstream = true }}{below}]
            reliable = [{{ group = "{}", port = {} }}]"#,
            GROUP.ip(),
            GROUP.port()
        )
    }

    /// Starts the router with [`Self::config`].
    pub fn start(&self, head: &str) -> Result<Weir<'_>> {
        Weir::start(&self.bench, "router", &self.weir, &self.config(head))
    }

    /// The file that is sent.
    pub fn input(&self) -> PathBuf {
        self.bench.file("input")
    }

    /// The path at which a leaf puts the file that it receives.
    pub fn output(&self, leaf: usize) -> PathBuf {
        self.bench.file(&format!("output{leaf}"))
    }

    /// The command `weir file VERB GROUP` on `node`. The caller adds any further arguments.
    pub fn file(&self, node: &str, verb: &str) -> Command {
        let mut command = self.bench.command(node, &self.weir);
        command.args(["file", verb, "--timeout", "10min"]).arg(GROUP.to_string());
        command
    }

    /// Starts `command` on a leaf, and waits until it has joined a group of this prefix.
    pub fn join(&self, leaf: usize, command: &mut Command, group: &str) -> Result<Process> {
        let mut process = Process::start(command)?;
        wait_until("the receiver to join", || {
            Ok(process.has_finished()?
                || self.bench.run(&format!("leaf{leaf}"), "ip maddress show")?.contains(group))
        })?;
        Ok(process)
    }

    /// Starts `weir file recv` on a leaf, and waits until it has joined.
    pub fn receive(&self, leaf: usize) -> Result<Process> {
        let mut command = self.file(&format!("leaf{leaf}"), "recv");
        self.join(leaf, command.arg("--output").arg(self.output(leaf)), &GROUP.ip().to_string())
    }

    /// Starts a receiver on every leaf.
    pub fn receive_all(&self) -> Result<Vec<Process>> {
        (0..self.kilobits.len()).map(|leaf| self.receive(leaf)).collect()
    }

    /// Starts the sender with these options.
    pub fn send(&self, options: &str) -> Result<Process> {
        Process::start(
            self.file("source", "send").arg(self.input()).args(options.split_whitespace()),
        )
    }

    /// How long after `start` each leaf's `is_whole` first holds, to a few milliseconds.
    pub fn times(
        &self,
        start: Instant,
        mut is_whole: impl FnMut(usize) -> Result<bool>,
    ) -> Result<Vec<Duration>> {
        let mut times = vec![None; self.kilobits.len()];
        wait_until("the file to arrive", || {
            // `wait_until` polls too seldom to time anything, so this loop polls in between.
            for _ in 0..500 {
                for (leaf, time) in times.iter_mut().enumerate().filter(|(_, time)| time.is_none())
                {
                    *time = is_whole(leaf)?.then(|| start.elapsed());
                }
                if times.iter().all(Option::is_some) {
                    return Ok(true);
                }
                std::thread::sleep(Duration::from_millis(4));
            }
            Ok(false)
        })?;
        Ok(times.into_iter().flatten().collect())
    }

    /// Fails unless `path` holds what was sent.
    pub fn require_identical(&self, path: &Path) -> Result<()> {
        ensure!(
            fs::metadata(path)?.len() == fs::metadata(self.input())?.len(),
            "{} has another length",
            path.display()
        );
        crate::output(Command::new("cmp").arg(self.input()).arg(path)).map(drop)
    }

    /// The bytes that have entered a leaf's wire, and the packets that the wire has dropped.
    pub fn wire(&self, leaf: usize) -> Result<WireCounts> {
        let node = format!("wire{leaf}");
        let qdiscs: serde_json::Value =
            serde_json::from_str(&self.bench.run(&node, "tc -j -s qdisc show dev out")?)?;
        Ok(WireCounts {
            bytes: self.bench.device_counter(&node, "in", "rx", "bytes")?,
            drops: qdiscs[0]["drops"].as_u64().unwrap_or(u64::MAX),
        })
    }
}
